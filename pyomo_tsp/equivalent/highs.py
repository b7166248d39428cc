"""The deterministic equivalent of a linear or mixed-integer program, by HiGHS."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

import numpy as np

from pyomo_tsp.equivalent.matrices import Answer, Matrices
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs

# HiGHS's own tolerances, to which its methods are tuned. Ours are for a second, careful attempt.
USUAL = {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
    "mip_feasibility_tolerance": 1e-6,
    "small_matrix_value": 1e-9,
}
# Neither LP method is always the faster, and either can take ten times as long. So from this many
# nonzeros on they race.
RACING_NONZEROS = 30_000
# The simplex method wins if its iterations times the nonzeros stay below this, which takes it a
# second or two, even if it ends later. Small programs then repeat to the last bit.
HEAD_START = 2e8
# The same product for choosing among the optimal plans.
FACE_WORK = 1e8


def loaded(matrices: Matrices, **options: Any) -> Highs:
    solver = Highs(matrices.costs, matrices.lower, matrices.upper, **options)
    solver.add_rows(matrices.rows, matrices.row_lower, matrices.row_upper)
    solver.set_whole(matrices.integer)
    return solver


def solve_linear(lp: Matrices, n: int, careful: bool, share: float = 1.0) -> Answer:
    """With any integers relaxed, in a share of the time. The first n columns are the plan."""
    lp, options = lp._replace(integer=lp.integer & False), {} if careful else USUAL
    winner = simplex = loaded(lp, solver="simplex", **options)
    allowance = HEAD_START / max(lp.rows.nnz, 1)
    if lp.rows.nnz < RACING_NONZEROS:
        end, allowance = simplex.solve(share), np.inf
    else:
        winner, end = _race(simplex, loaded(lp, solver="ipm", **options), allowance, share)
    if end is not End.OPTIMAL:
        return Answer(end)
    v, reduced, duals, _ = winner.solution()
    if winner is not simplex or simplex.solver.getInfo().simplex_iteration_count > allowance:
        v = _repeatable(lp, n, v, reduced, duals)
    return Answer(end, v, duals)


def _race(simplex: Highs, interior: Highs, allowance: float, share: float) -> tuple[Highs, End]:
    def give_way(event: Any) -> None:
        if other.done() and event.data_out.simplex_iteration_count > allowance:
            event.interrupt(not other.exception() and other.result() is End.OPTIMAL)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(copy_context().run, interior.solve, share)
        simplex.solver.cbSimplexInterrupt.subscribe(give_way)
        try:
            if (end := simplex.solve(share)) is not End.FAILED:
                return simplex, end
            return interior, other.result()
        finally:
            interior.stop[0] = True


def _repeatable(lp: Matrices, n: int, v: Array, reduced: Array, duals: Array) -> Array:
    """Of the optimal plans, the least in a fixed direction. So it matters not which method won."""
    held, tight = (np.abs(each) > USUAL["dual_feasibility_tolerance"] for each in (reduced, duals))
    ends = np.where(duals > 0, lp.row_lower, lp.row_upper)
    aim = np.random.default_rng(0).uniform(1, 2, n) * np.where(lp.lower[:n] > -np.inf, 1, -1)
    face = lp._replace(
        costs=np.append(aim, np.zeros(len(v) - n)),
        lower=np.where(held, v, lp.lower),
        upper=np.where(held, v, lp.upper),
        row_lower=np.where(tight, ends, lp.row_lower),
        row_upper=np.where(tight, ends, lp.row_upper),
    )
    # A very large face can take longer than the program did, and is then left as it is.
    solver = loaded(face, simplex_iteration_limit=int(FACE_WORK / lp.rows.nnz), **USUAL)
    return solver.solution().x if solver.solve() is End.OPTIMAL else v


def solve_whole(
    lp: Matrices, n: int, careful: bool, share: float, gap: float, start: Array,
    report: Callable[[Array | None, float, float], None],
) -> Answer:  # fmt: skip
    """`report` hears of the best point, its objective and the bound. `start` is NaN where unset.

    The answer's point and duals are those of the linear program with the best whole values held.
    """
    solver = loaded(lp, **({} if careful else USUAL), mip_rel_gap=gap, mip_abs_gap=0.0)
    if len(known := np.flatnonzero(lp.integer[:n] & np.isfinite(start))):
        solver.solver.setSolution(len(known), known.astype(np.int32), start[known])

    def improved(event: Any) -> None:
        at = event.data_out
        report(np.array(at.mip_solution[:n]), at.mip_primal_bound, at.mip_dual_bound)

    def branching(event: Any) -> None:
        report(None, event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)

    solver.solver.cbMipImprovingSolution.subscribe(improved)
    solver.solver.cbMipInterrupt.subscribe(branching)
    end, info = solver.solve(share), solver.solver.getInfo()
    if end not in (End.OPTIMAL, End.LATE):
        return Answer(end)
    if not np.isfinite(info.objective_function_value):
        return Answer(end, bound=info.mip_dual_bound)
    whole = solver.solution().x.round()
    lower, upper = (np.where(lp.integer, whole, ends) for ends in (lp.lower, lp.upper))
    held = solve_linear(lp._replace(lower=lower, upper=upper), n, careful)
    return held._replace(end=end, bound=info.mip_dual_bound)
