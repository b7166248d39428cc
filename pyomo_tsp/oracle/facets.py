"""The facets of the cell of plans in which no scenario's basis changes."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp import SOLVED, VIOLATED
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.oracle.sums import sum_up
from pyomo_tsp.recourse.solver import Response
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# Only the nearest facets are kept: so many, and so many more for each variable.
NEAREST, NEAREST_A_VARIABLE = 60, 20
# They are first looked for among this many times as many, which saves sorting the rest.
SHORTLIST = 8
# Facets that agree to this many digits are one.
DIGITS = 9
# The rates of several variables are taken in one call while it has at most so many pairs.
TOGETHER_PAIRS = 30_000


class Facets(NamedTuple):
    """normals·u + distances >= 0 for a move u in units of the plan's size."""

    normals: Array
    distances: Array
    gradient: Array

    def __add__(self, other: "Facets") -> "Facets":  # type: ignore[override]
        both = np.vstack([self.normals, other.normals]), np.append(self.distances, other.distances)
        return _nearest(*both, self.gradient + other.gradient)


def facets_of(
    tracer: Tracer, sizes: Array, oracle: Oracle, x: Array, chunk: Chunk, costed: Costed
) -> Facets:
    """A `Job`. A side constraint that is broken is a facet at a negative distance.

    A variable of size zero is held.
    """
    problem, at = oracle.problem, costed.response
    changes = np.zeros((problem.n, len(chunk.rows), problem.m + len(problem.side_names)))
    # The slacks come with the rates, so one variable is taken even if all are held.
    columns, count = np.flatnonzero(sizes) if sizes.any() else np.zeros(1, int), len(chunk.rows)
    together = max(TOGETHER_PAIRS // (count * problem.m), 1)
    for first in range(0, len(columns), together):
        part = columns[first : first + together]
        s, d = np.tile(np.arange(count), len(part)), np.diag(sizes)[part].repeat(count, axis=0)
        tiled = Response(at.q[s], at.y[s], at.active[s], at.status[s])
        rates = tracer.rates(oracle, np.broadcast_to(x, d.shape), d, chunk.values[s], tiled)
        changes[part] = rates.changes.reshape(len(part), count, -1)
    moving = changes.any(axis=0) & np.isin(at.status, (SOLVED, VIOLATED))[:, None]
    normals, distances = changes[:, moving].T, rates.slacks[:count][moving]
    equations = np.append(problem.stage.free, problem.side_equalities)[moving.nonzero()[1]]
    normals = np.vstack([normals, -normals[equations]])
    distances, lengths = (
        np.append(distances, -distances[equations]),
        np.linalg.norm(normals, axis=1),
    )
    usable = np.isfinite(lengths + distances) & (lengths > 0)
    gradient = sum_up(oracle, x, chunk, costed).gradient
    lengths = lengths[usable]
    return _nearest(normals[usable] / lengths[:, None], distances[usable] / lengths, gradient)


def _nearest(normals: Array, distances: Array, gradient: Array) -> Facets:
    """Of parallel facets, only the nearest can be met."""
    most = NEAREST + NEAREST_A_VARIABLE * len(gradient)
    weights = np.random.default_rng(0).uniform(1, 2, len(gradient))
    for count in (SHORTLIST * most, len(distances)):
        furthest = np.partition(distances, count)[count] if count < len(distances) else np.inf
        near = np.flatnonzero(distances <= furthest)
        order = near[np.argsort(distances[near], kind="stable")]
        marks = normals[order].round(DIGITS) @ weights
        kept = order[np.sort(np.unique(marks, return_index=True)[1])][:most]
        if len(kept) == most or len(near) == len(distances):
            break
    return Facets(normals[kept], distances[kept], gradient)
