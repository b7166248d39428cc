"""The best of the solutions of a semidefinite LCP, which form one polyhedron.

For a linear cost g, the solution of the LCP with q - εg tends to the best one as ε falls to zero:
Mangasarian and Meyer, "Nonlinear perturbation of linear programs", SIAM J. Control Optim. 17
(1979). A basis that solves both that LCP and the true one proves that ε was small enough.
"""

from typing import Any, Protocol, Self

import numpy as np
from scipy import linalg, sparse

from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNBOUNDED, Preference
from pyomo_tsp.lcp.polyhedron import minimise_along
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import CHECK_MARGIN, RELATIVE, SMALL_PIVOT
from pyomo_tsp.lcp.sparse.structure import FLAT, symmetric_part
from pyomo_tsp.runtime.arrays import Array

# The largest entry of εg, in tolerances. The first sees the most of g, and the last is the surest.
PERTURBATIONS = (1e7, 1e5, 1e3, 30)
# A slope this many times below the steepest is hidden by it. The steep ones are then capped at
# MILDER times the largest that is hidden, which keeps them prohibitive.
HIDDEN, MILDER = 1e3, 30
# A cost that is not linear is minimised locally, from the corners that raise or lower the sum of
# the watched coordinates, and from those that raise each of up to so many.
MOST_CORNERS = 8


class Pivoting(Protocol):
    """What breaking ties needs of an engine."""

    free: Array
    units: Array
    scaled: Scaled

    def take(self, rows: Any) -> Self: ...
    def run(self, q: Array, guess: Array, *, guessed: bool) -> Batch: ...
    def solve_bases(self, active: Array, right: Array) -> Array: ...
    def equilibrated_of(self, s: int) -> Any: ...


def watch_for(preference: Preference) -> Array:
    return np.random.default_rng(0).uniform(1, 2, len(preference.watched)) * preference.watched


def break_linear_ties(engine: Pivoting, batch: Batch, rows: Array, slopes: Array) -> None:
    batch.y[rows], batch.active[rows], endless = _least(engine, batch, rows, slopes)
    batch.status[rows[endless]] = UNBOUNDED


def break_ties(engine: Pivoting, batch: Batch, preference: Preference) -> None:
    """Replace the tied solutions of the batch by the best ones."""
    rows = np.flatnonzero(batch.tied)
    if preference.linear:
        break_linear_ties(engine, batch, rows, preference.slopes(rows, batch.y[rows])[:, 0])
        return
    across, watched = batch.watch / engine.units, np.flatnonzero(batch.watch)
    aims = [across, -across]
    if not preference.convex and len(watched) <= MOST_CORNERS:
        aims += [-across * (np.arange(len(across)) == j) for j in watched]
    corners = [(batch.y[rows], batch.active[rows])]
    corners += [_least(engine, batch, rows, np.tile(aim, (len(rows), 1)))[:2] for aim in aims]
    for k, s in enumerate(rows.tolist()):
        ends = []
        for y, active in {y[k].tobytes(): (y[k], active[k]) for y, active in corners}.values():
            y, bounded = _least_nearby(engine, batch, s, y, active, preference)
            batch.status[s] = batch.status[s] if bounded else UNBOUNDED
            broken = preference.violations(rows[[k]], y[None]).any()
            ends.append((broken, preference.values(rows[[k]], y[None])[0, 0], y, active))
        batch.y[s], batch.active[s] = min(ends, key=lambda end: end[:2])[2:]


