"""The fast path: block principal pivoting on eight scenarios at a time.

Given a guess A of the set {i : y_i > 0}, solve P_AA y_A = q_A, and move every index that has the
wrong sign into or out of A. The guess comes from the last solve, or from a few Gauss-Seidel sweeps.
No step depends on the units of a row or a column. A scenario that has not passed the residual check
after a few rounds is left to the slower methods in `basis` and `lemke`.
"""

from typing import Any

import numpy as np

from pyomo_tsp.lcp.basis import SOLVED
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined, kernel
from pyomo_tsp.runtime.lanes import WIDTH, gather, if_greater, load, magnitude, splat, store

# The factors of eight scenarios take 64 m² bytes.
MAX_SIZE = 1000
ROUNDS = 12
# Relative to the terms of the row, |q_i| + Σ|P_ij| y_j.
TOLERANCE = 1e-12
# A pivot this much smaller than its diagonal entry is rounding error left of a zero.
SMALL_PIVOT = 1e-11

Csr = tuple[Array, Array, Array]


@kernel
def pivot_in_packs(
    padded: Array, csr: Csr, symmetric: bool, sweeps: int,
    q: Array, active: Array, y: Array, status: Array,
) -> None:  # fmt: skip
    """Solve each row of q, starting from `active` or, if `sweeps` > 0, from nothing.

    `padded` is P with a last row and column of zeros, which fill up the shorter lanes.
    """
    m = q.shape[1]
    work = _workspace(m)
    Q, Y, guess = work[0], work[1], work[2]
    wrong = _aligned(1)
    pack = np.empty(WIDTH, np.uint64)
    pending = np.arange(len(q))
    for attempt in range(ROUNDS):
        left = 0
        for first in range(0, len(pending), WIDTH):
            count = min(WIDTH, len(pending) - first)
            for lane in range(WIDTH):
                pack[lane] = pending[first + min(lane, count - 1)]
            _read(q, pack, Q)
            if sweeps and attempt == 0:
                _gauss_seidel(padded, csr, sweeps, Q, guess)
            else:
                _read(active, pack, guess)
            _solve_on_guess(padded, symmetric, work)
            _check_and_update(csr, Q, Y, guess, wrong)
            for lane in range(count):
                s = pack[lane]
                for i in range(m):
                    y[s, i] = Y[i, lane]
                    active[s, i] = guess[i, lane] > 0
                if wrong[0, lane] == 0:
                    status[s] = SOLVED
                else:
                    pending[left] = s
                    left += 1
        pending = pending[:left]


@kernel
def solve_in_packs(padded: Array, active: Array, right: Array, solution: Array) -> None:
    """Solve P_AA u_A = right_A for each row. NaN marks a row that needs row exchanges."""
    m = right.shape[1]
    work = _workspace(m)
    pack = np.empty(WIDTH, np.uint64)
    for first in range(0, len(right), WIDTH):
        for lane in range(WIDTH):
            pack[lane] = min(first + lane, len(right) - 1)
        _read(right, pack, work[0])
        _read(active, pack, work[2])
        _solve_on_guess(padded, False, work)
        unknowns = work[1]
        for lane in range(WIDTH):
            for i in range(m):
                solution[pack[lane], i] = unknowns[i, lane]


