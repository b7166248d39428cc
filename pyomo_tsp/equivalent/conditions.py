"""The conditions of a problem's chances, as rows in the scaled variables of its equivalent."""

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem.epigraphs import PROBE, degree
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.symbols import rows_using
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.scenarios.source import Table


def objection_to_chances(problem: Problem) -> str:
    """Why a binary for each miss would not make it a MILP."""
    standards, (x, y, _) = problem.standards, problem.symbols
    both = ca.vertcat(x, y)
    for k, weights in enumerate(standards.chance_weights.T):
        slacks = problem.measured[standards.slacks_of(k), 0]
        name = standards.names[np.abs(weights).argmax()]
        if not problem.form.exact or problem.planned or not problem.first.linear.all():
            return (
                f"{name} has a probability, and the rest is not a linear program. "
                f'Use method="search" or "global"'
            )
        if rows_using(slacks, both, 2).any() or not are_smooth(slacks, both).all():
            return (
                f"a condition of the probability in {name} is not linear. Write abs, max or min "
                f"as a list of linear conditions"
            )
        if not standards.steered and rows_using(slacks, y).any():
            return f"the probability in {name} depends on a second stage that is not a Recourse"
        if degree(problem) > 1:
            return (
                f"{name} has a probability, which needs binaries, and HiGHS takes only a linear "
                f'cost with those. Use method="global"'
            )
    return ""


class Conditions:
    def __init__(self, expansion: Expansion) -> None:
        self._expansion, program = expansion, expansion.program
        standards, inputs = (
            program.problem.standards,
            [ca.vertcat(program.z, program.u), program.omega],
        )
        slacks = program.measured[standards.slacks_of(0).start :, 0]
        self._slacks, self._origin = Jacobian(inputs, slacks), np.zeros(inputs[0].numel())
        # The chance that each belongs to, and its largest entry.
        self.chances = np.arange(len(standards.conditions)).repeat(standards.conditions)
        slopes = self._slacks(self._origin, program.table.subsample(PROBE).values)[1]
        peaks = row_peaks(slopes).reshape(-1, len(self.chances)).max(axis=0)
        self.units = np.where(peaks > 0, peaks, 1)

    def whole(self) -> tuple[sparse.csr_array, Array]:
        """rows v >= heights, scenario by scenario."""
        values, rows = self._slacks(self._origin, self._expansion.program.table.values)
        return self._expansion.laid_out(rows, len(self.chances)), -values

    def each_alone(self, scenarios: Array) -> Iterator[LinearProgram]:
        """Each one's program, with its conditions as the last rows, and always in one pattern.

        The last column is what they may be missed by, in `units`. Its bounds hold it at zero.
        """
        values, count = self._expansion.program.table.values[scenarios], len(self.chances)
        part, slacks = (
            self._expansion.on(Table(values, np.ones(len(values)), scenarios)),
            self._slacks,
        )
        constants, entries = slacks.tape(self._origin, values)
        rows, width = np.append(slacks.rows, np.arange(count)), len(self._origin)
        columns = np.append(slacks.columns, [width] * count)
        order, ends = np.lexsort((columns, rows)), np.bincount(rows).cumsum()
        for s, lp in enumerate(part.each_alone()):
            own = np.append(entries[s], self.units) / self.units[rows]
            layout = (
                np.append(lp.rows.data, own[order]),
                np.append(lp.rows.indices, columns[order]),
                np.append(lp.rows.indptr, lp.rows.nnz + ends),
            )
            yield LinearProgram(
                np.append(lp.costs, 0), np.append(lp.lower, 0), np.append(lp.upper, 0),
                sparse.csr_array(layout, (len(lp.row_lower) + count, width + 1)),
                np.append(lp.row_lower, -constants[s] / self.units),
                np.append(lp.row_upper, np.full(count, np.inf)),
                np.append(lp.integer, False), lp.offset,
            )  # fmt: skip
