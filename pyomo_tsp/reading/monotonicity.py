"""Order and scale the rows of a mixed LCP so that its matrix is semidefinite, if that can be done.

A KKT system hides its symmetry if its equations come in any order, with any sign or factor.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from pyomo_tsp.lcp.sparse.structure import SAME, entries_at, is_semidefinite, mirrored, rows_of
from pyomo_tsp.runtime.arrays import Array

# Signatures are compared to this many digits.
DIGITS = 9


def match_equations(M: sparse.csr_array, loose: Array) -> Array:
    """For each column, the row that mirrors it. Those that are not `loose` match already.

    A row can mirror only a column that meets the same matched coordinates, in proportion. Each
    match tells more apart. Where nothing does, the candidates are taken in the model's own order.
    """
    rng, order, loose = np.random.default_rng(0), np.arange(M.shape[0]), loose.copy()
    marks = rng.uniform(1, 2, (M.shape[0], 3))
    sides = [M, sparse.csr_array(M.T)]
    patterns = [sparse.csr_array((np.ones(M.nnz), S.indices, S.indptr), M.shape) for S in sides]
    # The marks of matched coordinates as rows see them, and as columns do with each row's scale.
    skew = ~loose & (M.diagonal() == 0)
    seen = [marks * np.c_[~loose, skew, skew] for _ in sides]
    rows, columns = np.flatnonzero(loose), np.flatnonzero(loose)
    while len(rows):
        coarse, fine, sums = [], [], []
        for S, pattern, known, members in zip(sides, patterns, seen, (rows, columns)):
            sums.append((S @ known[:, 1:])[members])
            coarse.append(np.c_[(pattern @ known[:, 0])[members], np.diff(S.indptr)[members]])
            one, other = sums[-1].T
            ratio = np.divide(one, other, out=np.zeros(len(members)), where=other != 0)
            fine.append(np.c_[coarse[-1], ratio, (abs(S) @ np.ones(len(order)))[members]])
        for keys in (coarse, [each[:, :3] for each in fine], fine):
            labels = np.unique(np.vstack(keys).round(DIGITS), axis=0, return_inverse=True)[1]
            of_row, of_column = labels.reshape(2, -1)
            counts = [np.bincount(each, minlength=labels.size) for each in (of_row, of_column)]
            if len(sure := np.flatnonzero((counts[0] == 1) & (counts[1] == 1))):
                break
            if keys is coarse and (counts[0] != counts[1]).any():
                return order
            if (counts[0] == counts[1]).all():
                ties = of_row, of_column
        else:
            of_row, of_column = ties
            sure = of_row[[np.argmax(coarse[0][:, 0] > 0)]]
        i, j = (_first_of(sure, each) for each in (of_row, of_column))
        order[columns[j]] = rows[i]
        mine, theirs = sums[0][i, 0], sums[1][j, 0]
        scale = np.divide(-theirs, mine, out=np.zeros(len(i)), where=mine != 0)
        scale *= entries_at(M, rows[i], columns[j]) == 0
        seen[0][columns[j]] = marks[columns[j]] * np.c_[np.ones(len(i)), scale != 0, scale != 0]
        seen[1][rows[i]] = marks[columns[j]] * np.c_[np.ones(len(i)), scale, scale]
        rows, columns = np.delete(rows, i), np.delete(columns, j)
    return order


def _first_of(wanted: Array, labels: Array) -> Array:
    values, first = np.unique(labels, return_index=True)
    return first[np.searchsorted(values, wanted)]


def monotone_scaling(M: sparse.csr_array, free: Array) -> tuple[sparse.csr_array, Array] | None:
    """(D M, d) with D M semidefinite, where d is positive but for the `free` rows."""
    rows = rows_of(M)
    for factors in row_factors(M, free):
        scaled = sparse.csr_array((M.data * factors[rows], M.indices, M.indptr), M.shape)
        if (factors[~free] > 0).all() and np.isfinite(factors).all() and is_semidefinite(scaled):
            mirror = mirrored(scaled)
            rounded = np.abs(np.abs(scaled.data) - np.abs(mirror)) <= SAME * np.abs(mirror)
            means = np.copysign((np.abs(scaled.data) + np.abs(mirror)) / 2, scaled.data)
            scaled.data = np.where(rounded, means, scaled.data)
            return scaled, factors
    return None


def row_factors(M: sparse.csr_array, free: Array) -> list[Array]:
    """Signs alone, and then factors that give mirrored entries one size, along a spanning tree."""
    signs = np.where(free, np.sign(M.diagonal()), 1.0)
    m, rows, mirror, flat = len(signs), rows_of(M), mirrored(M), M.diagonal() == 0
    edges = (mirror != 0) & (rows < M.indices)
    # An entry beside a zero on the diagonal must be skew, so such edges come first. A root joins
    # the trees, at a row whose sign is known if there is one.
    weights = np.append(np.where(flat[rows] | flat[M.indices], 1, 2)[edges], np.where(signs, 3, 4))
    ends = np.append(rows[edges], np.arange(m)), np.append(M.indices[edges], np.full(m, m))
    graph = sparse.csr_matrix((weights, ends), (m + 1, m + 1))
    order, parents = breadth_first_order(minimum_spanning_tree(graph), m, directed=False)
    children = order[1:][parents[order[1:]] != m]
    above = parents[children]
    ratios = -entries_at(M, above, children) / entries_at(M, children, above)
    factors, known = np.where(signs, signs, 1.0).tolist(), signs.tolist()
    for child, parent, ratio in zip(children.tolist(), above.tolist(), ratios.tolist()):
        factor = factors[parent] * ratio
        factors[child] = abs(factor) * known[child] or factor
    return [np.sign(factors), np.array(factors)]
