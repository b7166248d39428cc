"""One scenario and one complementary basis: solve it, check it, and try its neighbours.

P and q have had their units removed, so their entries can be compared with absolute tolerances.
"""

import numpy as np

from pyomo_tsp.lcp.variation import Patch, apply_patch, is_new
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import kernel, routine

ZERO_PIVOT = 1e-11
FEASIBILITY = 1e-10
# A row may also be missed by this share of its own terms, whatever those of other rows are.
ROW_TERMS_SHARE = 1e-12


@kernel
def solve_principal(P: Array, active: Array, right: Array, solution: Array) -> bool:
    """Solve P_AA u_A = right_A with u = 0 off A, and return whether P_AA is regular.

    Where it is singular, the unknowns without a pivot are set to zero.
    """
    index = np.flatnonzero(active)
    k = len(index)
    system = np.empty((k, k + 1))
    for a in range(k):
        for b in range(k):
            system[a, b] = P[index[a], index[b]]
        system[a, k] = right[index[a]]

    pivot_columns = np.empty(k, np.int64)
    rank = 0
    for column in range(k):
        best = rank
        for a in range(rank + 1, k):
            if abs(system[a, column]) > abs(system[best, column]):
                best = a
        if abs(system[best, column]) <= ZERO_PIVOT:
            continue
        for b in range(column, k + 1):
            system[rank, b], system[best, b] = system[best, b], system[rank, b]
        for a in range(rank + 1, k):
            factor = system[a, column] / system[rank, column]
            if factor != 0:
                for b in range(np.uint64(column), np.uint64(k + 1)):
                    system[a, b] -= factor * system[rank, b]
        pivot_columns[rank] = column
        rank += 1

    solution[:] = 0
    for a in range(rank - 1, -1, -1):
        column = pivot_columns[a]
        value = system[a, k]
        for b in range(column + 1, k):
            value -= system[a, b] * solution[index[b]]
        solution[index[column]] = value / system[a, column]
    return rank == k


@kernel
def solve_principal_rows(
    P: Array, patch: Patch, theta: Array, active: Array, right: Array, solution: Array
) -> None:
    """`solve_principal` for each row."""
    for s in range(len(right)):
        if is_new(theta, s):
            apply_patch(patch, theta, s, P.ravel())
        solve_principal(P, active[s], right[s], solution[s])


@routine
def check(P: Array, q: Array, y: Array, wrong: Array) -> bool:
    """Whether y solves the LCP. Clears rounding error from y, and marks its wrong signs."""
    m = len(q)
    q_size, y_size = 1.0, 0.0
    for i in range(m):
        y_size = max(y_size, abs(y[i]))
        # Only a far bound is above one, and it counts only where it binds.
        if y[i] > 1e-8 * abs(q[i]):
            q_size = max(q_size, abs(q[i]))
    for i in range(m):
        wrong[i] = y[i] < -FEASIBILITY * q_size - 1e-14 * m * y_size
        if y[i] <= 1e-15 and not wrong[i]:
            y[i] = 0.0
    solved = True
    for i in range(m):
        w, terms = -q[i], 0.0
        for j in range(m):
            w += P[i, j] * y[j]
            terms += abs(P[i, j] * y[j])
        tolerance = FEASIBILITY * q_size + ROW_TERMS_SHARE * terms
        # The factor allows for the entries of y that were cleared above.
        wrong[i] |= w < -4 * tolerance
        if wrong[i] or not (min(w, y[i]) <= 4 * tolerance and np.isfinite(w)):
            solved = False
    return solved


@kernel
def pivot_blocks(P: Array, q: Array, active: Array, y: Array, patience: int, alarm: Array) -> bool:
    """Block principal pivoting from `active`, until a basis is singular or patience runs out."""
    wrong = np.empty(len(q), np.bool_)
    fewest, stalled = len(q) + 1, 0
    while not alarm[0] and solve_principal(P, active, q, y):
        if check(P, q, y, wrong):
            return True
        count = int(np.count_nonzero(wrong))
        stalled = 0 if count < fewest else stalled + 1
        fewest = min(fewest, count)
        if count == 0 or stalled >= patience:
            break
        for i in np.flatnonzero(wrong):
            active[i] = not active[i]
            # Least-index pivots are slow but finite, so they take over from stalled block pivots.
            if stalled > 3:
                break
    return False
