"""Small tools for CasADi expressions."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array


def stack(entries: Sequence[ca.SX]) -> ca.SX:
    """A dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


def pick(column: ca.SX, mask: Array) -> ca.SX:
    return column[np.flatnonzero(mask).tolist(), 0] if mask.any() else ca.SX(0, 1)


def as_sparse(matrix: Array) -> ca.DM:
    packed = sparse.csc_matrix(matrix)
    pattern = ca.Sparsity(*packed.shape, packed.indptr.tolist(), packed.indices.tolist())
    return ca.DM(pattern, packed.data)


def times(matrix: Array, column: ca.SX) -> ca.SX:
    """matrix @ column, without terms for the zeros."""
    return ca.densify(ca.mtimes(as_sparse(matrix), column))


def depends(expression: ca.SX, symbols: ca.SX) -> bool:
    return bool(expression.numel() and symbols.numel() and ca.depends_on(expression, symbols))


def rows_using(expression: ca.SX, symbols: ca.SX, order: int = 1) -> Array:
    """Which entries depend on the symbols at all (order 1), or nonlinearly (order 2)."""
    if not (expression.numel() and symbols.numel()):
        return np.zeros(expression.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, order, True), bool)


def symbols_used(expression: ca.SX, symbols: ca.SX) -> Array:
    if not (expression.numel() and symbols.numel()):
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), bool)


def constant_hessian(expression: ca.SX, symbols: ca.SX) -> Array | None:
    """The Hessian of a smooth expression, if it depends on no symbol at all."""
    size = symbols.numel()
    direction = ca.SX.sym("u", size)
    product = ca.densify(ca.jtimes(ca.gradient(expression, symbols), symbols, direction))
    if len(ca.symvar(ca.vertcat(product, direction))) > size:
        return None
    return Tape([direction], [product])(np.eye(size))[0]
