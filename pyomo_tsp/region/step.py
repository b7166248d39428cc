"""The subproblem of every step: a piecewise linear model plus a metric, minimised over the region.

    min over z in the region of   max_j (g_j·d - e_j) + ½ d B d,     d = z - centre

With no gradients this is the projection of the centre in the metric B.
"""

from typing import NamedTuple

import daqp
import numpy as np

from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array, largest, map_eigenvalues

LINEARISATIONS = 80
# Gradients that agree to this many digits are one.
SAME_DIGITS = 12
# By how much a degenerate program is perturbed, as shares of its size.
SEPARATIONS = (1e-13, 1e-10, 1e-7)
# Its other positive flags mean that it has not met the constraints or the tolerance.
DAQP_OPTIMAL = 1


class Step(NamedTuple):
    """For a convex cost, F(z) >= F(centre) - error + slope·(z - centre) throughout the region."""

    z: Array
    weights: Array
    multipliers: Array
    slope: Array
    # The magnitudes of the terms that add up to the slope.
    terms: Array
    error: float
    # The curvature that the region's rows add.
    curvature: Array


def positive_part(matrix: Array, sizes: Array, mirror: bool = False) -> Array:
    """The matrix with negative eigenvalues dropped, or mirrored, in units of `sizes`."""
    if not matrix.any():
        return matrix
    units = np.outer(sizes, sizes)
    return map_eigenvalues(matrix * units, lambda v: np.abs(v) if mirror else v.clip(0)) / units


def project(
    region: Region, target: Array, metric: Array, near: Array, sizes: Array
) -> Array | None:
    """The nearest point of the region in the metric. `near` is where to linearise first."""
    if region.contains(target, sizes):
        return target
    step = solve_step(region, target, metric, np.zeros((1, len(target))), np.zeros(1), sizes, near)
    return None if step is None else step.z


def solve_step(
    region: Region, centre: Array, metric: Array, gradients: Array, errors: Array, sizes: Array,
    near: Array | None = None,
) -> Step | None:  # fmt: skip
    """None if no feasible point was found. Curved rows are linearised until the point settles."""
    point = centre if near is None else near
    last_good, curvature = point, np.zeros_like(metric)
    count, curved = len(region.linear), not region.linear.all()
    owners, values, slopes = np.zeros(0, int), np.zeros(0), np.zeros((0, len(centre)))
    for _ in range(LINEARISATIONS):
        at_point, rows = region.linearise(point)
        jacobian = rows.toarray()
        if not (np.isfinite(at_point).all() and np.isfinite(jacobian).all()):
            # Outside a domain, or on the edge of one: go back towards the inside.
            inside = np.where(point < region.upper, 1e-9, -1e-9) * sizes
            point = point + inside if point is last_good else (point + last_good) / 2
            continue
        # Earlier tangents to a convex row stay valid, and are what settles a kink.
        keep = ~region.linear[owners] & region.convex & (owners < len(region.problem.first.linear))
        owners = np.append(owners[keep], np.arange(count))
        values = np.append(values[keep], at_point + jacobian @ (centre - point))
        slopes = np.vstack([slopes[keep], jacobian * region.can_move(centre)])
        low = np.append(region.lower - centre, region.row_lower[owners] - values)
        high = np.append(region.upper - centre, region.row_upper[owners] - values)
        pull = curvature @ (centre - point)
        found = quadratic_program(metric + curvature, gradients + pull, errors, slopes, low, high)
        if found is None:
            return None
        d, weights, duals = found
        size = len(d)
        last_good, point = point, (centre + d).clip(region.lower, region.upper)
        point = np.where(
            duals[:size] > 0, region.upper, np.where(duals[:size] < 0, region.lower, point)
        )
        multipliers = np.bincount(owners, duals[size:], count)
        if curved:
            moved = largest((point - last_good) / sizes)
            settled = not multipliers[~region.linear].any() or moved <= 1e-9 + 1e-6 * largest(
                d / sizes
            )
            if not (settled and region.contains(point, sizes)):
                curvature = positive_part(region.curvature(point, multipliers), sizes)
                continue
        elif gradients.any() and not region.contains(point, sizes):
            # A long step leaves rounding error in the rows, which a short projection removes.
            if (repaired := project(region, point, np.diag(sizes**-2.0), point, sizes)) is None:
                return None
            point = repaired
        slope = weights @ gradients + duals[:size] + duals[size:] @ slopes
        terms = weights @ np.abs(gradients) + np.abs(duals[size:]) @ np.abs(slopes)
        slack = np.where(duals > 0, high, np.where(duals < 0, low, 0))
        error = max(0.0, float(weights @ errors + duals @ slack))
        return Step(point, weights, multipliers, slope, terms, error, curvature)
    return None


