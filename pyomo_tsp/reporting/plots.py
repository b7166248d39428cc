"""The figures of a result. They are made without pyplot, so no window opens and none is left."""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from pyomo_tsp.errors import listing
from pyomo_tsp.reporting import tables
from pyomo_tsp.reporting.tables import number
from pyomo_tsp.reporting.text import MOST_SORTED

INK, ACCENT, MUTED = "#2a6f97", "#c44e1b", "#5b6670"
# More bars than this outgrow the table beside them, and fewer say no more than it does.
MOST_BARS, FEWEST_BARS = 16, 3
# Among more values than this the largest few look alike, so all are drawn as one sorted curve.
MOST_TO_PICK_FROM = 100
# Fewer evenly spaced indices than this are more likely products or sites than times.
FEWEST_TIMES, MOST_SCHEDULES = 8, 6
# A chart of more Vars than this is taller than a screen.
MOST_VARS = 8
_TIMED = re.compile(r"(.*[\[,])(-?\d+(?:\.\d+)?)\]")
# A gap below this share of the objective is rounding error, and is drawn at that level.
LEAST_DRAWN_GAP = 1e-12


class Plot(Figure):
    """A Figure that a notebook shows even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def drawings(shown: Any, costed: Any, page: bool = False) -> dict[str, Callable[[], Figure]]:
    """How to draw each figure. A `page` has tables, and takes only the charts that add to them."""
    found: dict[str, Callable[[], Figure]] = {}
    fewest, rest = FEWEST_BARS if page else 1, shown.x
    if schedules := _schedules(shown.x):
        rest = shown.x.drop([name for each in schedules.values() for name in each["name"]])
        found["schedule" if len(rest) >= fewest else "plan"] = partial(_schedule, schedules)
    # A bar that is alone on its axis compares nothing.
    if len(rest) >= fewest and (not page or (rest.any() and len(_by_var(rest)) < len(rest))):
        found["plan"] = partial(_plan, rest)
    if costed is not None:
        if len(costed.unsolved) < costed.scenarios <= MOST_SORTED:
            found["costs"] = partial(_costs, costed)
        active = tables.in_use(costed._paired if page else costed.compensations, MOST_BARS)[
            "active"
        ]
        if len(active) >= fewest and (tables.sometimes(active).any() or not page):
            found["compensations"] = partial(_shares, active, "probability of being active")
    if costed is not None and len(costed.constraints):
        binds = tables.binding(costed.constraints)["binds"]
        if len(binds := binds[binds < 1]) >= fewest:
            found["binding"] = partial(_shares, binds, "probability of binding")
        if len(varying := _distinct(costed.constraints)):
            found["prices"] = partial(_prices, tables.priced(varying, MOST_BARS), len(varying))
    if len(getattr(shown, "history", ())) >= fewest:
        found["convergence"] = partial(_convergence, shown.history)
    if costed is not None and (sections := costed.sections()):
        found["sections"] = partial(_sections, sections, costed)
    return found


def _distinct(constraints: pd.DataFrame) -> pd.DataFrame:
    """Those whose prices vary. Of several that would look the same, one or those in use."""
    drawn = constraints[["5%", "25%", "mean", "75%", "95%"]].map(number, digits=tables.SHORT_DIGITS)
    repeated = drawn.duplicated() & ~constraints["in_model"]
    return constraints[(drawn["5%"] != drawn["95%"]) & ~repeated]


def new_axes(height: float, rows: int = 1) -> tuple[Figure, Any]:
    figure = Plot(figsize=(5.0, height), layout="constrained")
    all_axes = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure, all_axes[0]


def plain_ticks(axis: Any) -> None:
    """Numbers in full, in place of matplotlib's offsets and powers, which readers overlook."""

    def tick(value: float, _: Any) -> str:
        top = np.abs(axis.get_view_interval()).max()
        size, suffix = next(
            (p for p in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if top >= 10 * p[0]), (1, "")
        )
        return number(round(value / top, 12) * top / size, 9) + (suffix if value else "")

    axis.set_major_formatter(FuncFormatter(tick))


def _by_var(x: pd.Series) -> list[pd.Series]:
    return [each for _, each in x.groupby(np.array(tables.components(x.index)), sort=False)]


