"""The value of each standard at a plan, as the analyst wrote it."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.standards import Standards
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.tolerances import SIDE_FEASIBILITY

# A second-stage value that should be zero may be off by the rounding of this share of a usual one.
NOISY_SHARE = 1e-3


@dataclass
class Gauged:
    """Each array has a row for each scenario. The measures leave out those that have no cost."""

    standards: Standards
    probabilities: Array
    costs: Array
    # Of each standard's averaged part and each tail's quantity, and the size of their terms.
    quantities: Array
    terms: Array
    # Whether each chance's conditions are met.
    met: Array

    @cached_property
    def weights(self) -> Array:
        weights = self.probabilities * np.isfinite(self.costs)
        return weights / (weights.sum() or np.nan)

    @cached_property
    def levels(self) -> Array:
        """The best one for each tail."""
        found, count = [], len(self.standards.names)
        for tail, values in zip(self.standards.tails, self.quantities[:, count:].T):
            if tail.alpha == 1 or not self.weights.sum() > 0:
                found.append(values[self.weights > 0].max(initial=-np.inf))
            else:
                found.append(CVaR(tail.alpha).level(values, self.weights))
        return np.array(found)

    @cached_property
    def tail_losses(self) -> Array:
        """Their means are the CVaRs."""
        inner = self.quantities[:, len(self.standards.names) :]
        shares = np.array([1 - tail.alpha or np.inf for tail in self.standards.tails])
        return self.levels + (inner - self.levels).clip(0) / shares

    @cached_property
    def losses(self) -> Array:
        """Their means are the standards' values."""
        standards = self.standards
        plain, tails = self.quantities[:, : len(standards.names)], self.tail_losses
        return plain + tails @ standards.tail_weights.T + self.met @ standards.chance_weights.T

    @cached_property
    def values(self) -> Array:
        return self.weights @ self.losses

    @cached_property
    def sizes(self) -> Array:
        """Of the terms of each standard."""
        standards = self.standards
        plain, inner = np.split(self.weights @ self.terms, [len(standards.names)])
        tails = np.abs(standards.tail_weights) @ (inner + np.abs(self.levels))
        return plain + tails + np.abs(standards.chance_weights).sum(axis=1) * NOISY_SHARE

    @property
    def units(self) -> Array:
        """A positive size for each row of the standards."""
        standards = self.standards
        sizes = np.abs(standards.sides) @ np.nan_to_num(self.sizes, posinf=0)
        units = np.maximum(sizes, np.abs(standards.limits))
        return np.where(units > 0, units, 1)

    @property
    def holds(self) -> Array:
        slack, standards = SIDE_FEASIBILITY * self.sizes, self.standards
        return (self.values >= standards.lower - slack) & (self.values <= standards.upper + slack)

    def at_best(self, z: Array) -> Array:
        """With the best value of each hidden variable that the second stage does not see."""
        z, standards = z.copy(), self.standards
        for tail, level in zip(standards.tails, self.levels):
            z[tail.level] = z[tail.level] if tail.in_recourse else level
        if standards.ceiling is not None:
            z[standards.ceiling] += self.values[-1]
        return np.where(np.isfinite(z), z, 0)


class Gauge:
    """It holds a tape alone, so that it can be sent to a worker."""

    def __init__(self, problem: Problem) -> None:
        (x, y, omega), measured, floor = problem.symbols, problem.measured, ca.SX.sym("floor")
        sizes = ca.vertcat(ca.fabs(x), ca.fabs(y) + floor)
        slopes = ca.fabs(ca.jacobian(measured, ca.vertcat(x, y)))
        terms = ca.densify(ca.mtimes(slopes, sizes) + ca.fabs(measured))
        self._tape = Tape([x, y, omega, floor], [measured, terms])

    def __call__(self, evaluator: Evaluator, z: Array) -> tuple[Array, Gauged]:
        """z with its hidden variables at their best, and what is measured there."""
        problem, found = evaluator.oracle.problem, self._once(evaluator, z)
        if ((best := found.at_best(z)) != z)[problem.in_cost].any():
            found = self._once(evaluator, best)
        return best, found

    def _once(self, evaluator: Evaluator, z: Array) -> Gauged:
        parts = map(np.concatenate, zip(*evaluator.run(self._job, z, slopes=False)))
        return Gauged(evaluator.oracle.problem.standards, evaluator.source.probabilities, *parts)

    def _job(
        self, oracle: Oracle, z: Array, chunk: Chunk, costed: Costed
    ) -> list[tuple[Array, ...]]:
        standards, y = oracle.problem.standards, costed.response.y
        floor = np.array([NOISY_SHARE * typical(y[0]) if y[0].any() else 0.0])
        counted = (costed.response.solved & (chunk.weights > 0))[:, None]
        values, terms = (np.where(counted, a, 0) for a in self._tape(z, y, chunk.values, floor))
        terms[~np.isfinite(terms)] = 0
        holds = values >= -SIDE_FEASIBILITY * terms
        met = [
            holds[:, standards.slacks_of(k)].all(axis=1) for k in range(len(standards.conditions))
        ]
        own = slice(len(standards.names) + len(standards.tails))
        return [(costed.costs, values[:, own], terms[:, own], np.reshape(met, (-1, len(y))).T)]
