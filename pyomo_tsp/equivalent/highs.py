"""The deterministic equivalent of a linear or mixed-integer program, by HiGHS."""

from typing import Any

from pyomo_tsp.equivalent.matrices import Matrices
from pyomo_tsp.runtime.highs import Highs


def loaded(matrices: Matrices, **options: Any) -> Highs:
    solver = Highs(matrices.costs, matrices.lower, matrices.upper, **options)
    solver.add_rows(matrices.rows, matrices.row_lower, matrices.row_upper)
    solver.set_whole(matrices.integer)
    return solver