def _plan(x: pd.Series) -> Figure:
    """Each Var on an axis of its own, since their units differ."""
    parts = _by_var(x)
    # Of too many, those that are in use and have several entries say most.
    ranked = sorted(range(len(parts)), key=lambda k: (not parts[k].any(), len(parts[k]) == 1))
    shown = [parts[k] for k in sorted(ranked[:MOST_VARS])]
    most = max(FEWEST_BARS, 2 * MOST_BARS // max(len(shown), 2))
    bars = [min(len(each), most) for each in shown]
    figure = Plot(figsize=(5.0, 0.3 + 0.6 * len(bars) + 0.27 * sum(bars)), layout="constrained")
    all_axes = figure.subplots(len(shown), squeeze=False, height_ratios=bars)[:, 0]
    for axes, values in zip(all_axes, shown):
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=bool((values % 1 == 0).all())))
        _draw_bars(axes, values, "value" if axes is all_axes[-1] else "", most)
        if not values.any():
            axes.set_xlim(0, 1)
    if len(shown) < len(parts):
        figure.suptitle(f"{len(shown)} of {len(parts):,} Vars", color=MUTED, fontsize="small")
    return figure


def _draw_bars(axes: Any, values: pd.Series, unit: str, most: int = MOST_BARS) -> None:
    if len(values) > MOST_TO_PICK_FROM:
        ranked = np.sort(values.fillna(0))[::-1]
        axes.stairs(ranked, fill=True, color=INK, orientation="horizontal")
        axes.set(xlabel=unit, ylabel=f"all {len(values):,}, largest first", ylim=(len(values), 0))
        name = listing(_short(list(dict.fromkeys(tables.components(values.index)))), 2)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False, usetex=False)
        plain_ticks(axes.xaxis)
        return
    if len(values) > most:
        unit = f"{unit} (the largest {most} of {len(values):,})".strip()
        values = values.iloc[np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:most])]
    _label_rows(axes, values.index, unit)
    axes.barh(range(len(values)), values.fillna(0), color=INK, height=0.65)


def _axes_for_rows(count: int) -> tuple[Figure, Any]:
    return new_axes(0.9 + 0.27 * count)


def _label_rows(axes: Any, names: pd.Index, unit: str) -> None:
    axes.set_yticks(range(len(names)), _short(list(names)), parse_math=False, usetex=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xlabel(unit)
    plain_ticks(axes.xaxis)


def _shares(shares: pd.Series, unit: str) -> Figure:
    figure, axes = _axes_for_rows(min(len(shares), MOST_BARS))
    _draw_bars(axes, shares, unit)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _prices(prices: pd.DataFrame, count: int) -> Figure:
    some = f" ({len(prices)} of the {count:,} that vary)" if len(prices) < count else ""
    figure, axes = _axes_for_rows(len(prices))
    _label_rows(axes, prices.index, f"price{some}")
    rows = range(len(prices))
    axes.hlines(rows, prices["5%"], prices["95%"], INK, linewidth=1, label="5% to 95%")
    axes.hlines(rows, prices["25%"], prices["75%"], INK, linewidth=7, label="25% to 75%")
    axes.plot(prices["mean"], rows, "o", color=ACCENT, markeredgecolor="white", label="mean")
    figure.set_size_inches(7.0, figure.get_figheight() + 0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize="small")
    return figure


def _schedules(x: pd.Series) -> dict[str, pd.DataFrame]:
    """The Vars whose last index runs over evenly spaced numbers. None, if they are too many."""
    rows: dict[str, list[tuple[float, str, float]]] = {}
    for name, value in x.items():
        if match := _TIMED.fullmatch(str(name)):
            label = match[1][:-1] + ("]" if match[1].endswith(",") else "")
            rows.setdefault(label, []).append((float(match[2]), name, value))
    found = {}
    for label, entries in rows.items():
        table = pd.DataFrame(sorted(entries), columns=["time", "name", "value"])
        steps = np.diff(table["time"])
        if len(table) >= FEWEST_TIMES and np.allclose(steps, steps[0]):
            found[label] = table
    return found if len(found) <= MOST_SCHEDULES else {}


def _schedule(schedules: dict[str, pd.DataFrame]) -> Figure:
    figure, _ = new_axes(0.5 + 1.2 * len(schedules), len(schedules))
    for axes, label, table in zip(figure.axes, _short(list(schedules)), schedules.values()):
        times = table["time"].to_numpy()
        edges = np.append(times, 2 * times[-1] - times[-2]) - (times[1] - times[0]) / 2
        axes.stairs(table["value"].fillna(0), edges, fill=True, color=INK)
        axes.set_title(label, loc="left", fontsize="medium", parse_math=False, usetex=False)
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=bool((times % 1 == 0).all())))
        plain_ticks(axes.yaxis)
    return figure