@kernel
def _aligned(rows: int) -> Array:
    """Zeros of shape (rows, WIDTH), each row in one cache line."""
    memory = np.zeros((rows + 1) * WIDTH)
    skip = (WIDTH - np.int64(memory.ctypes.data) // 8 % WIDTH) % WIDTH
    return memory[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def _workspace(m: int) -> tuple[Array, ...]:
    """Right side, solution, guess, packed right side, pivots, L, U, and two tables of indices."""
    triangle = m * (m + 1) // 2
    return (
        _aligned(m + 1), _aligned(m + 1), _aligned(m), _aligned(m), _aligned(m),
        _aligned(triangle), _aligned(triangle),
        np.zeros((m + 1, WIDTH), np.uint64), np.zeros((m + 1, WIDTH), np.uint64),
    )  # fmt: skip


@inlined
def _read(rows: Array, pack: Array, lanes: Array) -> None:
    for i in range(rows.shape[1]):
        for lane in range(WIDTH):
            lanes[i, lane] = rows[pack[lane], i]


@inlined
def _dot(left: Array, i: int, right: Array, j: int, length: int) -> Any:
    # Two running sums hide the latency of the multiply-add.
    even = odd = splat(0.0)
    for k in range(0, length - 1, 2):
        even += load(left, i + k) * load(right, j + k)
        odd += load(left, i + k + 1) * load(right, j + k + 1)
    if length & 1:
        even += load(left, i + length - 1) * load(right, j + length - 1)
    return even + odd


@inlined
def _gauss_seidel(padded: Array, csr: Csr, sweeps: int, Q: Array, Y: Array) -> None:
    starts, columns, values = csr
    zero = splat(0.0)
    for i in range(len(Y)):
        store(Y, i, zero)
    for _ in range(sweeps):
        for i in range(len(Y)):
            short, other = load(Q, i), zero
            k, end, one = starts[i], starts[i + 1], np.uint64(1)
            while k + one < end:
                short -= splat(values[k]) * load(Y, columns[k])
                other += splat(values[k + one]) * load(Y, columns[k + one])
                k += one + one
            if k < end:
                short -= splat(values[k]) * load(Y, columns[k])
            moved = load(Y, i) + (short - other) * splat(1 / padded[i, i])
            store(Y, i, if_greater(moved, zero, moved, zero))


@inlined
def _solve_on_guess(padded: Array, symmetric: bool, work: tuple[Array, ...]) -> None:
    """Y_A = P_AA⁻¹ Q_A and zero elsewhere, by LU without row exchanges."""
    Q, Y, guess, right, pivots, lower, upper, index, starts = work
    m = len(guess)
    size = 0
    for lane in range(WIDTH):
        count = np.uint64(0)
        for i in range(m):
            index[count, lane] = i
            count += np.uint64(guess[i, lane] > 0)
        size = max(size, int(np.int64(count)))
        for a in range(count, np.uint64(m)):
            index[a, lane] = m
    for a in range(size):
        for lane in range(WIDTH):
            starts[a, lane] = index[a, lane] * np.uint64(m + 1)
            right[a, lane] = Q[index[a, lane], lane]

    zero, one = splat(0.0), splat(1.0)
    for a in range(size):
        # `lower` holds the rows of L and `upper` the columns of U, packed end to end.
        row = a * (a + 1) // 2
        for b in range(a):
            earlier = b * (b + 1) // 2
            entry = gather(padded, starts, a, index, b)
            if symmetric:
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
        inverse = if_greater(pivot, diagonal * splat(SMALL_PIVOT), one / pivot, splat(np.nan))
        store(pivots, a, inverse)
        store(right, a, load(right, a) - _dot(lower, row, right, 0, a))

    for i in range(m):
        store(Y, i, zero)
    for a in range(size - 1, -1, -1):
        value = load(right, a) * load(pivots, a)
        store(right, a, value)
        for b in range(a):
            store(right, b, load(right, b) - value * load(upper, a * (a + 1) // 2 + b))
    for a in range(size):
        for lane in range(WIDTH):
            Y[index[a, lane], lane] = right[a, lane]


@inlined
def _check_and_update(csr: Csr, Q: Array, Y: Array, guess: Array, wrong: Array) -> None:
    """Count the conditions that Y fails, and flip the indices that have the wrong sign."""
    starts, columns, values = csr
    zero, one = splat(0.0), splat(1.0)
    failures = zero
    for i in range(len(guess)):
        short, size = load(Q, i), magnitude(load(Q, i))
        for k in range(starts[i], starts[i + 1]):
            term = splat(values[k]) * load(Y, columns[k])
            short -= term
            size += magnitude(term)
        slack = size * splat(TOLERANCE)
        stays = if_greater(zero, load(Y, i), zero, one)
        enters = if_greater(short, slack, one, zero)
        inexact = if_greater(magnitude(short), slack, one, zero)
        # 0 * size is NaN where the factorisation broke down.
        failures += if_greater(load(guess, i), zero, one - stays + inexact, enters) + zero * size
        store(guess, i, if_greater(load(guess, i), zero, stays, enters))
    store(wrong, 0, failures)
