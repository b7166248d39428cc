"""The fast path: block principal pivoting on eight scenarios at a time.

Given a guess A of the set {i : y_i > 0}, solve P_AA y_A = q_A, and move every index that has the
wrong sign into or out of A. The guess comes from the last solve, or from a few Gauss-Seidel sweeps.
No step depends on the units of a row or a column. A scenario that has not passed the residual check
after a few rounds is left to the slower methods in `basis` and `lemke`.

Júdice and Pires, "A block principal pivoting algorithm for large-scale strictly monotone linear
complementarity problems", Computers & Operations Research 21 (1994).
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp.dense.elimination import eliminate
from pyomo_tsp.lcp.dense.packs import (
    BAND,
    Bands,
    Matrix,
    Work,
    mask,
    multiply,
    multiply_band,
    read,
    solve_gathered,
    workspace,
    write,
)
from pyomo_tsp.lcp.engine import SOLVED
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import borrowing, inlined, routine
from pyomo_tsp.runtime.lanes import WIDTH, if_greater, load, magnitude, splat, store

BLOCK_ROUNDS = 12
# Relative to |q_i| + P_ii |y_i|.
RESIDUAL_SHARE = 1e-12


def guess_in_packs(matrix: Matrix, q: Array, active: Array) -> None:
    """Fill `active` by projected Gauss-Seidel sweeps from y = 0."""
    # A wrong guess costs a factorisation, so larger problems are worth more sweeps.
    sweeps, work = max(1, round(0.8 * math.log2(q.shape[1]))), workspace(matrix)
    _gauss_seidel(matrix.padded[0], matrix.bands, sweeps, q, active, *work[:2], *work[3:5])


def pivot_in_packs(
    matrix: Matrix, pivoting: bool, q: Array, active: Array, y: Array, status: Array
) -> None:
    """Solve each row of q, starting from `active`, and mark those that pass the check.

    Without `pivoting`, only the linear system P_AA y_A = q_A is solved and checked. There is a
    kernel for each way of factorising, so that a model compiles only the one that it needs.
    """
    rows = _Rows(q, active, y, status, np.arange(len(q)), np.zeros(len(q), bool))
    if len(matrix.pattern.order):
        _by_elimination(matrix, pivoting, rows, workspace(matrix))
    else:
        scratch = np.empty((2, len(q)), int), np.empty(2 * q.shape[1] + 3, int)
        _by_gathering(matrix, pivoting, rows, workspace(matrix), *scratch)


class _Rows(NamedTuple):
    q: Array
    active: Array
    y: Array
    status: Array
    pending: Array
    # The inverse is the less accurate way, so a row that it has failed takes the direct one.
    direct: Array


@borrowing
def _by_elimination(matrix: Matrix, pivoting: bool, rows: _Rows, work: Work) -> None:
    left = len(rows.q)
    for _ in range(BLOCK_ROUNDS if pivoting else 1):
        count, left = left, 0
        for first in range(0, count, WIDTH):
            _load(rows, rows.pending, first, count, work)
            eliminate(matrix.pattern, matrix.symmetric, work.basis, work.solution, work.lower)
            left = _settle(matrix, pivoting, rows, rows.pending, first, count, left, work)


@borrowing
def _by_gathering(
    matrix: Matrix, pivoting: bool, rows: _Rows, work: Work, scratch: Array, ends: Array
) -> None:
    left, queue = len(rows.q), scratch[0]
    for _ in range(BLOCK_ROUNDS if pivoting else 2):
        count, left = left, 0
        turn = _sort(rows, count, matrix.most_direct, queue, scratch[1], ends)
        for side in range(2):
            end = count if side else turn
            for first in range(turn * side, end, WIDTH):
                _load(rows, queue, first, end, work)
                solve_gathered(matrix, side == 1, work)
                left = _settle(matrix, pivoting, rows, queue, first, end, left, work)


@borrowing
def _gauss_seidel(
    P: Array, bands: Bands, sweeps: int, q: Array, active: Array, pack: Array, Q: Array, Y: Array,
    supply: Array,
) -> None:  # fmt: skip
    count, m = q.shape
    zero = splat(0.0)
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            pack[lane] = min(first + lane, count - 1) * m
        read(q, pack, Q)
        for i in range(m):
            store(Y, i, zero)
        for _ in range(sweeps):
            for top in range(0, m, BAND):
                multiply_band(bands, top // BAND, Y, supply)
                end = np.uint64(min(top + BAND, m))
                for i in range(np.uint64(top), end):
                    old, share = load(Y, i), splat(1 / P[i, i])
                    new = old + (load(Q, i) - load(supply, i)) * share
                    new = if_greater(new, zero, new, zero)
                    store(Y, i, new)
                    for k in range(i + np.uint64(1), end):
                        change = splat(P[k, i]) * (new - old)
                        store(supply, k, load(supply, k) + change)
        write(active, pack, Y)


@inlined
def _load(rows: _Rows, queue: Array, first: int, end: int, work: Work) -> None:
    m = rows.q.shape[1]
    for lane in range(WIDTH):
        work.pack[lane] = queue[min(first + lane, end - 1)] * m
    read(rows.q, work.pack, work.given)
    read(rows.active, work.pack, work.basis)
    mask(work, m)


@inlined
def _settle(
    matrix: Matrix, pivoting: bool, rows: _Rows, queue: Array, first: int, end: int, left: int,
    work: Work,
) -> int:  # fmt: skip
    """Store a pack's solutions, and add those that fail to the `left` rows that are pending."""
    _check(matrix, work, work.faults)
    write(rows.y, work.pack, work.solution)
    for lane in range(min(WIDTH, end - first)):
        s = queue[first + lane]
        if work.faults[1, lane] != 0:
            rows.direct[s] = True
        elif not pivoting or work.faults[0, lane] == 0:
            rows.status[s] = SOLVED
            continue
        for i in range(rows.q.shape[1] * pivoting):
            rows.active[s, i] = work.basis[i, lane] > 0
        rows.pending[left] = s
        left += 1
    return left


@routine
def _sort(rows: _Rows, count: int, most_direct: int, queue: Array, keys: Array, ends: Array) -> int:
    """Queue the rows by the size of their systems, since a pack is as slow as its largest.

    Those from the returned position on are to be solved by their complements.
    """
    m = rows.q.shape[1]
    for key in range(len(ends)):
        ends[key] = 0
    for k in range(count):
        s, size = np.uint64(rows.pending[k]), 0
        for i in range(m):
            size += rows.active[s, i]
        keys[k] = size + (m + 1) * (size > most_direct and not rows.direct[s])
        ends[keys[k] + 1] += 1
    for key in range(1, len(ends)):
        ends[key] += ends[key - 1]
    turn: int = ends[m + 1]
    for k in range(count):
        queue[ends[keys[k]]] = rows.pending[k]
        ends[keys[k]] += 1
    return turn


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
        slack = size * splat(RESIDUAL_SHARE)
        stays = if_greater(zero, value, zero, one)
        belongs = if_greater(member, zero, stays, if_greater(short, slack, one, zero))
        store(basis, i, belongs)
        flips += magnitude(belongs - member)
        # 0 * short is NaN where the factorisation broke down.
        inexact += if_greater(magnitude(short), slack, member, zero) + zero * short
    store(faults, 0, flips)
    store(faults, 1, inexact)
