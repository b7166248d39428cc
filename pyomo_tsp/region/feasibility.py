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
from pyomo_tsp.problem.convexity import rows_out_of_reach
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.problem.termination import Infeasible, Termination
from pyomo_tsp.region.farkas import least_violation, proves_empty
from pyomo_tsp.region.region import Region
from pyomo_tsp.region.step import project
from pyomo_tsp.runtime import big_m
from pyomo_tsp.runtime.arrays import Array, finite
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.ipopt import QUIET
from pyomo_tsp.runtime.linear_program import LinearProgram, Scaler
from pyomo_tsp.tolerances import ROW_FEASIBILITY

CUT_ROUNDS = 200
# Cuts near a curved edge from outside, where Newton's method may decide nothing. The plan then goes
# on by this multiple of its last move, at most so often.
FURTHER, NUDGES = 10, 3
# A plan of more variables is wide: a sparse LP finds a point near it sooner than a dense QP.
WIDE = 200
# An integer plan is first sought within this many times the plan's size.
INTEGER_REACH = 1e3
# A message gives a scenario's values if it has at most so many.
MOST_VALUES_SHOWN = 8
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
        end, near = _least_distance(tangents(region, z)[0].relaxed(), inside, sizes, np.inf)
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


def nearest_integral(region: Region, z: Array, sizes: Array) -> Array:
    """As `nearest`, with integer values for the integer variables."""
    z = nearest(region, z, sizes)
    rounded = np.where(region.integer, z.round(), z)
    if not region.integer.any() or region.contains(rounded, sizes):
        return rounded
    lp, _ = tangents(region, z)
    # A box lets a big M shrink. Without one, HiGHS can show that there is no plan.
    for reach in (INTEGER_REACH, np.inf):
        for _ in range(TANGENT_ROUNDS):
            end, found = _least_distance(lp, z, sizes, reach)
            if end is End.INFEASIBLE and reach == np.inf:
                raise Infeasible(no_integer_plan(region))
            if end is not End.OPTIMAL:
                break
            with suppress(Termination), region.holding(found):
                return nearest(region, found, sizes)
            lp, _ = tangents(region, found, lp)
    raise Uncompensated("No plan in whole numbers was found that meets the constraints.")


def _least_distance(lp: LinearProgram, z: Array, sizes: Array, reach: float) -> tuple[End, Array]:
    """The plan with the least sum of distances to z, which are further columns."""
    # A big M must not set its row's norm, or the row's other entries would be lost.
    scaler, one = Scaler(lp, z, sizes, counted=~lp.integer), sparse.eye_array(len(z))
    aim, weights = (z - scaler.origin) / scaler.units, scaler.units / sizes
    lp = big_m.tightened(scaler.lp.within(aim - reach / weights, aim + reach / weights))
    lp = lp.without_far_bounds(row_far=np.inf).with_columns(weights, 0, np.inf)
    lp = lp.with_rows(sparse.block_array([[one, -one], [-one, -one]]), upper=np.append(aim, -aim))
    solver = Highs(lp, mip_rel_gap=ROUGH_GAP)
    end = solver.solve()
    return end, (scaler.point(solver.solution().x) if end is End.OPTIMAL else z)


def no_integer_plan(region: Region) -> str:
    return _no_plan(region, list(range(len(region.linear))), "in whole numbers ")


def compensating(
    evaluator: Evaluator, region: Region, z: Array, sizes: Array, grouping: Grouping | None = None
) -> tuple[Array, Sums]:
    """Cut and project until the plan compensates every scenario."""
    before, nudges = z, NUDGES * region.problem.nonlinear
    for _ in range(CUT_ROUNDS):
        sums = evaluator.sums(z, grouping)
        if not sums.unsolved:
            return z, sums
        if not sums.cuts and nudges and (z != before).any():
            before, z, nudges = z, nearest(region, z + FURTHER * (z - before), sizes), nudges - 1
            continue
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
    lp, owners = tangents(region, z)
    # A start may be no guide to the sizes, so the model's own units are tried too.
    for centre, units in ((z, sizes), (origin, np.ones(len(z))), (origin, sizes)):
        for _ in range(1 if region.linear.all() else TANGENT_ROUNDS):
            if (end := least_violation(lp, centre, units)) is None:
                break
            if proves_empty(lp, end[1]):
                raise Infeasible(_no_plan(region, sorted(set(owners[end[1] > 0].tolist()))))
            if region.contains(end[0], units, ROW_FEASIBILITY):
                return end[0]
            if not region.linear.all():
                lp, more = tangents(region, end[0], lp)
                owners = np.append(owners, more)
    if blamed := rows_out_of_reach(region.problem):
        raise Infeasible(_no_plan(region, blamed[:1]))
    broken = np.flatnonzero(region.broken_rows(z, sizes, 0))
    raise Uncompensated(
        f"{_no_plan(region, broken.tolist(), 'that was tried ')} That rests on local searches, and "
        f"does not prove that there is none: try other starting values."
    )


def tangents(
    region: Region, z: Array, lp: LinearProgram | None = None
) -> tuple[LinearProgram, Array]:
    """`lp` or the box, with the tangents that hold for every allowed plan, and whose they are."""
    lp = lp or LinearProgram.of_box(region.lower, region.upper, region.integer)
    first = region.problem.first
    at = np.zeros(len(z)) if region.linear.all() else z
    values, slopes = region.linearise(at)
    convex = region.convex & (np.arange(len(values)) < len(first.linear))
    matrix, offsets = sparse.vstack([slopes, -slopes], format="csr"), values - finite(slopes) @ at
    limits = np.append(region.row_upper - offsets, offsets - region.row_lower)
    kept = np.tile(region.linear | convex, 2) & np.isfinite(limits + matrix.sum(axis=1))
    return lp.with_rows(matrix[kept], upper=limits[kept]), np.flatnonzero(kept) % len(values)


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
    causes = sorted({region.problem.stage.cause(cut.v) for cut in cuts} - {""})
    cause = f": there {listing(causes, 2)}" if causes else ""
    columns, drawn = region.problem.layout.columns, ""
    if len(labels) == 1 and 0 < len(columns) <= MOST_VALUES_SHOWN:
        drawn = f" In it {', '.join(f'{k} = {v:.6g}' for k, v in zip(columns, cuts[0].omega))}."
    drawn += region.problem.stage.culprits(*(cut.v for cut in cuts))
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
