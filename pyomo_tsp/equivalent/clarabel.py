"""The deterministic equivalent of a convex quadratic program, by Clarabel's interior-point method.

PIQP is a little faster, but has no cones for a CVaR of quadratic costs, and cannot be stopped.
"""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.matrices import Answer, Curvature, Expansion
from pyomo_tsp.runtime.arrays import typical
from pyomo_tsp.runtime.clock import running_clock
from pyomo_tsp.runtime.highs import End
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.preemption import abandonable

# Its gap and residuals, at first and in a careful attempt.
TOLERANCES = (1e-8, 1e-11)
# From so many nonzeros on, one factorisation can outlast a time limit, and it cannot be stopped.
SLOW_FACTORS = 20_000
# Setting it up cannot even be left behind, and takes about a third of this. A solve takes ten
# times as long, so with less time the next step does better.
SECONDS_AN_ENTRY = 5e-6
_ENDS = {
    "Solved": End.OPTIMAL,
    # The answer is checked in any case.
    "AlmostSolved": End.OPTIMAL,
    "PrimalInfeasible": End.INFEASIBLE,
    "DualInfeasible": End.UNBOUNDED,
    "MaxTime": End.LATE,
}


def cone_width(few: Expansion, share: float) -> float:
    """From the optimum of a few scenarios. Far from it, the cones lose the digits of a proof."""
    curvature = few.curvature()
    v = solve_quadratic(few.at().without_far_bounds(), curvature, False, share, lambda _: None).v
    if v is None:
        return 1.0
    return max(
        typical(np.array([np.linalg.norm(root @ v) for root in curvature.roots.values()])), 1
    )


def solve_quadratic(
    qp: LinearProgram, curvature: Curvature, careful: bool, share: float,
    report: Callable[[float], None], width: float = 1.0,
) -> Answer:  # fmt: skip
    """`width` is about the length of a cone's root v at the optimum."""
    count, clock = qp.rows.shape[0], running_clock()
    entries = qp.rows.nnz + sum(root.nnz for root in curvature.roots.values())
    if SECONDS_AN_ENTRY * entries > share * clock.remaining:
        return Answer(End.LATE)
    rows = sparse.vstack([qp.rows, sparse.eye_array(len(qp.costs))], format="csr")
    lower, upper = np.append(qp.row_lower, qp.lower), np.append(qp.row_upper, qp.upper)
    plain = ~np.isin(np.arange(len(lower)), list(curvature.roots))
    equal = np.flatnonzero(plain & (lower == upper))
    above, below = (
        np.flatnonzero(plain & (lower < upper) & np.isfinite(e)) for e in (upper, lower)
    )
    blocks = [rows[equal], rows[above], -rows[below]]
    ends = [upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    for k, root in curvature.roots.items():
        # A slack r is at least ½ |root v|² where |(r/w - w/2, root v)| <= r/w + w/2.
        blocks += [-rows[[k, k]] / width, -root]
        ends += [np.array([0.5, -0.5]) * width - lower[k] / width, np.zeros(root.shape[0])]
        cones.append(clarabel.SecondOrderConeT(2 + root.shape[0]))

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, share * clock.remaining
    # More would start a pool that cannot be ended, and that hangs a child forked later.
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCES[careful]
    # Refining each step takes two fifths of the time, and seldom changes the answer.
    settings.iterative_refinement_enable = careful or bool(curvature.roots)
    hessian = sparse.csc_matrix(sparse.triu(curvature.hessian))
    matrix = sparse.csc_matrix(sparse.vstack(blocks))
    solver = clarabel.DefaultSolver(
        hessian, qp.costs, matrix, np.concatenate(ends), cones, settings
    )

    def is_over(info: Any) -> bool:
        if clock.remaining:
            report(info.cost_primal)
        return not clock.remaining

    solver.set_termination_callback(is_over)
    found = abandonable(solver.solve) if matrix.nnz > SLOW_FACTORS else solver.solve()
    clock.check()
    if (end := _ENDS.get(str(found.status), End.FAILED)) is not End.OPTIMAL:
        return Answer(end)
    places = np.concatenate([equal, above, below])
    signs = np.repeat([-1, -1, 1], [len(equal), len(above), len(below)])
    z, first = np.array(found.z), len(places)
    duals = np.bincount(places, signs * z[:first], len(lower))[:count]
    for k, root in curvature.roots.items():
        duals[k], first = (z[first] + z[first + 1]) / width, first + 2 + root.shape[0]
    return Answer(end, np.clip(found.x, qp.lower, qp.upper), duals)
