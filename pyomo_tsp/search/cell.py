"""The cell around a plan in which every basis holds. There the cost is smooth in the plan."""

from functools import partial

import numpy as np
from scipy import linalg

from pyomo_tsp.oracle.facets import facets_of
from pyomo_tsp.region.segments import moves_along
from pyomo_tsp.region.step import positive_part, quadratic_program
from pyomo_tsp.runtime.arrays import Array, finite, largest
from pyomo_tsp.search.landscape import Landscape

# A facet binds within this distance, in units of the plan's size.
BINDING = 1e-8
# Curvature added to the model, beside its slope, so that a linear cost runs to a vertex.
DAMPING = 1e-3
# Steps on a model that is not convex.
MODEL_STEPS = 8
# The work of building a cell, besides a pass and half a call for each variable's rates.
CELL_PASSES, CELL_CALLS = 2, 5
# Normals count as independent above this.
INDEPENDENT = 1e-7
# A component of an edge below this share of the largest is rounding error.
DUST = 1e-12


class Cell:
    """Moves u are in units of the plan's size, and only `movable` variables have any."""

    def __init__(self, landscape: Landscape, x: Array, movable: Array) -> None:
        task, n = landscape.task, len(x)
        self.sizes = sizes = landscape.sizes_at(x)
        self._movable = movable
        if task.problem.measure.levels:
            costs = np.nan_to_num(landscape.evaluator.costs(x), posinf=0)
            x = task.problem.measure.at_best_levels(x, costs, landscape.source.probabilities)
        facets = landscape.evaluator.run(partial(facets_of, landscape.tracer, sizes * movable), x)
        probe = landscape.source.subsample(task.hessian.usual_size).whole()
        curvature = task.hessian(x, probe, task.oracle.evaluate(x, probe))
        self._slope, self._curvature = facets.gradient * sizes, curvature * np.outer(sizes, sizes)
        landscape.spend(CELL_PASSES + movable.sum(), CELL_CALLS + n / 2)

        region, first = task.region, task.problem.first
        values, slopes = region.linearise(x)
        rows = np.vstack([np.eye(n), finite(slopes).toarray() * sizes])
        lengths = np.linalg.norm(rows, axis=1)
        units, values = np.append(sizes, lengths[n:]), np.append(x, values)
        lower = np.append(np.where(movable, first.lower, x), region.row_lower)
        upper = np.append(np.where(movable, first.upper, x), region.row_upper)
        kept = np.flatnonzero(lengths > 0)
        self._rows = np.vstack([rows[kept] / lengths[kept, None], facets.normals])
        self._low = np.append((lower - values)[kept] / units[kept], -facets.distances)
        self._high = np.append(
            (upper - values)[kept] / units[kept], np.full(len(facets.distances), np.inf)
        )
        self._first_facet = len(kept)

    def best_move(self) -> Array | None:
        """To the least of the cost's quadratic model, within the cell and the plan's size."""
        n, H = len(self.sizes), self._curvature
        convex = positive_part(H, np.ones(n))
        steepness = max(largest(self._slope), largest(H)) or 1.0
        metric, u = convex + DAMPING * steepness * np.eye(n), np.zeros(n)
        low, high = self._low.copy(), self._high.copy()
        low[:n], high[:n] = low[:n].clip(-1), high[:n].clip(max=1)
        for _ in range(MODEL_STEPS):
            slope = self._slope + (H - metric) @ u
            found = quadratic_program(metric, slope[None], np.zeros(1), self._rows[n:], low, high)
            if found is None:
                break
            before, u = u, found[0]
            if largest(u - before) <= DUST:
                break
        return u * self.sizes * self._movable if largest(u) > DUST else None

    def edges(self, rng: np.random.Generator) -> list[Array]:
        """Directions that each leave one binding constraint and keep the rest, or keep them all.

        At a vertex with more constraints than variables, the choice among them is random.
        """
        binding = rng.permutation(np.flatnonzero((self._low > -BINDING) | (self._high < BINDING)))
        fixed = self._high - self._low < BINDING
        chosen, rest = [], np.eye(len(self.sizes))
        for k in sorted(binding, key=lambda k: not fixed[k]):
            if (length := np.linalg.norm(part := rest @ self._rows[k])) > INDEPENDENT:
                chosen.append(k)
                rest -= np.outer(part, part) / length**2
        releasing = np.linalg.pinv(self._rows[chosen]).T[~fixed[chosen]] if chosen else []
        along = rest @ rng.normal(size=len(rest)), rest @ self._slope / (largest(self._slope) or 1)
        return self._cleaned([*releasing, *along])

    def axes(self, rng: np.random.Generator, random: int) -> list[Array]:
        """The coordinates and some random directions, as far as equations allow."""
        n = len(self.sizes)
        fixed = self._rows[self._high - self._low < BINDING]
        free = linalg.null_space(fixed) if len(fixed) else np.eye(n)
        directions = np.vstack([np.eye(n)[rng.permutation(n)], rng.normal(size=(random, n))])
        return self._cleaned(list(directions @ free @ free.T))

    def pairs(self, rng: np.random.Generator) -> list[Array]:
        """A binding row holds each of its variables, but not two that make up for each other."""
        own = slice(len(self.sizes), self._first_facet)
        binding = (self._low[own] > -BINDING) | (self._high[own] < BINDING)
        rows = self._rows[own][binding] * self._movable
        columns = np.flatnonzero(rows.any(axis=0))
        return self._cleaned(list(moves_along(rows, columns, np.ones(len(columns)), rng)))

    def inward(self) -> Array | None:
        """A direction that leaves all the binding facets at once, if the region has one."""
        n, facets = len(self.sizes), np.arange(len(self._low)) >= self._first_facet
        low = np.where(self._low > -BINDING, 1.0 * facets, -np.inf)
        high = np.where(self._high < BINDING, 0, np.inf)
        found = quadratic_program(
            np.eye(n), np.zeros((1, n)), np.zeros(1), self._rows[n:], low, high
        )
        return (
            None if found is None or not found[0].any() else found[0] * self.sizes * self._movable
        )

    def _cleaned(self, moves: list[Array]) -> list[Array]:
        moves = [u / largest(u) for u in moves if largest(u) > INDEPENDENT]
        moves = [u * self._movable for u in moves]
        return [np.where(np.abs(u) > DUST, u, 0) * self.sizes for u in moves if u.any()]
