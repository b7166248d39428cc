"""The price of each second-stage constraint in each scenario, and what can be said of it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tsp.analysis.activity import INTEGERS_HELD
from pyomo_tsp.analysis.balance import Balance, Optimum
from pyomo_tsp.errors import DomainError, LimitError, ModelError
from pyomo_tsp.lcp import SOLVED
from pyomo_tsp.oracle.evaluator import Evaluator, Job
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.reading.as_written import AsWritten
from pyomo_tsp.reading.legend import Legend
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import MAX_VALUES_IN_MEMORY
from pyomo_tsp.scenarios.source import Chunk, Source

# A price is not unique if moving the bounds by the first share of their rows' terms, which is well
# above the kernels' tolerances, moves it by the second share, which no curvature would.
NUDGE, JUMP = 1e-7, 1e-3
NOT_CHOSEN = "Each is a dual of its own scenario, and a capacity may not pay for itself at them."


class Prices:
    """Nothing is computed until it is asked for. `optimum` is None unless x is a convex one."""

    def __init__(
        self, written: AsWritten | None, oracle: Oracle, source: Source, x: Array,
        risk: CVaR | None, costs: Array | None, optimum: Optimum | None,
    ) -> None:  # fmt: skip
        """With a `risk`, it needs the `costs` by scenario."""
        self._written, self._oracle, self._source, self._x = written, oracle, source, x
        self._risk, self._costs, self._optimum = risk, costs, optimum
        self.names = written.constraints if written else []

    @property
    def fit_in_memory(self) -> bool:
        return self._source.count * (len(self.names) + len(self._x)) <= MAX_VALUES_IN_MEMORY

    def columns(self, constraints: list[Any], legend: Legend) -> list[int]:
        """Their places in `names`, or -1 for one that was not in force."""
        in_force = list(map(legend.was_in_force, constraints))
        if constraints and not any(in_force):
            raise ModelError(f"{constraints[0].name} was not active in this run, and has no price.")
        columns = [
            self._places.get(c.name, -1) if on else -1 for c, on in zip(constraints, in_force)
        ]
        if constraints and max(columns) < 0:
            raise ModelError(
                f"{constraints[0].name} has no price, since it limits no second stage that "
                f"optimises. A Constraint of a Follower or of a classical Recourse has one."
            )
        return columns

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    def of(self, columns: list[int]) -> Array:
        """NaN for a column of -1, and where a scenario has no second stage."""
        if not columns:
            return np.zeros((self._source.count, 0))
        return np.where(np.array(columns) < 0, np.nan, self._all[:, columns]) + 0.0

    def listed(self, rows: Array) -> Array | None:
        """All of them in these scenarios, or None where a scenario's own duals serve."""
        own = not (self.names and self.fit_in_memory and (self._optimum or self._risk))
        return None if own else self._all[rows]

    def note(self, columns: list[int]) -> str:
        """What limits these prices, or ""."""
        problem, columns = self._oracle.problem, [k for k in columns if k >= 0]
        if not columns or (self._has_equivalents_duals and not problem.first.integer.any()):
            return ""
        if problem.integer_recourse or problem.nonlinear or self._oracle.is_held:
            held = f"{INTEGERS_HELD} " if problem.integer_recourse else ""
            return f"{held}Where prices are not unique, these are one of several. {NOT_CHOSEN}"
        if not (count := int(self._ambiguous(columns).sum())):
            return ""
        return (
            f"In {count:,} of {self._source.count:,} scenarios the prices are not unique, and "
            f"these are one of several. {NOT_CHOSEN}"
        )

    @property
    def _has_equivalents_duals(self) -> bool:
        return self._are_held_duals or self._balanced is not None

    @property
    def _are_held_duals(self) -> bool:
        return self._oracle.is_held and bool(self._optimum and self._optimum.from_equivalent)

    @cached_property
    def _all(self) -> Array:
        if not self.fit_in_memory:
            raise LimitError(
                f"The prices of {self._source.count:,} scenarios take more than "
                f"{MAX_VALUES_IN_MEMORY:,} values. Call evaluate with fewer scenarios."
            )
        classical = self._oracle.problem.classical
        if (found := self._balanced) is not None:
            prices, weights = found[:, :-1], found[:, -1:]
            if classical or not self._risk:
                return prices
            # A Follower's prices are those of its own objective, which no measure weights.
            return np.divide(prices, weights, out=self._own(), where=weights > 0)
        prices, weights = self._own(), self._source.probabilities
        if self._risk and classical and not self._oracle.is_held and np.isfinite(prices).all():
            assert self._costs is not None
            envelope = self._risk.envelope(self._costs, weights)
            prices *= np.divide(envelope, weights, out=np.ones(len(weights)), where=weights > 0)[
                :, None
            ]
        return prices

    @cached_property
    def _balanced(self) -> Array | None:
        risk, steered = self._risk, self._oracle.problem.standards.steered
        if not (self._optimum and self._written) or self._are_held_duals:
            return None
        if risk and steered and self._optimum.prices.any():
            # A Recourse cannot be made to pay the standards' prices outside a CVaR of its cost.
            return None
        weights, costs = self._source.probabilities, self._costs
        level = risk.level(costs, weights) if risk and costs is not None else 0.0
        with suppress(Unbounded, DomainError), single_blas_thread():
            given = self._written, self._oracle, self._source, self._x
            return Balance(*given, risk, level, self._optimum).prices()
        return None

    def _own(self) -> Array:
        """As each scenario's solver gives them."""
        solved = self._solver()

        def job(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Array]:
            prices = solved(x, costed.response.y, chunk.values).prices
            return [np.where(costed.response.solved[:, None], prices, np.nan)]

        return self._gathered(job)

    def _ambiguous(self, columns: list[int]) -> Array:
        """The scenarios in which these prices jump when their bounds move either way."""
        assert self._written
        solved, stage = self._solver(), self._oracle.problem.stage
        direction = np.random.default_rng(0).uniform(1, 2, stage.size)
        direction *= NUDGE * self._written.coordinates_of(columns)
        sizes = abs(stage.coefficients)

        def job(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Array]:
            response, lcp = costed.response, oracle.solver.linearised(x, chunk.values)
            terms = np.abs(response.q) + np.abs(response.y) @ sizes.T
            terms = np.where(terms > 0, terms, typical(terms[:, direction > 0].ravel()))
            own = solved(x, response.y, chunk.values).prices[:, columns]
            jumps = np.zeros(len(own), bool)
            for sign in (1, -1):
                moved = lcp.solve(response.q + sign * direction * terms, response.active)
                other = solved(x, moved.y, chunk.values).prices[:, columns]
                largest = np.maximum(np.abs(own), np.abs(other))
                margins = JUMP * (largest + JUMP * largest.max(initial=0))
                jumps |= (moved.status != SOLVED) | (np.abs(other - own) > margins).any(axis=1)
            return [jumps & response.solved]

        return self._gathered(job)

    def _solver(self) -> Callable[[Array, Array, Array], Any]:
        assert self._written
        return self._written.solved()

    def _gathered(self, job: Job) -> Array:
        evaluator = Evaluator(self._oracle, self._source, Clock(), once=True)
        with single_blas_thread():
            return np.concatenate(evaluator.run(job, self._x, slopes=False))
