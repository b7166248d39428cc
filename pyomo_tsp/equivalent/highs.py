"""The deterministic equivalent of a linear or mixed-integer program, by HiGHS."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from pyomo_tsp.equivalent.matrices import Answer
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram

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
# Completing a start is only a head start, so it gets this share of the time, and as many nodes as
# HiGHS would give it.
START_SHARE, START_NODES = 0.2, 500


def solve_linear(lp: LinearProgram, n: int, careful: bool, share: float = 1.0) -> Answer:
    """With any integers relaxed, in a share of the time. The first n columns are the plan."""
    lp, options = lp.relaxed(), {} if careful else USUAL
    winner = simplex = Highs(lp, solver="simplex", **options)
    allowance = HEAD_START / max(lp.rows.nnz, 1)
    if lp.rows.nnz < RACING_NONZEROS:
        end, allowance = simplex.solve(share), np.inf
    else:
        winner, end = _race(simplex, Highs(lp, solver="ipm", **options), allowance, share)
    if end is not End.OPTIMAL:
        return Answer(end)
    v, reduced, duals, _ = winner.solution()
    if winner is not simplex or simplex.pivots() > allowance:
        v = _repeatable(lp, n, v, reduced, duals)
    return Answer(end, v, duals)


def _race(simplex: Highs, interior: Highs, allowance: float, share: float) -> tuple[Highs, End]:
    def is_beaten(pivots: int) -> bool:
        over = pivots > allowance and other.done()
        return over and not other.exception() and other.result() is End.OPTIMAL

    ended = False
    interior.stop_when(lambda pivots: ended)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(copy_context().run, interior.solve, share)
        simplex.stop_when(is_beaten)
        try:
            if (end := simplex.solve(share)) is not End.FAILED:
                return simplex, end
            return interior, other.result()
        finally:
            ended = True


def _repeatable(lp: LinearProgram, n: int, v: Array, reduced: Array, duals: Array) -> Array:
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
    solver = Highs(face, simplex_iteration_limit=int(FACE_WORK / lp.rows.nnz), **USUAL)
    return solver.solution().x if solver.solve() is End.OPTIMAL else v


def solve_integer(
    lp: LinearProgram, n: int, careful: bool, share: float, gap: float, start: Array,
    report: Callable[[Array | None, float, float], None],
) -> Answer:  # fmt: skip
    """`report` hears of the best point, its objective and the bound. `start` is NaN where unset.

    The answer's point and duals are those of the linear program with the best integers held.
    """
    options = ({} if careful else USUAL) | {"mip_rel_gap": gap, "mip_abs_gap": 0.0}
    first = _completed(lp, start, START_SHARE * share, options)
    solver = Highs(lp, **options)
    if first is not None:
        report(first[:n], float(lp.costs @ first), -np.inf)
        solver.set_start(first)
    solver.watch(report, n)
    if (end := solver.solve(share)) not in (End.OPTIMAL, End.LATE):
        return Answer(end)
    if not solver.has_solution():
        return Answer(end, bound=solver.bound())
    rounded = solver.solution().x.round()
    lower, upper = (np.where(lp.integer, rounded, ends) for ends in (lp.lower, lp.upper))
    held = solve_linear(lp._replace(lower=lower, upper=upper), n, careful)
    return held._replace(end=end, bound=solver.bound())


def _completed(
    lp: LinearProgram, start: Array, share: float, options: dict[str, float]
) -> Array | None:
    """A feasible point with the integers that the start sets, if one is soon found."""
    values = np.append(start.round(), np.full(len(lp.costs) - len(start), np.nan))
    if not (held := lp.integer & (lp.lower <= values) & (values <= lp.upper)).any():
        return None
    lower, upper = (np.where(held, values, ends) for ends in (lp.lower, lp.upper))
    rest = lp._replace(lower=lower, upper=upper, integer=lp.integer & ~held)
    solver = Highs(rest, **options, mip_max_nodes=START_NODES)
    # An LP that is cut short has a point, but no feasible one.
    if (solver.solve(share) is End.OPTIMAL or rest.integer.any()) and solver.has_solution():
        return np.where(lp.integer, (x := solver.solution().x).round(), x)
    return None
