"""The walls of the cell of plans in which no scenario's basis changes."""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp import SOLVED, VIOLATED
from pyomo_tsp.oracle.oracle import Oracle, Priced
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.oracle.sums import sum_up
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# Only the nearest walls are kept: so many, and so many more for each variable.
NEAREST, NEAREST_A_VARIABLE = 60, 20
# Walls that agree to this many digits are one.
DIGITS = 9


class Walls(NamedTuple):
    """normals·u + distances >= 0 for a move u in units of the plan's size."""

    normals: Array
    distances: Array
    gradient: Array

    def __add__(self, other: "Walls") -> "Walls":  # type: ignore[override]
        both = np.vstack([self.normals, other.normals]), np.append(self.distances, other.distances)
        return _nearest(*both, self.gradient + other.gradient)


def walls_of(
    tracer: Tracer, sizes: Array, oracle: Oracle, z: Array, chunk: Chunk, priced: Priced
) -> Walls:
    """A `Job`. A side constraint that is broken is a wall at a negative distance."""
    problem, at = oracle.problem, priced.response
    x, changes = z[: problem.n], []
    for d in np.diag(sizes):
        rates = tracer.rates(oracle, x, d, chunk.values, at)
        changes.append(rates.changes)
    moving = np.any(changes, axis=0) & np.isin(at.status, (SOLVED, VIOLATED))[:, None]
    normals, distances = np.array([each[moving] for each in changes]).T, rates.slacks[moving]
    equations = np.append(problem.lcp.free, problem.side_equalities)[moving.nonzero()[1]]
    normals = np.vstack([normals, -normals[equations]])
    distances, lengths = (
        np.append(distances, -distances[equations]),
        np.linalg.norm(normals, axis=1),
    )
    usable = np.isfinite(lengths + distances) & (lengths > 0)
    gradient = sum_up(oracle, z, chunk, priced).gradient[: problem.n]
    lengths = lengths[usable]
    return _nearest(normals[usable] / lengths[:, None], distances[usable] / lengths, gradient)


def _nearest(normals: Array, distances: Array, gradient: Array) -> Walls:
    """Of parallel walls, only the nearest can be met."""
    order = np.argsort(distances, kind="stable")
    marks = normals[order].round(DIGITS) @ np.random.default_rng(0).uniform(1, 2, len(gradient))
    distinct = order[np.sort(np.unique(marks, return_index=True)[1])]
    kept = distinct[: NEAREST + NEAREST_A_VARIABLE * len(gradient)]
    return Walls(normals[kept], distances[kept], gradient)
