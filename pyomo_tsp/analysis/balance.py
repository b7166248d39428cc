"""Choose, among each scenario's optimal duals, those of the deterministic equivalent.

A scenario's duals give a tangent to its cost. Where the optimal plan lies on a kink, no single
tangent of that scenario makes the first stage's slopes add up to zero, but a mixture does. The
mixture is the dual solution of a master problem in a small box around the plan. Only the scenarios
with a kink in the box get rows there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.problem.restatements import priced
from pyomo_tsp.reading.as_written import AsWritten
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.scenarios.source import Chunk, Source

# The boxes, as shares of each variable's size. The first lies well above the kernels' tolerances.
# A linear program's plan can be far from the optimal vertex where its cost is nearly flat.
RADII, CURVED_RADII = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1), (1e-6, 1e-5)
# The slopes add up to zero within this share of a usual one. A smooth optimum is known only to
# about the root of its gap.
BALANCED, CURVED_BALANCED = 1e-8, 1e-3
# The standards' prices are taken as given, and they are no more exact than this.
STANDARDS_BALANCED = 1e-5
# A slope that changes by less than this many radii is taken to curve, and has no kink.
CURVING = 100
# A tangent is new if it lifts a scenario's cost by more than this share, which is rounding.
NOISE = 1e-13
# A variable at zero gets the size at which it would move this share of the cost.
TELLING_SHARE = 1e-2
# Each pass finds the kinks on one side, so a plan needs a few for each variable on a kink.
MOST_PASSES = 200


class Optimum(NamedTuple):
    """The multipliers of a convex optimum: of the first stage's rows, and of the standards'."""

    multipliers: Array | None
    prices: Array
    # Whether the Recourse that is held has the equivalent's duals already.
    from_equivalent: bool


class Tangents(NamedTuple):
    """Of the scenarios in `rows`: heights at the plan, slopes, and the prices that give them.

    The prices are weighted by the measure, and their last column is that weight. A ray bars plans
    that have no second stage: its height must not rise above zero.
    """

    rows: Array
    heights: Array
    slopes: Array
    prices: Array
    is_ray: Array

    @classmethod
    def joined(cls, parts: list["Tangents"]) -> "Tangents":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, chosen: Any) -> "Tangents":
        return Tangents(*(part[chosen] for part in self))


class Mixture(NamedTuple):
    step: Array
    shares: Array
    # The largest slope that is left, as a share of a usual one.
    imbalance: float


class Balance:
    """Its point z is the plan, and then the level of the `risk` if there is one."""

    def __init__(
        self, written: AsWritten, oracle: Oracle, source: Source, x: Array, risk: CVaR | None,
        level: float, optimum: Optimum,
    ) -> None:  # fmt: skip
        self._problem = problem = oracle.problem
        self._optimum, self._risk, self._solved = optimum, risk, written.solved()
        # A Recourse that pays the standards' prices has the duals that it has under the standards.
        pays = problem.standards.steered and optimum.prices.any()
        self._paid = optimum.prices if pays else np.zeros(0)
        oracle = Oracle(priced(problem) if pays else problem) if pays or oracle.is_held else oracle
        self._evaluator, self._weights = Evaluator(oracle, source, Clock()), source.probabilities
        self._shortfall = Jacobian([*problem.symbols[::2]], problem.shortfall)
        self._rows = Jacobian([problem.symbols[0]], problem.rows)(x)
        self._z = np.append(x, [level] if risk else [])
        self._base = base = self._pass(self._z, None)
        self._found = base.take(slice(0))
        self._linear = problem.piecewise_linear
        if len(base.rows) == source.count and not base.is_ray.any():
            cost, slopes = self._weights @ np.abs(base.heights), self._weights @ np.abs(base.slopes)
            telling = TELLING_SHARE * cost / np.where(slopes > 0, slopes, np.inf)
            largest = np.abs(x).max(initial=0) or 1.0
            sizes = np.maximum(np.abs(self._z), telling.clip(max=largest))
            self._sizes = np.where(sizes > 0, sizes, largest)
            self._sizes[len(x) :] = max(cost, abs(level)) or 1
            usual = np.mean(slopes * self._sizes) if len(slopes) else 0.0
            self._unit = max(usual, TELLING_SHARE**2 * cost) or 1.0
        else:
            self._unit = np.nan

    def prices(self) -> Array | None:
        """By scenario, ending in the measure's weight. None if the slopes do not balance."""
        if np.isnan(self._unit):
            return None
        self._passes = 0
        for radius in RADII if self._linear else CURVED_RADII:
            if (free := self._settled(radius, None)) is None or free.imbalance <= BALANCED:
                break
        tolerance = STANDARDS_BALANCED if self._optimum.prices.any() else BALANCED
        tolerance = tolerance if self._linear else CURVED_BALANCED
        if free is None or free.imbalance > tolerance:
            return None
        multipliers = self._optimum.multipliers
        if multipliers is not None and len(multipliers):
            # Those of `result.duals` may be one choice of several, and the prices should suit it.
            suited = self._settled(radius, multipliers)
            free = suited if suited and suited.imbalance <= tolerance else free
        found, prices = self._found.take(slice(len(free.shares))), self._base.prices.copy()
        changes = found.prices - prices[found.rows] * ~found.is_ray[:, None]
        np.add.at(prices, found.rows, free.shares[:, None] * changes)
        return prices

    def _settled(self, radius: float, multipliers: Array | None) -> Mixture | None:
        """The master's solution, once no scenario has a higher tangent at its step."""
        while self._passes < MOST_PASSES and (mixture := self._master(radius, multipliers)):
            self._passes, step, base, found = (
                self._passes + 1,
                mixture.step,
                self._base,
                self._found,
            )
            floors = base.heights + base.slopes @ step
            tangent = found.take(~found.is_ray)
            np.maximum.at(floors, tangent.rows, tangent.heights + tangent.slopes @ step)
            moves = np.abs(base.slopes) @ np.abs(step) + radius * self._unit
            floors += NOISE * np.abs(floors) + moves * (
                BALANCED if self._linear else CURVING * radius
            )
            floors[self._weights == 0] = np.inf
            if not len((new := self._pass(self._z + step, floors)).rows):
                return mixture
            self._found = Tangents.joined([found, new])
        return None

    def _master(self, radius: float, multipliers: Array | None) -> Mixture | None:
        """In steps of the box's size. With `multipliers`, the first stage's rows are only paid."""
        first, base, found, z = self._problem.first, self._base, self._found, self._z
        reach, count, extra = radius * self._sizes, len(self._weights), len(z) - self._problem.n
        scale = count / (radius * self._unit)
        lower, upper = (
            (np.append(np.where(first.integer, z[: len(ends)], ends), [far] * extra) - z) / reach
            for ends, far in ((first.lower, -np.inf), (first.upper, np.inf))
        )
        values, rows = self._rows
        rows = sparse.hstack([rows, sparse.csr_array((len(values), extra))], "csr")
        slopes = self._weights @ base.slopes
        lp = LinearProgram.of_box(lower.clip(-1, 0), upper.clip(0, 1))
        if multipliers is None:
            rows = sparse.csr_array(rows * reach)
            norms = np.where((peaks := row_peaks(rows)) > 0, peaks, 1)
            low, high = (first.row_lower - values) / norms, (first.row_upper - values) / norms
            lp = lp.with_rows(rows / norms[:, None], low.clip(max=0), high.clip(min=0))
        else:
            slopes = slopes + multipliers[: len(values)] @ rows
        # Each scenario with a kink gets a variable: its cost above its first tangent.
        own = np.flatnonzero(~found.is_ray)
        kinked, places = np.unique(found.rows[own], return_inverse=True)
        lp = lp._replace(costs=scale * slopes * reach).with_columns(np.ones(len(kinked)), 0, np.inf)
        start = base.take(found.rows)
        rises = (found.slopes - start.slopes * ~found.is_ray[:, None]) * reach
        depths = (start.heights * ~found.is_ray - found.heights).clip(min=0)
        peaks = np.abs(rises).max(axis=1, initial=np.finfo(float).tiny)
        factors = np.where(found.is_ray, 1 / peaks, scale * self._weights[found.rows])
        above = sparse.csr_array((-np.ones(len(own)), (own, places)), (len(rises), len(kinked)))
        cuts = sparse.hstack([sparse.csr_array(rises * factors[:, None]), above], "csr")
        highs = Highs(lp.with_rows(cuts, upper=depths * factors))
        if highs.solve() is not End.OPTIMAL:
            return None
        point, reduced, duals, _ = highs.solution()
        n, weights = len(z), self._weights[found.rows]
        shares = -duals[len(duals) - len(rises) :] * factors
        shares /= scale * np.where(weights > 0, weights, np.inf)
        boxed = np.where(reduced[:n] > 0, lower < -1, upper > 1)
        imbalance = np.abs(reduced[:n][boxed]).max(initial=0) / count
        return Mixture(point[:n] * reach, shares.clip(min=0), imbalance)

    def _pass(self, z: Array, floors: Array | None) -> Tangents:
        """The tangents at z that lie above the floors there, and rays."""
        x = np.append(z[: self._problem.n], self._paid)

        def job(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Tangents]:
            losses, slopes, weights = self._losses(oracle, z, x, chunk, costed)
            response = costed.response
            kept = response.solved & (floors is None or losses > floors[chunk.rows])
            prices = self._prices_at(z)(response.y[kept], chunk.values[kept])
            prices = np.column_stack([prices, np.ones(len(prices))]) * weights[kept, None]
            heights = (losses + slopes @ (self._z - z))[kept]
            found = Tangents(chunk.rows[kept], heights, slopes[kept], prices, ~kept[kept])
            cuts = [] if response.solved.all() else oracle.solver.cuts(x, chunk, response)
            return [found, *(self._ray(cut.v, cut.omega, cut.row) for cut in cuts)]

        return Tangents.joined(self._evaluator.run(job, x))

    def _prices_at(self, z: Array) -> Callable[[Array, Array], Array]:
        return lambda y, omega: self._solved(z[: self._problem.n], y, omega).prices

    def _losses(
        self, oracle: Oracle, z: Array, x: Array, chunk: Chunk, costed: Costed
    ) -> tuple[Array, Array, Array]:
        """Each scenario's part of the Lagrangian, its slopes in z, and the weight of its cost."""
        n, risk = self._problem.n, self._risk
        losses, slopes, weights = costed.cost, costed.gradient[:, :n], np.ones(len(costed.cost))
        if risk:
            losses, weights = risk.loss(losses, z[n]), risk.slope(losses, z[n]) * weights
            slopes = np.column_stack([slopes * weights[:, None], 1 - weights])
        if self._optimum.prices.any() and not len(self._paid):
            paid = self._optimum.prices @ oracle.outputs(x, chunk.values, costed.response)
            losses, slopes = (
                losses + paid[:, 0],
                slopes + np.pad(paid[:, 1:], ((0, 0), (0, len(z) - n))),
            )
        return losses, slopes, weights

    def _ray(self, v: Array, omega: Array, row: int) -> Tangents:
        """Duals can move along a certificate v without end, which adds v·q to the tangent."""
        z, n, multiplier = self._z, self._problem.n, self._problem.form.multiplier
        assert multiplier is not None
        q, slopes = self._shortfall(z[:n], omega)
        y = np.zeros((2, len(v)))
        np.divide(v, multiplier, out=y[1], where=multiplier != 0)
        prices = np.diff(self._prices_at(z)(y, np.tile(omega, (2, 1))), axis=0)
        return Tangents(
            np.array([row]), np.array([v @ q]), np.pad(v @ slopes, (0, len(z) - n))[None],
            np.append(prices, 0)[None], np.ones(1, bool),
        )  # fmt: skip
