"""Plot time against the number of scenarios, for each method and each peer."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.families import Planning
from benchmarks.measure import Row, ipopt_executable, require_agreement, timed
from benchmarks.peers import clarabel_planning, hand_written_mpec
from benchmarks.speed import solving

PICTURE = Path(__file__).parents[1] / "docs" / "scaling.svg"
COUNTS = (10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
# A curve ends with the first run that takes longer than this.
PATIENCE = 8.0


def plot() -> Iterator[Row]:
    colours = {
        "pyomo.mpec by hand": "#777777",
        "Clarabel": "#222222",
        "extensive": "#c44e1b",
        "sqg": "#2e7d4f",
        "reduced": "#2a6f97",
    }
    curves: dict[str, list[float]] = {name: [] for name in colours}
    for count in COUNTS:
        case = Planning.make(10, 10, count)
        best = solving(case, "reduced", 1)[1].objective
        for name, times in curves.items():
            if not times or times[-1] < PATIENCE:
                times.append(_time(name, case, best))

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, times in curves.items():
        style = "o-" if name in ("extensive", "sqg", "reduced") else "s--"
        axes.loglog(
            COUNTS[: len(times)], times, style, color=colours[name], markersize=4, label=name
        )
    axes.set(xlabel="scenarios", ylabel="seconds", title="10 products, 10 markets, symmetric P")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8ecef")
    axes.legend(frameon=False)
    figure.savefig(PICTURE, metadata={"Date": None})
    yield from ()


def _time(name: str, case: Planning, best: float) -> float:
    if name == "pyomo.mpec by hand":
        return timed(partial(hand_written_mpec, case, ipopt_executable(), 120))[0]
    if name == "Clarabel":
        spent, objective = timed(partial(clarabel_planning, case))
    else:
        spent, result = solving(case, name, 2)
        objective = result.objective
    require_agreement(objective, best, 1e-4 if name == "sqg" else 1e-6)
    return spent
