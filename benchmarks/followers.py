"""Second stages that are linear programs, against HiGHS."""

from collections.abc import Iterator
from functools import partial

import pyomo_tsp as tsp
from benchmarks import linear_recourse
from benchmarks.dispatch import Dispatch, many_years, one_year, rts_folder
from benchmarks.measure import Row, at_least, at_most, in_new_process, require_agreement, timed
from models.wind_investment import create_model


def planner() -> Iterator[Row]:
    model, year = create_model(rts_folder()), one_year()
    solve = partial(tsp.solve, model, load_solutions=False)
    peer, optimum = timed(Dispatch(list(model.sites), year[::9]).planner_optimum)
    ours, result = timed(lambda: solve(scenarios=year[::9]), 3)
    require_agreement(result.objective, optimum, 1e-8)
    yield at_least(15, "planner, 976 hours", ours, peer)
    ours, result = timed(lambda: solve(scenarios=year), 2)
    yield at_least(1, "planner, 8,784 hours", ours, peer, "for 976")
    ours, rough = timed(lambda: solve("sqg", year))
    require_agreement(rough.objective, result.objective, 1e-3)
    yield at_least(1, "planner, 8,784 hours, sqg", ours, peer, "for 976")
    used = in_new_process(
        "from benchmarks.followers import *\n"
        "tsp.solve(create_model(rts_folder()), scenarios=one_year())"
    )
    yield at_most(1, "planner, 8,784 hours, memory", used["mb"], 1000, "{:.0f} MB".format)


def pricing() -> Iterator[Row]:
    model, years = create_model(rts_folder(), "merchant", [107]), many_years(10)
    model.plan.size[107].value = 300
    tsp.evaluate(model, years[:10])
    for order, hours in (("in order", years), ("shuffled", years.sample(frac=1, random_state=0))):
        peer, profit = timed(partial(Dispatch([107], hours).merchant_profit, [300.0]))
        ours, priced = timed(partial(tsp.evaluate, model, hours), 3)
        require_agreement(priced.mean, profit)
        yield at_least(15, f"merchant's profit, ten years {order}", ours, peer)


def recourse() -> Iterator[Row]:
    def solving(case: linear_recourse.LinearRecourse) -> tuple[float, tsp.Result]:
        return timed(partial(tsp.solve, case.model(), scenarios=case.table(), load_solutions=False))

    solving(linear_recourse.storage(24, 20))
    # Each family is given the faster of HiGHS's two methods.
    for name, make, count, method in (
        ("storage, 168 hours", partial(linear_recourse.storage, 168), 100, "highs-ds"),
        ("transport", linear_recourse.transport, 300, "highs-ipm"),
        ("telecom", linear_recourse.telecom, 300, "highs-ipm"),
    ):
        (ours, result), (peer, optimum) = (
            solving(make(count)),
            timed(partial(make(count).by_highs, method)),
        )
        require_agreement(result.objective, optimum)
        yield at_least(10, f"{name}, {count} scenarios", ours, peer)
        yield at_most(12, f"{name}, ten times as many", solving(make(10 * count))[0], ours)
