"""Find the linear form through which each block of the second stage sees the plan."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.probe import FEWEST, Probe
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.arrays import Array

# Coefficients that agree to this share are equal but for rounding.
SAME = 1e-11


class Forms(NamedTuple):
    """The cost is linear in x, plus a function of each entry of u = matrix @ x."""

    # The first entry of a row is one. An empty row is for the blocks that see no plan.
    matrix: sparse.csr_array
    # The row for each coordinate of the second stage. A row with none is for a square in the cost.
    groups: Array
    # The cost at y = 0, and the multiple of each u² / 2 in it.
    own: ca.SX
    bends: ca.SX


def is_separable(problem: Problem) -> bool:
    return find_forms(problem) is not None


def find_forms(problem: Problem) -> Forms | None:
    (x, y, _), linear = problem.symbols, problem.first.linear.all()
    if problem.decisions.sum() < 2 or problem.side_names or problem.planned or not linear:
        return None
    slope, probe = ca.densify(ca.gradient(problem.cost, y)), Probe(problem.symbols)
    blocks = joined_blocks(problem, slope)
    seen = ca.jacobian(ca.vertcat(problem.shortfall, slope), x)
    if not seen.nnz() or (of_block := _forms_of(seen, np.tile(blocks, 2), probe)) is None:
        return None
    form = line_form(problem)
    if not (form.exact and form.own.is_zero()):
        return None
    _, firsts, groups = np.unique(_twins(of_block), return_index=True, return_inverse=True)
    own = ca.substitute(problem.cost, y, ca.SX.zeros(problem.m))
    squares = _squares(ca.hessian(own, x)[0], of_block[firsts], probe)
    return squares and Forms(squares[0], groups[blocks], own, squares[1])


def joined_blocks(problem: Problem, slope: ca.SX) -> Array:
    """The blocks of P, with those made one whose variables the cost multiplies."""
    blocks, count = problem.stage.blocks, problem.stage.blocks.max() + 1
    pairs = blocks[np.array(ca.jacobian_sparsity(slope, problem.symbols[1]).get_triplet(), int)]
    graph = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1][blocks])


def _samples(matrix: ca.SX, probe: Probe) -> list[sparse.csr_array]:
    """At random values of the symbols. Empty if it exists at too few of them."""
    places = tuple(np.array(matrix.sparsity().get_triplet(), int))
    usable = [each for each in probe(matrix) if np.isfinite(each).all()][:FEWEST]
    found = [sparse.csr_array((each, places), matrix.shape) for each in usable]
    return found if len(found) == FEWEST else []


def _agree(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    return bool(((abs(one - other) - SAME * abs(one)).data <= 0).all())


def _forms_of(seen: ca.SX, blocks: Array, probe: Probe) -> sparse.csr_array | None:
    """For each block, the row that all its rows of `seen` are multiples of in every scenario."""
    if not (samples := _samples(seen, probe)):
        return None
    rows = sparse.vstack(samples, format="csr")
    rows.eliminate_zeros()
    rows.sort_indices()
    filled = np.flatnonzero(np.diff(rows.indptr))
    rows, owners = rows[filled], blocks[filled % len(blocks)]
    rows.data /= rows.data[rows.indptr[:-1]].repeat(np.diff(rows.indptr))
    places = np.unique(owners, return_index=True)
    shape = blocks.max() + 1, len(filled)
    forms = sparse.csr_array((np.ones(len(places[0])), places), shape) @ rows
    return forms.sorted_indices() if len(filled) and _agree(forms[owners], rows) else None


def _twins(forms: sparse.csr_array) -> Array:
    """For each row, the first that equals it."""
    twins, known = np.arange(forms.shape[0]), dict[bytes, list[tuple[int, Array]]]()
    for k, (begin, end) in enumerate(zip(forms.indptr, forms.indptr[1:])):
        alike, own = known.setdefault(forms.indices[begin:end].tobytes(), []), forms.data[begin:end]
        twins[k] = next((j for j, a in alike if (abs(a - own) <= SAME * abs(a)).all()), k)
        alike += [(k, own)] if twins[k] == k else []
    return twins


def _squares(
    hessian: ca.SX, forms: sparse.csr_array, probe: Probe
) -> tuple[sparse.csr_array, ca.SX] | None:
    """The Hessian as a sum of squares of the forms, and of single variables that are added to them.

    A form's multiple is read from a pair of variables that no other form has.
    """
    bends = ca.SX.zeros(forms.shape[0])
    if not hessian.nnz():
        return forms, bends
    used = sparse.csr_array(forms != 0) * 1.0
    sharing, diagonal = (used.T @ used).tocsr(), ca.densify(ca.diag(hessian))
    for k, (begin, end) in enumerate(zip(forms.indptr, forms.indptr[1:])):
        columns, a = forms.indices[begin:end].tolist(), forms.data[begin:end]
        if len(pairs := np.argwhere(np.triu(sharing[columns][:, columns].toarray() == 1, 1))):
            i, j = pairs[0]
            bends[k] = hessian[columns[i], columns[j]] / (a[i] * a[j])
            diagonal[columns] -= bends[k] * ca.DM(a * a)
    if not (samples := _samples(ca.diagcat(hessian, ca.diag(bends)), probe)):
        return None
    n, alone = hessian.shape[0], np.zeros(hessian.shape[0], bool)
    for sample in samples:
        whole, fitted = sample[:n, :n], forms.T @ sample[n:, n:] @ forms
        rows, columns = (abs(whole - fitted) > SAME * abs(whole)).nonzero()
        if (rows != columns).any():
            return None
        alone[rows] = True
    added = sparse.eye_array(n, format="csr")[np.flatnonzero(alone)]
    bends = ca.vertcat(bends, *(diagonal[j] for j in np.flatnonzero(alone).tolist()))
    return sparse.vstack([forms, added], format="csr"), bends