def _short(names: list[str]) -> list[str]:
    """Without the blocks that all names share, and cut in the middle if still too long."""
    while (
        all("." in name.partition("[")[0] for name in names)
        and len({n.partition(".")[0] for n in names}) == 1
    ):
        names = [name.partition(".")[2] for name in names]
    return [name if len(name) <= 30 else f"{name[:12]}…{name[-17:]}" for name in names]


def _sections(sections: dict[str, pd.DataFrame], costed: Any) -> Figure:
    columns = min(len(sections), 2 if len(sections) == 4 else 3)
    rows = -(-len(sections) // columns)
    figure = Plot(figsize=(max(5.0, 3.2 * columns), 0.3 + 2.5 * rows), layout="constrained")
    for k, ((name, curve), label) in enumerate(zip(sections.items(), _short(list(sections)))):
        axes = figure.add_subplot(rows, columns, k + 1)
        style = "o" if curve.attrs["whole"] else "-"
        hollow: dict[str, Any] = {
            "color": MUTED,
            "linewidth": 1,
            "markersize": 4,
            "fillstyle": "none",
        }
        axes.plot(curve["objective"], style.replace("-", ":"), **hollow)
        axes.plot(curve["objective"].where(curve["allowed"]), style, color=INK, markersize=4)
        axes.plot(costed.x[name], costed.mean, "o", color=ACCENT, clip_on=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_xlabel(label, parse_math=False, usetex=False)
        axes.set_ylabel("objective" if k % columns == 0 else "")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=axis is axes.xaxis and style == "o"))
            plain_ticks(axis)
    if (count := curve.attrs["scenarios"]) < costed.scenarios:
        note = f"changes estimated on {count:,} of {costed.scenarios:,} scenarios"
        figure.suptitle(note, color=MUTED, fontsize="small")
    return figure


def _costs(costed: Any) -> Figure:
    costs, weights = costed.costs.to_numpy(), costed.probabilities.to_numpy()
    finite = np.isfinite(costs)
    costs, weights = costs[finite], weights[finite]
    figure, axes = new_axes(3.0)
    pad = 0.0 if np.ptp(costs) > 1e-9 * np.abs(costs).max() else 0.05 * abs(costs[0]) or 0.5
    heights, edges = np.histogram(
        costs, 50, (costs.min() - pad, costs.max() + pad), weights=weights
    )
    axes.bar(edges[:-1], heights, np.diff(edges), align="edge", color=INK)
    axes.axvline(costed.expected, color=ACCENT, label="mean")
    level = 0.05 if costed.maximise else 0.95
    if np.isfinite(edge := costed.quantile(level)):
        axes.axvline(edge, color=MUTED, linestyle="--", label=f"{level:.0%} quantile")
    label = f"{_short([costed.objective_name])[0]} in one scenario"
    axes.set_xlabel(label, parse_math=False, usetex=False)
    axes.set_ylabel("probability")
    # A long thin tail is what the reader came for, and a linear scale would hide it.
    if (
        heights.max() > 300 * heights[heights > 0].min()
        and (edges[-1] - edges[0]) > 12 * costs.std()
    ):
        axes.set(yscale="log", ylabel="probability (log scale)")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize="small")
    plain_ticks(axes.xaxis)
    return figure


def _convergence(history: pd.DataFrame) -> Figure:
    gaps = None
    if "gap" in history:
        gaps = history["gap"].clip(LEAST_DRAWN_GAP * history["objective"].abs().max())
        gaps = gaps.where((gaps > 0) & np.isfinite(gaps))
    with_gaps = gaps is not None and gaps.notna().any()
    figure, axes = new_axes(3.6 if with_gaps else 2.6, 1 + with_gaps)
    across = "draws" if "draws" in history and history["draws"].notna().all() else "iteration"
    axes.plot(history[across], history["objective"], ".-", color=INK)
    axes.set_ylabel("mean over epoch" if across == "draws" else "objective")
    plain_ticks(axes.yaxis)
    if with_gaps:
        figure.axes[1].semilogy(history[across], gaps, ".-", color=ACCENT)
        figure.axes[1].set_ylabel("estimated gap")
    if across == "draws":
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.axes[-1].set_xlabel(across)
    return figure
