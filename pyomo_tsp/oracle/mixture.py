"""Passes whose second stages can be found again, and mixed."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.sums import Sums, sum_up
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.scenarios.source import Chunk, Table


@dataclass
class Pass:
    """A second stage that is not unique is the same again only from the same basis."""

    sums: Sums
    # A row of packed bits for each scenario, in parts.
    bases: list[Array]

    def __add__(self, other: "Pass") -> "Pass":
        return Pass(self.sums + other.sums, self.bases + other.bases)


def with_bases(oracle: Oracle, z: Array, chunk: Chunk, costed: Costed) -> Pass:
    return Pass(sum_up(oracle, z, chunk, costed), [np.packbits(costed.response.active, axis=1)])


def mixed(
    oracle: Oracle, table: Table, clock: Clock, parts: list[tuple[float, Array, Array | None]],
    priced_at: Array,
) -> Policy:  # fmt: skip
    """The weighted sum of the second stages at several plans, from their bases if those are known.

    Its multipliers are those at the plan `priced_at`.
    """
    visit = partial(_mix, parts, priced_at, table.rows)
    y = Evaluator(oracle, table, clock, once=True).visit(visit)
    return Policy(table.rows, np.concatenate(y))


def _mix(
    parts: list[tuple[float, Array, Array | None]], priced_at: Array, rows: Array, oracle: Oracle,
    chunk: Chunk, guess: Array | None,
) -> tuple[list[Array], None]:  # fmt: skip
    problem, own = oracle.problem, np.searchsorted(rows, chunk.rows)
    y = np.zeros((len(own), problem.m))
    for weight, z, bases in parts:
        if bases is not None:
            guess = np.unpackbits(bases[own], axis=1, count=problem.m).view(bool)
        response = oracle.solver.respond(z, chunk, guess)
        y += weight * np.where(response.solved[:, None], response.y, np.nan)
    duals = ~problem.stage.primal
    y[:, duals] = oracle.solver.respond(priced_at, chunk, guess).y[:, duals]
    return [y], None
