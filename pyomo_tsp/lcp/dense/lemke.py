"""Lemke's method with the lexicographic rule, for matrices that pivoting in blocks cannot take.

Lemke, "Bimatrix equilibrium points and mathematical programming", Management Science 11 (1965).
"""

import numpy as np

from pyomo_tsp.lcp.dense.basis import pivot_blocks
from pyomo_tsp.lcp.dense.tableau import ZERO, exchange, prove_empty
from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNDECIDED
from pyomo_tsp.lcp.variation import Patch, apply_patch, is_new
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import kernel, routine


@kernel
def solve_rows(
    P: Array,
    patch: Patch,
    theta: Array,
    patience: int,
    q: Array,
    active: Array,
    y: Array,
    status: Array,
    alarm: Array,
) -> None:
    """Settle each row by its guessed basis, Lemke's method, or a proof that nothing is feasible."""
    m = len(P)
    certificate = np.empty(m)
    for s in range(len(q)):
        if alarm[0]:
            return
        if is_new(theta, s):
            apply_patch(patch, theta, s, P.ravel())
        status[s] = SOLVED
        if pivot_blocks(P, q[s], active[s], y[s], patience, alarm):
            continue
        # The path's own numbers carry the error of all its pivots, so only its basis is kept.
        _follow_path(P, q[s], active[s], alarm)
        if not pivot_blocks(P, q[s], active[s], y[s], 4 * m + 100 * patience, alarm):
            status[s] = NO_SOLUTION if prove_empty(P, q[s], certificate, alarm) else UNDECIDED


@kernel
def _follow_path(P: Array, q: Array, active: Array, alarm: Array) -> None:
    """Leave in `active` the basis where the path ends, on a solution or not."""
    m = len(q)
    artificial = 2 * m
    T = np.ones((m, m + 2))
    for i in range(m):
        for j in range(m):
            T[i, j] = P[i, j]
        T[i, m + 1] = -q[i]
    basic, nonbasic = np.arange(m, 2 * m), np.arange(m + 1)
    nonbasic[m] = artificial

    row, column = m - 1 - np.argmax(q[::-1]), m
    for _ in range(1000 + 100 * m if q[row] > 0 else 0):
        exchange(T, row, column)
        left = basic[row]
        basic[row], nonbasic[column] = nonbasic[column], left
        if left == artificial:
            break
        column = _position(nonbasic, (left + m) % (2 * m))
        row = _blocking_row(T, basic, nonbasic, column)
        if row < 0 or alarm[0]:
            break
    active[:] = False
    for variable in basic:
        if variable < m:
            active[variable] = True


@routine
def _position(names: Array, name: int) -> int:
    for k in range(len(names)):
        if names[k] == name:
            return k
    return -1


@routine
def _blocking_row(T: Array, basic: Array, nonbasic: Array, column: int) -> int:
    """The ratio test, with ties broken as if q were perturbed by (ε, ε², ...)."""
    m = len(T)
    best, step = -1, np.inf
    for r in range(m):
        if T[r, column] >= -ZERO:
            continue
        ratio = max(T[r, m + 1], 0.0) / -T[r, column]
        if best >= 0 and abs(ratio - step) <= 1e-12 * (1 + step):
            if basic[best] != 2 * m and (
                basic[r] == 2 * m or _precedes(T, basic, nonbasic, column, r, best)
            ):
                best = r
        elif ratio < step:
            best, step = r, ratio
    return best


@routine
def _precedes(T: Array, basic: Array, nonbasic: Array, column: int, r: int, other: int) -> bool:
    m = len(T)
    for w in range(m, 2 * m):
        c = _position(nonbasic, w)
        mine = (-T[r, c] if c >= 0 else 1.0 * (basic[r] == w)) / -T[r, column]
        theirs = (-T[other, c] if c >= 0 else 1.0 * (basic[other] == w)) / -T[other, column]
        if abs(mine - theirs) > 1e-12 * (1 + abs(mine)):
            return mine < theirs
    return False
