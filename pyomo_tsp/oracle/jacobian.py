"""Expressions with their sparse Jacobian."""

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array


class Jacobian:
    """In the first of the inputs. `rows` and `columns` say where its nonzeros lie."""

    def __init__(self, inputs: list[ca.SX], column: ca.SX) -> None:
        slopes = ca.jacobian(column, inputs[0])
        self.tape, self.shape = Tape(inputs, [ca.densify(column), slopes]), slopes.shape
        self.rows, self.columns = (np.array(each, int) for each in slopes.sparsity().get_triplet())

    def __call__(self, *inputs: Array) -> tuple[Array, sparse.csr_array]:
        """Where inputs have a row for each scenario, the scenarios come one below the other."""
        values, entries = self.tape(*inputs)
        rows = self.rows + self.shape[0] * np.arange(len(values))[:, None]
        places = rows.ravel(), np.tile(self.columns, len(values))
        return values.ravel(), sparse.csr_array(
            (entries.ravel(), places), (values.size, self.shape[1])
        )
