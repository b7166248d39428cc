"""Find a plan that is allowed and can compensate every scenario, or show that there is none.

The feasibility cuts are those of Van Slyke and Wets's L-shaped method, SIAM J. Appl. Math. 17
(1969).
"""

from contextlib import suppress

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import listing
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.hessian import require_dense
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.oracle.termination import Infeasible, Termination
from pyomo_tsp.problem.convexity import rows_out_of_reach
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.region import big_m
from pyomo_tsp.region.farkas import Rows, least_violation, proves_empty
from pyomo_tsp.region.region import Region
from pyomo_tsp.region.step import project
from pyomo_tsp.runtime.arrays import Array, finite, row_peaks
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.ipopt import QUIET
from pyomo_tsp.tolerances import ROW_FEASIBILITY

CUT_ROUNDS = 200
# A plan of more variables is wide: a sparse LP finds a point near it sooner than a dense QP.
WIDE = 200
# A whole plan is first sought within this many times the plan's size.
NEARBY = 1e3
# A message gives a scenario's values if it has at most so many.
MOST_VALUES = 8
# A start need be only about the nearest.
ROUGH_GAP = 0.2
# For curved rows: the starts of Ipopt, and the rounds of tangents that may prove them empty.
IPOPT_STARTS, TANGENT_ROUNDS = 8, 30


class Uncompensated(Termination):
    """No plan that was tried can be used, and nothing proves that none can."""


def nearest(region: Region, z: Array, sizes: Array) -> Array:
    """A point of the region near z. Raises Infeasible if there is none."""
    first = region.problem.first
    names = [*first.names, *first.row_names]
    crossed = np.append(first.lower > first.upper, first.row_lower > first.row_upper)
    if crossed.any():
        raise Infeasible(f"The lower bound of {names[crossed.argmax()]} is above its upper bound.")
    inside = z.clip(region.lower, region.upper)
    if region.contains(inside, sizes):
        return inside
    if len(z) > WIDE and region.linear.all():
        if region.contains(inside, sizes, ROW_FEASIBILITY / 10):
            return inside
        end, near = _least_distance(region, tangents(region, z), inside, sizes, np.inf, False)
        usable = end is End.OPTIMAL and region.contains(near, sizes, ROW_FEASIBILITY)
        return near if usable else _least_violating(region, inside, sizes)
    require_dense(len(z), "A projection onto curved constraints")
    metric = np.diag(sizes**-2.0)
    found = project(region, z, metric, inside, sizes) if len(z) else None
    if found is not None:
        # From far away one projection is accurate only relative to the distance.
        found = project(region, found, metric, found, sizes)
    if found is None or not region.contains(found, sizes, ROW_FEASIBILITY):
        return _least_violating(region, inside, sizes)
    return found


def nearest_whole(region: Region, z: Array, sizes: Array) -> Array:
    """As `nearest`, with whole values for the integer variables."""
    z = nearest(region, z, sizes)
    rounded = np.where(region.integer, z.round(), z)
    if not region.integer.any() or region.contains(rounded, sizes):
        return rounded
    rows = tangents(region, z)
    # A box lets a big M shrink. Without one, HiGHS can show that there is no plan.
    for reach in (NEARBY, np.inf):
        for _ in range(TANGENT_ROUNDS):
            end, found = _least_distance(region, rows, z, sizes, reach, True)
            if end is End.INFEASIBLE and reach == np.inf:
                raise Infeasible(no_whole_plan(region))
            if end is not End.OPTIMAL:
                break
            with suppress(Termination), region.holding(found):
                return nearest(region, found, sizes)
            rows = rows.joined(tangents(region, found))
    raise Uncompensated("No plan in whole numbers was found that meets the constraints.")


def _least_distance(
    region: Region, rows: Rows, z: Array, sizes: Array, reach: float, whole: bool
) -> tuple[End, Array]:
    """The plan with the least sum of distances to z, which are further columns."""
    integer, n = region.integer & whole, len(z)
    units, origin = np.where(integer, 1, sizes), np.where(integer, z.round(), z)
    lower, upper = (
        (ends.clip(z - reach * sizes, z + reach * sizes) - origin) / units
        for ends in (region.lower, region.upper)
    )
    matrix, limits = sparse.csr_array(rows.matrix * units), rows.limits - rows.matrix @ origin
    matrix, limits = big_m.tightened(matrix, limits, lower, upper, integer)
    peaks = row_peaks(matrix[:, np.flatnonzero(~integer)])
    norms = np.where(peaks > 0, peaks, np.where(row_peaks(matrix) > 0, row_peaks(matrix), 1))
    lower, upper = big_m.without_far_bounds(lower, upper)
    solver = Highs(
        np.append(np.zeros(n), units / sizes), np.append(lower, np.zeros(n)),
        np.append(upper, np.full(n, np.inf)), mip_rel_gap=ROUGH_GAP,
    )  # fmt: skip
    one, aim = sparse.eye_array(n), (z - origin) / units
    limits = np.r_[limits / norms, aim, -aim]
    blocks = [[matrix / norms[:, None], None], [one, -one], [-one, -one]]
    solver.add_rows(sparse.block_array(blocks, format="csr"), limits.clip(max=-np.inf), limits)
    solver.set_whole(integer)
    if (end := solver.solve()) is not End.OPTIMAL:
        return end, z
    found = origin + units * solver.solution().x[:n]
    return end, np.where(integer, found.round(), found).clip(region.lower, region.upper)


def no_whole_plan(region: Region) -> str:
    return _no_plan(region, list(range(len(region.linear))), "in whole numbers ")


