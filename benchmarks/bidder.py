"""The battery of models/battery.py on RTS-GMLC, against sweeps by HiGHS and one MILP."""

from collections.abc import Iterator

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize, sparse

from benchmarks.dispatch import Dispatch, one_year, rts_folder
from benchmarks.measure import Row, at_most, in_new_process, require_agreement, timed
from models import battery as bidding
from models.wind_investment import rts_gmlc

BUS, POWER = 107, 200.0
# In MW: how far past a breakpoint the next basis is looked for.
PAST = 1e-6

_SOLVE = """
import pyomo_tsp as tsp
from benchmarks import bidder
model, table = bidder.battery({days}, {hours})
start = time.perf_counter()
result = tsp.solve(model, scenarios=table)
out.update(seconds=time.perf_counter() - start, status=result.status, profit=result.objective)
"""


def battery(days: slice, hours: int = 24) -> tuple[pyo.ConcreteModel, pd.DataFrame]:
    model = bidding.create_model(rts_folder(), BUS, POWER, hours)
    return model, bidding.read_days(rts_folder(), hours)[days]


def batteries() -> Iterator[Row]:
    for days, what in ((slice(0, None, 12), "31 days"), (slice(None), "366 days")):
        ours = in_new_process(_SOLVE.format(days=days, hours=24))
        peer, optimum = timed(lambda days=days: by_highs(days))
        require_agreement(ours["profit"], optimum)
        limit = 5 if days.step else peer
        yield at_most(1, f"battery, {what}, {ours['status']}", ours["seconds"], limit)
    yield at_most(1, "its memory", ours["mb"], 2000, "{:.0f} MB".format)
    ours = in_new_process(_SOLVE.format(days=slice(None), hours=168))
    yield at_most(1, f"battery, 52 weeks, {ours['status']}", ours["seconds"], 60)


def by_highs(days: slice) -> float:
    """The proved profit. An hour's mean price is a staircase, and a binary chooses each step."""
    rows = np.arange(len(year := one_year())).reshape(-1, 24)[days]
    market, stairs = _Market(Dispatch([], year)), []
    for same_hour in rows.T:
        ends, prices = zip(*map(market.sweep, same_hour))
        edges = np.unique(np.concatenate([[-POWER], *ends]).round(9))
        middles = (edges[:-1] + edges[1:]) / 2
        mean = np.mean([p[e.searchsorted(middles)] for e, p in zip(ends, prices)], axis=0)
        stairs.append([edges[:-1], np.diff(edges), mean, np.full(len(mean), len(stairs))])
    starts, widths, prices, hours = np.hstack(stairs)

    # The columns are what is bought and sold, the level, each binary, and the way along its step.
    day, count = sparse.eye_array(24), len(starts)
    of_hour = sparse.csr_array((np.ones(count), (hours.astype(int), np.arange(count))))
    change = day - sparse.eye_array(24, k=-1) - sparse.eye_array(24, k=23)
    matrix = sparse.block_array([
        [bidding.EFFICIENCY * day, -day, -change, None, None],
        [-day, day, None, -of_hour * starts, -of_hour * widths],
        [None, None, None, of_hour, None],
        [None, None, None, sparse.eye_array(count), -sparse.eye_array(count)],
    ])  # fmt: skip
    sides = np.repeat([0, 1, 0], [48, 24, count])
    end = optimize.milp(
        -np.r_[np.zeros(72), prices * starts, prices * widths],
        integrality=np.repeat([0, 1, 0], [72, count, count]),
        bounds=(0, np.repeat([POWER, bidding.DURATION * POWER, 1], [48, 24, 2 * count])),
        constraints=(matrix, sides, np.append(sides[:72], np.ones(count))),
        options={"mip_rel_gap": 1e-8},
    )
    return -end.fun


class _Market:
    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch, self._row = dispatch, list(rts_gmlc(rts_folder()).buses).index(BUS)
        self._solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        matrix, endless = dispatch.matrix, np.full(len(dispatch.costs), np.inf)
        solver.addVars(len(endless), -endless, endless)
        solver.changeColsCost(len(endless), np.arange(len(endless)), dispatch.costs)
        ends = np.append(dispatch.loads[0], dispatch.limits)
        entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        solver.addRows(len(ends), -ends, ends, *entries)

    def sweep(self, hour: int) -> tuple[np.ndarray, np.ndarray]:
        """The net sale at which each price ends, and the prices, from one basis to the next."""
        solver, top, load = self._solver, self._dispatch.tops[hour], self._dispatch.loads[hour]
        solver.changeColsBounds(len(top), np.arange(len(top)), 0 * top, top)
        solver.changeRowsBounds(len(load), np.arange(len(load)), load, load)
        row, sale, found = self._row, -POWER, []
        while sale < POWER:
            solver.changeRowBounds(row, *[load[row] - sale - PAST] * 2)
            solver.run()
            least = solver.getRanging()[1].row_bound_dn.value_[row]
            sale = min(max(load[row] - least, sale + PAST), POWER)
            found.append((sale, solver.getSolution().row_dual[row]))
        ends, prices = np.array(found).T
        changes = np.append(np.abs(np.diff(prices)) > 1e-7, True)
        return ends[changes], prices[changes]