def _least(
    engine: Pivoting, batch: Batch, rows: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """The solutions with the least slopes·y, their bases, and whether there are ever lesser."""
    q, y, active = batch.q[rows], batch.y[rows], batch.active[rows]
    # In an LP the best prices and the best quantities are found apart, each at its own scale.
    groups, sizes = engine.scaled.groups, np.abs(slopes) * engine.units
    caps, endless = _peaks(sizes, groups), np.zeros(len(rows), bool)
    left = np.arange(len(rows))
    while len(left):
        scale = np.where(caps[left] > 0, caps[left], 1)[:, groups]
        nudges = (slopes[left] / scale).clip(-1 / engine.units, 1 / engine.units)
        nudges *= batch.tolerances[rows[left]][:, groups]
        part = engine.take(rows[left])
        found, basis, ray = _perturbed(part, q[left], y[left], active[left], nudges, slopes[left])
        # Capped slopes are only a guide, so the true ones decide.
        true = (sizes[left] <= scale).all(axis=1)
        kept = true | (np.einsum("si,si->s", slopes[left], y[left] - found) > 0)
        y[left[kept]], active[left[kept]] = found[kept], basis[kept]
        endless[left] = ray
        hidden = _peaks(sizes[left] * (HIDDEN * sizes[left] < scale), groups)
        caps[left] = np.where(hidden > 0, MILDER * hidden, caps[left])
        left = left[hidden.any(axis=1) & ~endless[left]]
    return y, active, endless


def _peaks(sizes: Array, groups: Array) -> Array:
    return np.array([(sizes * (groups == group)).max(axis=1) for group in (0, 1)]).T


def _perturbed(
    engine: Pivoting, q: Array, y: Array, active: Array, nudges: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """As `_least`, by nudges of at most one tolerance."""
    pending, endless = np.arange(len(q)), np.zeros(len(q), bool)
    for size in PERTURBATIONS:
        part = engine.take(pending)
        nudged = part.run(q[pending] - size * nudges[pending], active[pending], guessed=True)
        solved, terms = nudged.status == SOLVED, nudged.y * q[pending]
        # A certificate with v·q = 0 is a direction in which the true solutions go on for ever.
        level = terms.sum(axis=1) >= -RELATIVE * np.abs(terms).sum(axis=1)
        falling = np.einsum("si,si->s", slopes[pending], nudged.y) < 0
        endless[pending] = (nudged.status == NO_SOLUTION) & level & falling
        start = np.where(solved[:, None], nudged.active, active[pending])
        back = part.run(q[pending], start, guessed=True)
        gain = np.einsum("si,si->s", nudges[pending], y[pending] - back.y)
        kept = (back.pivots == 0) & ((back.active == nudged.active) | engine.free).all(axis=1)
        proved = solved & (back.status == SOLVED) & kept
        better = (back.status == SOLVED) & (proved | (gain > 0))
        y[pending[better]], active[pending[better]] = back.y[better], back.active[better]
        if not len(pending := pending[~(proved | endless[pending])]):
            break
    return y, active, endless


def _least_nearby(
    engine: Pivoting, batch: Batch, s: int, y: Array, active: Array, preference: Preference
) -> tuple[Array, bool]:
    """Any cost, over the polyhedron as seen from one vertex. Whether the cost has a least."""
    engine = engine.take([s])
    P, units, free = sparse.csr_array(engine.equilibrated_of(0)), engine.units, engine.free
    point, groups = y / units, engine.scaled.groups
    slack, near = P @ point - batch.q[s] * units, CHECK_MARGIN * batch.tolerances[s]
    # Only a nonbasic variable whose partner is zero too can move.
    own, partner = near[groups], near[1 - groups]
    loose = np.flatnonzero(np.where(active, ~free & (point <= partner), np.abs(slack) <= own))
    if not len(loose):
        return y, True
    unit = np.zeros((len(loose), len(y)))
    unit[np.arange(len(loose)), loose] = 1
    entering = unit * ~active[loose, None]
    right = (unit - entering - entering @ P.T) / units
    edges = (engine.solve_bases(np.tile(active, (len(loose), 1)), right) / units + entering).T
    fixed = np.vstack([symmetric_part(P) @ edges, (P @ edges)[free]])
    fixed = fixed[np.abs(fixed).max(axis=1) > SMALL_PIVOT]
    along = edges @ linalg.null_space(fixed, rcond=FLAT) if len(fixed) else edges
    size = np.abs(point).max() or np.abs(slack).max() or 1.0
    facets = np.vstack([along[~free], (P @ along)[~free]])
    room = np.append(point[~free], slack[~free]) / size
    touched = np.abs(facets).max(axis=1, initial=0) > SMALL_PIVOT
    end, bounded = minimise_along(
        y, size * units, along, facets[touched], room[touched], preference, np.array([s])
    )
    return np.where(free, end, end.clip(0)), bounded
