"""The fast path: block principal pivoting on eight scenarios at a time.

Given a guess A of the set {i : y_i > 0}, solve P_AA y_A = q_A, and move every index that has the
wrong sign into or out of A. The guess comes from the last solve, or from a few Gauss-Seidel sweeps.
No step depends on the units of a row or a column. A scenario that has not passed the residual check
after a few rounds is left to the slower methods in `basis` and `lemke`.

Júdice and Pires, "A block principal pivoting algorithm for large-scale strictly monotone linear
complementarity problems", Computers & Operations Research 21 (1994).
"""

import numpy as np

from pyomo_tsp.lcp.dense.packs import (
    BAND,
    Matrix,
    Work,
    multiply,
    multiply_band,
    read,
    solve_bases,
    workspace,
    write,
)
from pyomo_tsp.lcp.engine import SOLVED
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import borrowing, inlined, kernel
from pyomo_tsp.runtime.lanes import WIDTH, if_greater, load, magnitude, splat, store

ROUNDS = 12
# Relative to |q_i| + P_ii |y_i|.
TOLERANCE = 1e-12


@kernel
def guess_in_packs(matrix: Matrix, q: Array, active: Array) -> None:
    """Fill `active` by projected Gauss-Seidel sweeps from y = 0."""
    # A wrong guess costs a factorisation, so larger problems are worth more sweeps.
    sweeps = max(1, round(0.8 * np.log2(q.shape[1])))
    _gauss_seidel(matrix, sweeps, q, active, workspace(matrix))


@kernel
def pivot_in_packs(
    matrix: Matrix, pivoting: bool, q: Array, active: Array, y: Array, status: Array
) -> None:
    """Solve each row of q, starting from `active`, and mark those that pass the check.

    Without `pivoting`, only the linear system P_AA y_A = q_A is solved and checked.
    """
    work = workspace(matrix)
    # The inverse is the less accurate way, so a row that it has failed takes the direct one.
    pending, direct = np.arange(len(q)), np.zeros(len(q), np.bool_)
    for _ in range(ROUNDS if pivoting else 2):
        queue, turn = pending, len(pending)
        if not len(matrix.pattern.order):
            queue, turn = _queue(pending, active, direct, matrix.most_direct)
        for by_complement, rows in ((False, queue[:turn]), (True, queue[turn:])):
            _pivot_once(matrix, pivoting, by_complement, rows, q, active, y, status, direct, work)
        left = 0
        for s in pending:
            pending[left] = s
            left += status[s] != SOLVED
        pending = pending[:left]


@borrowing
def _gauss_seidel(matrix: Matrix, sweeps: int, q: Array, active: Array, work: Work) -> None:
    count, m = q.shape
    Q, Y, supply, pack, zero = work.given, work.solution, work.spare, work.pack, splat(0.0)
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            pack[lane] = min(first + lane, count - 1) * m
        read(q, pack, Q)
        for i in range(m):
            store(Y, i, zero)
        for _ in range(sweeps):
            for top in range(0, m, BAND):
                multiply_band(matrix.bands, top // BAND, Y, supply)
                end = np.uint64(min(top + BAND, m))
                for i in range(np.uint64(top), end):
                    old, share = load(Y, i), splat(1 / matrix.padded[0, i, i])
                    new = old + (load(Q, i) - load(supply, i)) * share
                    new = if_greater(new, zero, new, zero)
                    store(Y, i, new)
                    for k in range(i + np.uint64(1), end):
                        change = splat(matrix.padded[0, k, i]) * (new - old)
                        store(supply, k, load(supply, k) + change)
        write(active, pack, Y)


@borrowing
def _pivot_once(
    matrix: Matrix, pivoting: bool, by_complement: bool, rows: Array,
    q: Array, active: Array, y: Array, status: Array, direct: Array, work: Work,
) -> None:  # fmt: skip
    m, pack, faults = q.shape[1], work.pack, work.faults
    for first in range(0, len(rows), WIDTH):
        count = min(WIDTH, len(rows) - first)
        for lane in range(WIDTH):
            pack[lane] = rows[first + min(lane, count - 1)] * m
        read(q, pack, work.given)
        read(active, pack, work.basis)
        solve_bases(matrix, by_complement, work)
        _check(matrix, work, faults)
        write(y, pack, work.solution)
        for lane in range(count):
            s = rows[first + lane]
            if faults[1, lane] != 0:
                direct[s] = True
            elif not pivoting or faults[0, lane] == 0:
                status[s] = SOLVED
                continue
            for i in range(m * pivoting):
                active[s, i] = work.basis[i, lane] > 0


@kernel
def _queue(pending: Array, active: Array, direct: Array, most_direct: int) -> tuple[Array, int]:
    """The rows by the size of their systems, since a pack is as slow as its largest.

    Those from the returned position on are to be solved by their complements.
    """
    m = active.shape[1]
    keys, ends = np.empty_like(pending), np.zeros(2 * m + 3, np.int64)
    for k, s in enumerate(pending):
        size = 0
        for i in range(m):
            size += active[np.uint64(s), i]
        keys[k] = size + (m + 1) * (size > most_direct and not direct[s])
        ends[keys[k] + 1] += 1
    for key in range(1, len(ends)):
        ends[key] += ends[key - 1]
    queue, turn = np.empty_like(pending), ends[m + 1]
    for k, s in enumerate(pending):
        queue[ends[keys[k]]] = s
        ends[keys[k]] += 1
    return queue, turn


@inlined
def _check(matrix: Matrix, work: Work, faults: Array) -> None:
    """Flip the indices that have the wrong sign. Count them, and the equations that do not hold."""
    Q, Y, supply, basis, padded = work.given, work.solution, work.spare, work.basis, matrix.padded
    multiply(matrix.bands, Y, supply)
    zero, one = splat(0.0), splat(1.0)
    flips = inexact = zero
    for i in range(padded.shape[1] - 1):
        value, member, short = load(Y, i), load(basis, i), load(Q, i) - load(supply, i)
        size = magnitude(load(Q, i)) + splat(padded[0, i, i]) * magnitude(value)
        slack = size * splat(TOLERANCE)
        stays = if_greater(zero, value, zero, one)
        belongs = if_greater(member, zero, stays, if_greater(short, slack, one, zero))
        store(basis, i, belongs)
        flips += magnitude(belongs - member)
        # 0 * short is NaN where the factorisation broke down.
        inexact += if_greater(magnitude(short), slack, member, zero) + zero * short
    store(faults, 0, flips)
    store(faults, 1, inexact)