def compensating(
    evaluator: Evaluator, region: Region, z: Array, sizes: Array, grouping: Grouping | None = None
) -> tuple[Array, Sums]:
    """Cut and project until the plan compensates every scenario."""
    for _ in range(CUT_ROUNDS):
        sums = evaluator.sums(z, grouping)
        if not sums.unsolved:
            return z, sums
        if not sums.cuts:
            break
        region.add(sums.cuts)
        before, z = z, nearest(region, z, sizes)
        if (z == before).all():
            break
    cause = "could not be decided" if sums.undecided else "has no solution"
    raise Uncompensated(
        f"Scenario {evaluator.source.label(sums.first_unsolved)} {cause} at the plans that were "
        f"tried. That does not prove that no plan works: try other starting values, or more "
        f"starts=."
    )


def _least_violating(region: Region, z: Array, sizes: Array) -> Array:
    if not region.linear.all() and region.contains(
        found := _by_ipopt(region, z, sizes), sizes, ROW_FEASIBILITY
    ):
        return found
    z = z if region.linear.all() else found
    origin = np.zeros(len(z)).clip(region.lower, region.upper)
    rows, box = tangents(region, z), (region.lower, region.upper)
    # A start may be no guide to the sizes, so the model's own units are tried too.
    for centre, units in ((z, sizes), (origin, np.ones(len(z))), (origin, sizes)):
        for _ in range(1 if region.linear.all() else TANGENT_ROUNDS):
            if (end := least_violation(rows, *box, centre, units)) is None:
                break
            if proves_empty(rows, *box, end[1]):
                raise Infeasible(_no_plan(region, sorted(set(rows.owners[end[1] > 0].tolist()))))
            if region.contains(end[0], units, ROW_FEASIBILITY):
                return end[0]
            rows = rows if region.linear.all() else rows.joined(tangents(region, end[0]))
    if blamed := rows_out_of_reach(region.problem):
        raise Infeasible(_no_plan(region, blamed[:1]))
    broken = np.flatnonzero(region.broken_rows(z, sizes, 0))
    raise Uncompensated(
        f"{_no_plan(region, broken.tolist(), 'that was tried ')} That rests on local searches, and "
        f"does not prove that there is none: try other starting values."
    )


def tangents(region: Region, z: Array) -> Rows:
    """Of the rows that are linear or proved convex, so that they hold for every allowed plan."""
    first = region.problem.first
    at = np.zeros(len(z)) if region.linear.all() else z
    values, slopes = region.linearise(at)
    convex = region.convex & (np.arange(len(values)) < len(first.linear))
    matrix, offsets = sparse.vstack([slopes, -slopes], format="csr"), values - finite(slopes) @ at
    limits = np.append(region.row_upper - offsets, offsets - region.row_lower)
    kept = np.tile(region.linear | convex, 2) & np.isfinite(limits + matrix.sum(axis=1))
    return Rows(matrix[kept], limits[kept], np.flatnonzero(kept) % len(values))


def _no_plan(region: Region, blamed: list[int], which: str = "") -> str:
    names = region.problem.first.row_names
    rows = [names[k] for k in blamed if k < len(names)]
    cuts = [region.cuts[k - len(names)] for k in blamed if k >= len(names)]
    within = f" and {listing(rows)}" if rows else ""
    if not cuts:
        return f"No plan {which}meets the bounds{within}."
    labels = [region.source.label(row) for row in sorted({cut.row for cut in cuts})]
    scenarios = listing(labels)
    together = (
        f"scenario {scenarios}" if len(labels) == 1 else f"the scenarios {scenarios} together"
    )
    causes = sorted({region.problem.cause(cut.v) for cut in cuts} - {""})
    cause = f": there {listing(causes, 2)}" * bool(causes)
    columns, drawn = region.problem.layout.columns, ""
    if len(labels) == 1 and 0 < len(columns) <= MOST_VALUES:
        drawn = f" In it {', '.join(f'{k} = {v:.6g}' for k, v in zip(columns, cuts[0].omega))}."
    return f"No plan {which}within the bounds{within} is feasible in {together}{cause}.{drawn}"


def _by_ipopt(region: Region, z: Array, sizes: Array) -> Array:
    """A point of the region, or the one where Ipopt gave up."""
    problem = region.problem
    x, _, omega = problem.symbols
    cuts = [
        ca.substitute(ca.dot(c.v, problem.shortfall), omega, ca.SX(c.omega)) for c in region.cuts
    ]
    n, rng = problem.n, np.random.default_rng(0)
    program = {"x": x, "f": ca.sumsqr((x - z) / sizes), "g": stack([problem.rows, *cuts])}
    quiet = QUIET | {"max_iter": 300, "tol": 1e-10, "bound_relax_factor": 0}
    solver = ca.nlpsol(
        "nearest",
        "ipopt",
        program,
        {"print_time": False, "show_eval_warnings": False, "ipopt": quiet},
    )
    found = z
    for attempt in range(IPOPT_STARTS if n else 0):
        check_alarm()
        start = z + sizes * rng.normal(size=n) * (0.01 + attempt)
        end = solver(
            x0=start, lbx=region.lower, ubx=region.upper,
            lbg=region.row_lower, ubg=region.row_upper,
        )  # fmt: skip
        found = np.array(end["x"].nonzeros()).clip(region.lower, region.upper)
        polished = project(region, found, np.diag(sizes**-2.0), found, sizes)
        if region.contains(
            found := found if polished is None else polished, sizes, ROW_FEASIBILITY
        ):
            break
    return found