def quadratic_program(
    metric: Array, gradients: Array, errors: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array, Array] | None:
    """d, the weights of the gradients, and the multipliers of  low <= (d, rows d) <= high.

    A piecewise linear cost repeats its tangents, and many meet in one point. DAQP can cycle there,
    so of equal ones it gets only the highest. Failing that they are lowered a little apart, and
    the metric, which a kink can make all but singular, is made a little firmer.
    """
    kept, weights = _distinct(gradients, errors), np.zeros(len(errors))
    size = largest(errors) + largest(gradients**2 / metric.diagonal())
    for share in (0, *SEPARATIONS):
        apart = share * size * np.linspace(0, 1, len(kept)) if share else 0.0
        firmer = metric + share * np.diag(metric.diagonal())
        if found := _by_daqp(firmer, gradients[kept], errors[kept] + apart, rows, low, high):
            weights[kept] = found[1]
            return found[0], weights, found[2]
    return None


def _distinct(gradients: Array, errors: Array) -> Array:
    if len(errors) == 1:
        return np.zeros(1, int)
    order, peaks = np.argsort(errors, kind="stable"), np.abs(gradients).max(axis=0)
    marks = (gradients / np.where(peaks > 0, peaks, 1)).round(SAME_DIGITS) + 0.0
    highest = {marks[j].tobytes(): j for j in order[::-1].tolist()}
    return np.sort(list(highest.values()))


def _by_daqp(
    metric: Array, gradients: Array, errors: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array, Array] | None:
    n, k = len(metric), len(gradients)
    unit = 1 / np.sqrt(metric.diagonal())
    rows, gradients = rows * unit, gradients * unit
    norms = np.append(unit, np.linalg.norm(rows, axis=1))
    flat = norms == 0
    if (low[flat] > 1e-9).any() or (high[flat] < -1e-9).any():
        return None
    norms[flat] = 1
    low, high = np.where(flat, -np.inf, low / norms), np.where(flat, np.inf, high / norms)
    lengths = np.linalg.norm(gradients, axis=1)
    reach = max(lengths[0], 1e-4 * lengths.max(), low.max(), -high.min()) or 1.0
    H, A = metric * np.outer(unit, unit), rows / norms[n:, None]
    low, high, f = low / reach, high / reach, gradients[0] / reach
    if k > 1:
        # The maximum is one more variable, t. DAQP needs curvature in it, and a little does no
        # more than scale all the multipliers by one factor, which is divided out below.
        try:
            bound = 4 * max(1.0, f @ np.linalg.solve(H, f), errors.min() / reach**2)
        except np.linalg.LinAlgError:
            return None
        wider_H, wider_A = np.eye(n + 1), np.zeros((len(A) + k, n + 1))
        wider_H[:n, :n], wider_A[:-k, :n] = H, A
        wider_A[-k:, :n], wider_A[-k:, n] = gradients / reach, -np.sqrt(bound)
        H, A, f = wider_H, wider_A, np.append(np.zeros(n), np.sqrt(bound))
        low, high = np.append(low, [-np.inf] * k), np.append(high, errors / reach**2)

    low, high = low.clip(-1e30, 1e30), high.clip(-1e30, 1e30)
    for tolerance in (1e-14, 1e-12, 1e-10, 1e-8):
        u, _, flag, info = daqp.solve(
            H, f, np.ascontiguousarray(A), high, low, np.zeros(len(low), np.int32),
            primal_tol=tolerance, dual_tol=1e-14, progress_tol=0.0, iter_limit=20 * len(low) + 200,
        )  # fmt: skip
        duals = info["lam"]
        weights = duals[len(norms) :].clip(0) if k > 1 else np.ones(1)
        if flag == DAQP_OPTIMAL and np.isfinite(u).all() and (total := weights.sum()) > 0:
            return (
                u[:n] * unit * reach,
                weights / total,
                duals[: len(norms)] * reach / norms / total,
            )
    return None
