"""A condensed simplex tableau for the polyhedron  y >= 0, w = P y - q >= 0.

Variables 0..m-1 are y and m..2m-1 are w. Row r reads
    basic[r] = T[r, m] + Σ_c T[r, c] nonbasic[c],
and row m is the cost. `names` holds basic, then nonbasic, then a flag for each variable that has
been fixed at zero. A solver library would spend longer on the call than these small programs take.
"""

import numpy as np

from pyomo_tsp.lcp.dense.basis import FEASIBILITY
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import kernel, routine

ZERO = 1e-10
# How a walk ends: the row is zero, can fall no further, falls without end, or is cycling.
REACHED, STUCK, ENDLESS, LOST = range(4)


@routine
def fill(P: Array, q: Array, cost: Array, T: Array, names: Array) -> None:
    """The tableau at y = 0. q must have had its units removed."""
    m = len(q)
    for i in range(m):
        for j in range(m):
            T[i, j] = P[i, j]
        T[i, m], T[m, i] = -q[i], cost[i]
        names[i], names[m + i] = m + i, i
    T[m, m] = 0
    names[2 * m :] = 0


@routine
def exchange(T: Array, row: int, column: int) -> None:
    """Swap the roles of a basic and a nonbasic variable."""
    inverse = 1 / T[row, column]
    for c in range(T.shape[1]):
        T[row, c] *= -inverse
    T[row, column] = inverse
    for r in range(T.shape[0]):
        factor = T[r, column]
        if r != row and factor != 0:
            T[r, column] = 0
            for c in range(T.shape[1]):
                T[r, c] += factor * T[row, c]


@routine
def _pivot(T: Array, names: Array, row: int, column: int) -> None:
    m = len(T) - 1
    exchange(T, row, column)
    names[row], names[m + column] = names[m + column], names[row]


@routine
def walk(T: Array, names: Array, target: int, sign: float) -> int:
    """Lower sign * (row `target`), keeping feasible rows so. All but the cost stop at zero."""
    m = len(T) - 1
    for count in range(200 * m + 200):
        # Bland's rule ends a cycle, and is too slow to use before one is suspected.
        bland = count > 4 * m + 10
        column, best = -1, 0.0
        for c in range(m):
            slope = sign * T[target, c]
            if slope < -ZERO and not names[2 * m + names[m + c]]:
                merit = float(2 * m - names[m + c]) if bland else -slope
                if merit > best:
                    column, best = c, merit
        if column < 0:
            return STUCK

        row, step = -1, np.inf
        for r in range(m):
            if r != target and T[r, column] < -ZERO and T[r, m] >= -FEASIBILITY:
                ratio = max(T[r, m], 0.0) / -T[r, column]
                wins_tie = row >= 0 and (
                    names[r] < names[row] if bland else T[r, column] < T[row, column]
                )
                if ratio < step - 1e-15 or (ratio <= step + 1e-15 and wins_tie):
                    row, step = r, ratio
        if target < m and -T[target, m] / T[target, column] <= step:
            _pivot(T, names, target, column)
            return REACHED
        if row < 0:
            return ENDLESS
        T[row, m] = max(T[row, m], 0.0)
        _pivot(T, names, row, column)
        if target < m and sign * T[target, m] <= FEASIBILITY:
            return _pivot_out(T, names, target)
    return LOST


@routine
def _pivot_out(T: Array, names: Array, row: int) -> int:
    """Make a basic variable that is zero nonbasic, unless it is zero whatever happens."""
    m = len(T) - 1
    T[row, m] = 0
    column, best = -1, ZERO
    for c in range(m):
        if abs(T[row, c]) > best and not names[2 * m + names[m + c]]:
            column, best = c, abs(T[row, c])
    if column >= 0:
        _pivot(T, names, row, column)
    return REACHED


@routine
def fix_at_zero(T: Array, names: Array, variable: int) -> int:
    """Restrict the polyhedron to a face. STUCK means that the face is empty."""
    m = len(T) - 1
    end = REACHED
    for r in range(m):
        if names[r] == variable:
            end = walk(T, names, r, 1.0) if T[r, m] > FEASIBILITY else _pivot_out(T, names, r)
            break
    names[2 * m + variable] = 1
    return end


@routine
def find_vertex(T: Array, names: Array, certificate: Array, alarm: Array) -> int:
    """Phase one. On STUCK, `certificate` is a v >= 0 with Pᵀv <= 0 and v·q > 0."""
    m = len(T) - 1
    for r in range(m):
        if alarm[0]:
            return LOST
        end = walk(T, names, r, -1.0) if T[r, m] < -FEASIBILITY else REACHED
        if end != REACHED:
            certificate[:] = 0
            if names[r] >= m:
                certificate[names[r] - m] = 1
            for c in range(m):
                if names[m + c] >= m and T[r, c] < -1e-14:
                    certificate[names[m + c] - m] = -T[r, c]
            return end
    return REACHED


@kernel
def prove_empty(P: Array, q: Array, certificate: Array, alarm: Array) -> bool:
    """Look for a Farkas certificate that no y >= 0 has P y >= q, and check it against P."""
    m = len(q)
    T, names = np.empty((m + 1, m + 1)), np.empty(4 * m, np.int64)
    fill(P, q, np.zeros(m), T, names)
    if find_vertex(T, names, certificate, alarm) != STUCK:
        return False
    gain = 0.0
    for j in range(m):
        gain += certificate[j] * q[j]
        slope = 0.0
        for i in range(m):
            slope += certificate[i] * P[i, j]
        if slope > ZERO * certificate.max():
            return False
    return gain > 0
