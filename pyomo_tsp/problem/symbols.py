"""Small tools for CasADi expressions."""

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.variation import Terms
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import watched

# Sums that share their parts can unfold to any length, so they are opened only this far.
MOST_NODES = 1_000_000
# Rows of a Hessian that are dense at one time.
SLAB = 256
# With no more entries than this in an average row, a large Hessian is found symbolically.
SPARSE_ROW = 32


def stack(entries: Sequence[ca.SX]) -> ca.SX:
    """A dense column, which may be empty."""
    return ca.densify(ca.vcat([ca.SX(0, 1), *entries]))


def pick(column: ca.SX, mask: Array) -> ca.SX:
    return column[np.flatnonzero(mask).tolist(), 0] if mask.any() else ca.SX(0, 1)


def as_sparse(matrix: Any) -> ca.DM:
    packed = sparse.csc_matrix(matrix).sorted_indices()
    pattern = ca.Sparsity(*packed.shape, packed.indptr.tolist(), packed.indices.tolist())
    return ca.DM(pattern, packed.data)


def times(matrix: Any, column: ca.SX) -> ca.SX:
    """matrix @ column, without terms for the zeros."""
    return ca.densify(ca.mtimes(as_sparse(matrix), column))


def terms_of(expression: ca.SX) -> ca.SX:
    """The terms of the outermost sum, with their constant factors, as a column."""
    factors, nodes = zip(*watched(weighted_terms(expression, MOST_NODES)))
    return stack(nodes) * ca.DM(factors)


def weighted_terms(expression: ca.SX, most: int) -> Iterator[tuple[float, ca.SX]]:
    pending = [(1.0, expression)]
    while pending:
        factor, node = pending.pop()
        most -= 1
        operation = node.op() if most > 0 else None
        if operation in (ca.OP_ADD, ca.OP_SUB):
            sign = 1 if operation == ca.OP_ADD else -1
            pending += [(factor, node.dep(0)), (sign * factor, node.dep(1))]
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((factor * (2 if operation == ca.OP_TWICE else -1), node.dep(0)))
        elif operation == ca.OP_MUL and node.dep(0).is_constant():
            pending.append((factor * float(node.dep(0)), node.dep(1)))
        elif operation == ca.OP_MUL and node.dep(1).is_constant():
            pending.append((factor * float(node.dep(1)), node.dep(0)))
        else:
            yield factor, node


def varying_supply(terms: Terms, theta: ca.SX, y: ca.SX, height: int | None = None) -> ca.SX:
    """The part of P y that the terms add."""
    places = terms.rows, np.arange(len(terms.rows))
    adding = sparse.csr_array((terms.weights, places), (height or y.numel(), len(terms.rows)))
    return times(adding, theta[terms.factors.tolist(), 0] * y[terms.columns.tolist(), 0])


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


def curvature(column: ca.SX, symbols: ca.SX) -> ca.SX:
    """Each entry's second derivative along a direction, which is a symbol of its own."""
    direction = ca.SX.sym("u", symbols.numel())
    for _ in range(2 if depends(column, symbols) else 0):
        column = ca.densify(ca.jtimes(column, symbols, direction))
    return column if depends(column, direction) else ca.SX.zeros(column.numel())


def constant_hessian(expression: ca.SX, symbols: ca.SX) -> sparse.csr_array | None:
    """The Hessian of a smooth expression, if it depends on no symbol at all."""
    size = symbols.numel()
    direction = ca.SX.sym("u", size)
    product = ca.densify(ca.jtimes(ca.gradient(expression, symbols), symbols, direction))
    if len(ca.symvar(ca.vertcat(product, direction))) > size:
        return None
    curved = symbols_used(product, direction)
    if not (count := int(curved.sum())):
        return sparse.csr_array((size, size))
    direction, product = pick(direction, curved), pick(product, curved)
    if count > SLAB and ca.jacobian_sparsity(product, direction).nnz() <= SPARSE_ROW * count:
        inner = sparse.coo_array(
            ca.evalf(ca.jacobian(product, direction, {"symmetric": True})).sparse()
        )
        inner.eliminate_zeros()
    else:
        tape = Tape([direction], [product])
        slabs = (np.eye(min(SLAB, count - first), count, first) for first in range(0, count, SLAB))
        inner = sparse.vstack([sparse.csr_array(tape(slab)[0]) for slab in slabs], format="coo")
    places = np.flatnonzero(curved)
    return sparse.csr_array((inner.data, (places[inner.row], places[inner.col])), (size, size))
