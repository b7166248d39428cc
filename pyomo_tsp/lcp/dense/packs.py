"""Linear algebra on a pack of eight scenarios, one in each SIMD lane.

A principal system P_AA u_A = r_A is solved by LU without row exchanges: in `elimination` if P is
sparse or small, and else on the gathered submatrix. Where A holds most indices, the smaller system
on its complement I does the same job: with R = P⁻¹ and r = 0 off A,

    u = R (r - v),    where  R_II v_I = (R r)_I  and  v = 0 off I.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp.dense.elimination import Pattern, find_pattern, reciprocal
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined
from pyomo_tsp.runtime.lanes import (
    WIDTH,
    Lanes,
    fetch,
    gather,
    if_greater,
    load,
    scatter,
    splat,
    store,
)

# The factors of eight scenarios take 64 m² bytes.
MAX_SIZE = 1000
# The inverse is used only if it loses no more digits than this condition number allows.
MAX_CONDITION = 1e4
# Rows of a product that are taken together, to share each load and hide the adder's latency.
BAND = 4

# For each band of rows: the columns that are not zero throughout it, and their entries.
Bands = tuple[Array, Array, Array]


class Matrix(NamedTuple):
    """P, as the kernels want it."""

    # P and its inverse, each with a last row and column of zeros that fill up the shorter lanes.
    padded: Array
    bands: Bands
    inverse_bands: Bands
    symmetric: bool
    # A basis with more indices than this is quicker to solve by its complement.
    most_direct: int
    pattern: Pattern


def prepare(P: Array, symmetric: bool) -> Matrix:
    """P has a positive diagonal."""
    m, sizes = len(P), np.arange(len(P) + 1.0)
    # In multiply-adds, with the gathers counted as what they cost.
    work = (1 if symmetric else 2) * (sizes**3 / 4 + 5 * sizes**2)
    pattern = find_pattern(P, symmetric, (work[m // 2] + 30 * m) / 1.5)
    inverse = np.zeros_like(P) if len(pattern.order) else _safe_inverse(P)
    most_direct = np.count_nonzero(work <= work[::-1] + 2 * m * (m + 3)) - 1 if inverse.any() else m
    padded = np.zeros((2, m + 1, m + 1))
    padded[:, :m, :m] = P, inverse
    return Matrix(padded, _bands(P), _bands(inverse), symmetric, int(most_direct), pattern)


def _safe_inverse(P: Array) -> Array:
    """Zeros if P is near singular, whatever its units."""
    units = np.sqrt(np.outer(P.diagonal(), P.diagonal()))
    try:
        inverse = np.linalg.inv(P / units)
    except np.linalg.LinAlgError:
        return np.zeros_like(P)
    condition = np.linalg.norm(P / units, 1) * np.linalg.norm(inverse, 1)
    return inverse / units if condition < MAX_CONDITION else np.zeros_like(P)


def _bands(matrix: Array) -> Bands:
    m = len(matrix)
    entries = np.vstack([matrix, np.zeros((-m % BAND, m))]).reshape(-1, BAND, m).transpose(0, 2, 1)
    band, columns = np.nonzero(entries.any(axis=2))
    starts = np.searchsorted(band, np.arange(len(entries) + 1))
    return starts.astype(np.uint64), columns.astype(np.uint64), entries[band, columns].ravel()


class Work(NamedTuple):
    """The memory for one pack, with a column for each lane."""

    # Where each lane's scenario begins in a contiguous array of rows.
    pack: Array
    given: Array
    basis: Array
    solution: Array
    spare: Array
    faults: Array
    # Of the principal system. L's rows and U's columns are packed end to end.
    right: Array
    pivots: Array
    lower: Array
    upper: Array
    columns: Array
    starts: Array


def workspace(matrix: Matrix) -> Work:
    """Zeros, each row in one cache line. The shorter lanes are filled up from the extra rows."""
    m, pattern = matrix.padded.shape[1] - 1, matrix.pattern
    upper = 0 if len(pattern.order) else m * (m + 1) // 2
    heights = [rows + BAND for rows in (m, m, m, m, 2, m, m, upper or len(pattern.entries), upper)]
    memory = np.zeros((sum(heights) + 1) * WIDTH)
    skip = -memory.ctypes.data // memory.itemsize % WIDTH
    rows, ends = memory[skip : skip - WIDTH].reshape(-1, WIDTH), list(accumulate(heights))
    vectors = [rows[end - height : end] for height, end in zip(heights, ends)]
    places = np.zeros((2, m + 1, WIDTH), np.uint64)
    return Work._make([np.zeros(WIDTH, np.uint64), *vectors, places[0], places[1]])


@inlined
def read(rows: Array, pack: Array, lanes: Array) -> None:
    for i in range(rows.shape[1]):
        store(lanes, i, fetch(rows, pack, i))


@inlined
def write(rows: Array, pack: Array, lanes: Array) -> None:
    for i in range(rows.shape[1]):
        scatter(rows, pack, i, load(lanes, i))


@inlined
def multiply_band(bands: Bands, band: int, vector: Array, product: Array) -> None:
    starts, columns, entries = bands
    a = b = c = d = splat(0.0)
    for k in range(starts[band], starts[band + 1]):
        value, at = load(vector, columns[k]), k * np.uint64(BAND)
        a += splat(entries[at]) * value
        b += splat(entries[at + np.uint64(1)]) * value
        c += splat(entries[at + np.uint64(2)]) * value
        d += splat(entries[at + np.uint64(3)]) * value
    store(product, band * BAND, a)
    store(product, band * BAND + 1, b)
    store(product, band * BAND + 2, c)
    store(product, band * BAND + 3, d)


@inlined
def multiply(bands: Bands, vector: Array, product: Array) -> None:
    for band in range(len(bands[0]) - 1):
        multiply_band(bands, band, vector, product)


@inlined
def mask(work: Work, m: int) -> None:
    """The solution starts as `given` on the basis, and zero off it."""
    zero = splat(0.0)
    for i in range(m):
        store(work.solution, i, if_greater(load(work.basis, i), zero, load(work.given, i), zero))


@inlined
def solve_gathered(matrix: Matrix, by_complement: bool, work: Work) -> None:
    """Turn the masked solution into P_AA⁻¹ given_A. NaN if a pivot is too small."""
    basis, R, U, spare = work.basis, work.given, work.solution, work.spare
    m, zero = matrix.padded.shape[1] - 1, splat(0.0)
    if by_complement:
        multiply(matrix.inverse_bands, U, spare)
    _solve_principal(matrix, by_complement, spare if by_complement else R, work)
    if by_complement:
        for i in range(m):
            store(spare, i, if_greater(load(basis, i), zero, load(R, i), zero - load(U, i)))
        multiply(matrix.inverse_bands, spare, U)
        for i in range(m):
            store(U, i, if_greater(load(basis, i), zero, load(U, i), zero))


@inlined
def _dot(left: Array, i: int, right: Array, j: int, length: int) -> Lanes:
    # Two running sums hide the latency of the multiply-add.
    even = odd = splat(0.0)
    for k in range(0, length - 1, 2):
        even += load(left, i + k) * load(right, j + k)
        odd += load(left, i + k + 1) * load(right, j + k + 1)
    if length & 1:
        even += load(left, i + length - 1) * load(right, j + length - 1)
    return even + odd


@inlined
def _solve_principal(matrix: Matrix, by_complement: bool, R: Array, work: Work) -> None:
    """The principal system of P on the basis, or that of its inverse on the complement."""
    right, pivots, lower, upper = work.right, work.pivots, work.lower, work.upper
    basis, U, index, starts = work.basis, work.solution, work.columns, work.starts
    padded, m = matrix.padded, len(index) - 1
    size = 0
    for lane in range(WIDTH):
        count = np.uint64(0)
        for i in range(m):
            index[count, lane] = i
            count += np.uint64((basis[i, lane] > 0) != by_complement)
        size = max(size, int(np.int64(count)))
        for a in range(count, np.uint64(m)):
            index[a, lane] = m
    top = np.uint64(by_complement * (m + 1))
    for a in range(size):
        for lane in range(WIDTH):
            starts[a, lane] = (top + index[a, lane]) * np.uint64(m + 1)
            right[a, lane] = R[index[a, lane], lane]

    zero, one = splat(0.0), splat(1.0)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a):
            earlier = b * (b + 1) // 2
            entry = gather(padded, starts, a, index, b)
            if matrix.symmetric:
                entry -= _dot(lower, earlier, upper, row, b)
                store(upper, row + b, entry)
            else:
                above = gather(padded, starts, b, index, a)
                store(upper, row + b, above - _dot(lower, earlier, upper, row, b))
                entry -= _dot(lower, row, upper, earlier, b)
            store(lower, row + b, entry * load(pivots, b))
        diagonal = gather(padded, starts, a, index, a)
        diagonal = if_greater(diagonal, zero, diagonal, one)
        pivot = diagonal - _dot(lower, row, upper, row, a)
        store(pivots, a, reciprocal(pivot, diagonal))
        store(right, a, load(right, a) - _dot(lower, row, right, 0, a))

    for i in range(m):
        store(U, i, zero)
    for a in range(size - 1, -1, -1):
        value = load(right, a) * load(pivots, a)
        store(right, a, value)
        for b in range(a):
            store(right, b, load(right, b) - value * load(upper, a * (a + 1) // 2 + b))
    for a in range(size):
        for lane in range(WIDTH):
            U[index[a, lane], lane] = right[a, lane]
