"""Find a plan that is allowed and can compensate every scenario, or show that there is none.

The feasibility cuts are those of Van Slyke and Wets's L-shaped method, SIAM J. Appl. Math. 17
(1969).
"""

import casadi as ca
import numpy as np
from scipy import optimize

from pyomo_tsp.errors import listing
from pyomo_tsp.methods.shared.region import Region
from pyomo_tsp.methods.shared.step import project
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.oracle.sweep import Sweep
from pyomo_tsp.oracle.termination import Infeasible, Termination
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.runtime.arrays import Array

CUT_ROUNDS = 200


class Uncompensated(Termination):
    """A scenario has no compensation at this plan, and no cut says where to look instead."""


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
    metric = np.diag(sizes**-2.0)
    found = project(region, z, metric, inside, sizes) if len(z) else None
    if found is not None:
        # From far away one projection is accurate only relative to the distance.
        found = project(region, found, metric, found, sizes)
    if found is None or not region.contains(found, sizes, 1e-8):
        return _least_violating(region, inside, sizes)
    return found


def compensating(
    sweep: Sweep, region: Region, z: Array, sizes: Array, groups: int = 0
) -> tuple[Array, Sums]:
    """Cut and project until the plan compensates every scenario of the sweep."""
    for _ in range(CUT_ROUNDS):
        sums = sweep.sums(z, groups)
        if not sums.unsolved:
            return z, sums
        if not sums.cuts:
            break
        region.add(sums.cuts)
        before, z = z, nearest(region, z, sizes)
        if (z == before).all():
            break
    cause = "could not be decided" if sums.undecided else "has no compensation"
    raise Uncompensated(
        f"Scenario {sweep.source.label(sums.first_unsolved)} {cause} at the plans that were tried. "
        f"That does not prove that no plan works: try other starting values, or more starts=."
    )


def _least_violating(region: Region, z: Array, sizes: Array) -> Array:
    search = _by_linear_program if region.linear.all() else _by_ipopt
    found, blamed = search(region, z, sizes)
    if region.contains(found, sizes, 1e-8):
        return found
    names = region.problem.first.row_names
    rows = [names[k] for k in blamed if k < len(names)]
    cuts = sorted({region.cuts[k - len(names)].row for k in blamed if k >= len(names)})
    proved = region.convex and region.linear[len(names) :].all()
    caveat = (
        "" if proved else " The constraints are not proved convex, so this rests on local searches."
    )
    if not cuts:
        raise Infeasible(f"No plan meets the bounds and {listing(rows)}.{caveat}")
    scenarios = listing(map(region.source.label, cuts))
    together = f"scenario {scenarios}" if len(cuts) == 1 else f"the scenarios {scenarios} together"
    causes = {
        region.problem.cause(region.cuts[k - len(names)].v) for k in blamed if k >= len(names)
    }
    cause = f": there {listing(sorted(causes - {''}), 2)}" * any(causes)
    within = f" and {listing(rows)}" if rows else ""
    raise Infeasible(f"No plan within the bounds{within} can compensate {together}{cause}.{caveat}")


def _by_linear_program(region: Region, z: Array, sizes: Array) -> tuple[Array, list[int]]:
    """Minimise the worst violation. The rows that hold it up are to blame."""
    values, slopes = region.linearise(z)
    norms = np.abs(slopes * sizes).max(axis=1, initial=0)
    norms[norms == 0] = 1
    A = np.vstack([slopes, -slopes]) * sizes / np.tile(norms, 2)[:, None]
    b = np.append(region.row_upper - values, values - region.row_lower) / np.tile(norms, 2)
    finite = np.flatnonzero(np.isfinite(b))
    end = optimize.linprog(
        np.append(np.zeros(len(z)), 1),
        A_ub=np.hstack([A[finite], -np.ones((len(finite), 1))]),
        b_ub=b[finite],
        bounds=[*zip((region.lower - z) / sizes, (region.upper - z) / sizes), (0, None)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if end.x is None:
        raise Termination(f"The search for a feasible plan failed: {end.message}")
    blamed = finite[np.abs(end.ineqlin.marginals) > 1e-9] % len(values)
    return (z + sizes * end.x[:-1]).clip(region.lower, region.upper), sorted(set(blamed.tolist()))


def _by_ipopt(region: Region, z: Array, sizes: Array) -> tuple[Array, list[int]]:
    problem = region.problem
    x, _, omega = problem.symbols
    cuts = [
        ca.substitute(ca.dot(c.v, problem.shortfall), omega, ca.SX(c.omega)) for c in region.cuts
    ]
    n, rng = problem.n, np.random.default_rng(0)
    program = {"x": x, "f": ca.sumsqr((x - z[:n]) / sizes[:n]), "g": stack([problem.rows, *cuts])}
    quiet = {"print_level": 0, "sb": "yes", "max_iter": 300, "tol": 1e-10, "bound_relax_factor": 0}
    solver = ca.nlpsol(
        "nearest",
        "ipopt",
        program,
        {"print_time": False, "show_eval_warnings": False, "ipopt": quiet},
    )
    for attempt in range(8 if n else 0):
        start = z[:n] + sizes[:n] * rng.normal(size=n) * (0.01 + attempt)
        end = solver(
            x0=start, lbx=region.lower[:n], ubx=region.upper[:n],
            lbg=region.row_lower, ubg=region.row_upper,
        )  # fmt: skip
        found = np.append(end["x"].nonzeros(), z[n:]).clip(region.lower, region.upper)
        polished = project(region, found, np.diag(sizes**-2.0), found, sizes)
        if region.contains(found := found if polished is None else polished, sizes, 1e-8):
            return found, []
    values = region.linearise(found if n else z)[0]
    slack = 1e-6 * np.abs(values)
    idle = (values > region.row_lower + slack) & (values < region.row_upper - slack)
    return z, np.flatnonzero(~idle).tolist()
