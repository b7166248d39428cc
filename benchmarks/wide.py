"""Wide plans and ordinary models, against the plain solver."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_tsp as tsp
from benchmarks import linear_recourse, ordinary
from benchmarks.measure import (
    Row,
    at_least,
    at_most,
    in_new_process,
    require_agreement,
    seconds,
    timed,
)
from benchmarks.plain import by_benders, by_solver, flattened

# We may take so many times the peer's time, without and with integers, and so many seconds more.
TIMES, WHOLE_TIMES, GRACE = 1.25, 2, 3
MOST_MEGABYTES = 2000
# On the grid, a method is stopped after so many seconds.
PATIENCE = 30


def _solving(
    make: Callable[[], ordinary.Case], *method: str, **options: Any
) -> tuple[float, tsp.Result]:
    model, table = make()
    return timed(partial(tsp.solve, model, *method, scenarios=table, **options))


def warm_up() -> None:
    for method in ("reduced", "direct"):
        _solving(partial(ordinary.farm, 6, 6), method)


def ordinary_models() -> Iterator[Row]:
    for name, make in ordinary.MODELS.items():
        ours = in_new_process(
            "from benchmarks.wide import *; from benchmarks.wide import _solving; warm_up()\n"
            f"out['s'], r = _solving(ordinary.MODELS[{name!r}])\n"
            "out |= {'value': r.objective, 'how': f'{r.method}, {r.status}'}"
        )
        peer, optimum = (
            by_benders(*make()) if name == "large_dispatch" else by_solver(flattened(*make()))
        )
        require_agreement(ours["value"], optimum, 2e-6)
        times = WHOLE_TIMES if name.startswith(("whole", "depots")) else TIMES
        met = ours["s"] <= times * peer + GRACE and ours["mb"] < MOST_MEGABYTES
        met = met and ours["how"].endswith(" optimal")
        yield Row(
            f"{name}, {ours['how']}, {ours['mb']:.0f} MB", seconds(ours["s"]), seconds(peer),
            f"{ours['s'] / peer:.2g}x", f"at most {times}x + {GRACE} s", met,
        )  # fmt: skip


def structure() -> Iterator[Row]:
    """The peer is stopped at twelve times our time."""
    warm_up()
    for make, width, count in ((ordinary.farm, 300, 1000), (ordinary.expansion, 100, 500)):
        what, (ours, result) = (
            f"{make.__name__}({width}, {count})",
            _solving(partial(make, width, count)),
        )
        yield at_most(
            12,
            f"{what}, against a tenth as many",
            ours,
            _solving(partial(make, width, count // 10))[0],
        )
        peer, optimum = by_solver(flattened(*make(width, count)), 12 * ours)
        if not np.isnan(optimum):
            require_agreement(result.objective, optimum)
        yield at_least(
            10, f"{what}, {result.status}", ours, peer, "and stopped" * bool(np.isnan(optimum))
        )


def portfolio(assets: int, count: int = 1000) -> ordinary.Case:
    rng, model = np.random.default_rng(0), pyo.ConcreteModel()
    market = rng.normal(0.005, 0.04, (count, 1)) * rng.uniform(0.5, 1.5, assets)
    losses = -market - rng.normal(0, 0.06, (count, assets)) - rng.uniform(0, 0.005, assets)
    model.plan = b = tsp.TwoStageBlock()
    b.share, b.loss = pyo.Var(range(assets), bounds=(0, 1)), tsp.RandomParam(range(assets))
    b.invested = pyo.Constraint(expr=sum(b.share.values()) == 1)
    b.cost = pyo.Objective(expr=sum(b.loss[j] * b.share[j] for j in b.share))
    return model, pd.DataFrame(losses, columns=[f"loss[{j}]" for j in b.share])


def assets() -> Iterator[Row]:
    warm_up()
    for count in (100, 300):
        ours, result = _solving(partial(portfolio, count), risk=(risk := tsp.CVaR(0.95)))
        peer, optimum = by_solver(flattened(*portfolio(count), risk=risk))
        require_agreement(result.objective, optimum)
        yield at_most(3, f"CVaR of {count} assets, {result.status}", ours, peer)


def _arrays(make: Callable[[int], linear_recourse.LinearRecourse], count: int) -> ordinary.Case:
    return make(count).model(), make(count).table()


def choices() -> Iterator[Row]:
    """The method that `auto` takes, against the better of the two, on either side of its rule."""
    warm_up()
    families = {
        "farm(50)": (partial(ordinary.farm, 50), (3, 100)),
        "expansion(20)": (partial(ordinary.expansion, 20), (5, 20, 80)),
        "expansion(60)": (partial(ordinary.expansion, 60), (10, 40, 100)),
        "commitment(5)": (partial(ordinary.commitment, 5), (10, 100, 400)),
        "telecom": (partial(_arrays, linear_recourse.telecom), (5, 20, 60)),
        "transport": (partial(_arrays, linear_recourse.transport), (5, 20, 60)),
        "depots(6, 12)": (partial(ordinary.depots, 6, 12), (10, 60, 200)),
    }
    for name, (make, counts) in families.items():
        for count in counts:
            times = {
                method: _solving(partial(make, count), method, time_limit=PATIENCE)[0]
                for method in ("direct", "reduced")
            }
            chosen, best = tsp.describe(*make(count)).auto, min(times, key=times.get)
            both = ", ".join(f"{method} {seconds(each)}" for method, each in times.items())
            ratio, met = times[chosen] / times[best], times[chosen] <= 2 * times[best] + 1
            yield Row(
                f"{name}, {count} scenarios", chosen, both, f"{ratio:.2g}x", "at most 2x + 1 s", met
            )
