"""The coordinates y of a sparse second stage, and their rows as matrices."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.variation import Terms
from pyomo_tsp.problem.symbols import stack, times, varying_supply
from pyomo_tsp.reading.coefficients import split, transformed
from pyomo_tsp.reading.terms import Affine, Unknowns, column


class Linear(NamedTuple):
    """The rows are (base + terms) y - q, and the analyst's variables are v."""

    base: sparse.csr_array
    terms: Terms
    q: ca.SX
    y: ca.SX
    v: ca.SX


@dataclass
class Coordinates:
    names: list[str] = field(default_factory=list)
    # Each one's row, in the analyst's variables.
    functions: list[Affine] = field(default_factory=list)
    free: list[bool] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)
    primal: list[bool] = field(default_factory=list)
    # Each of the analyst's variables, in the coordinates.
    variables: dict[int, Affine] = field(default_factory=dict)

    def add(self, name: str, function: Affine, owner: str, free: bool, primal: bool = False) -> int:
        self.names.append(name)
        self.functions.append(function)
        self.free.append(free)
        self.owners.append(owner)
        self.primal.append(primal)
        return len(self.names) - 1

    def labels(self) -> dict[str, Any]:
        """The fields that every SecondStage has."""
        flags = {"free": np.array(self.free), "primal": np.array(self.primal)}
        return {"names": self.names, "owners": self.owners, **flags}

    def linear(self, unknowns: Unknowns) -> Linear:
        m, count = len(self.names), len(unknowns.names)
        variables = [self.variables.get(j) or Affine({}) for j in range(count)]
        to_v = split([each.coefficients for each in variables], m)[0]
        functions, in_v = split([each.coefficients for each in self.functions], count)
        y, offsets = ca.SX.sym("y", m), column([each.rest for each in variables])
        rests = column([each.rest for each in self.functions]) + times(functions, offsets)
        if len(in_v.rows):
            rests += varying_supply(in_v, stack(unknowns.factors.expressions), offsets, m)
        terms = transformed(in_v, sparse.eye_array(m), to_v)
        return Linear(functions @ to_v, terms, ca.densify(-rests), y, times(to_v, y) + offsets)


def typical_matrix(base: sparse.csr_array, terms: Terms, unknowns: Unknowns) -> sparse.csr_array:
    matrix = sparse.csr_array(
        base + terms.matrix(np.array(unknowns.factors.typical), base.shape[0])
    )
    matrix.eliminate_zeros()
    return matrix.sorted_indices()
