"""Search all solutions of an LCP by branching on  y_i = 0  or  w_i = 0.

Each node is a face of the polyhedron y >= 0, P y >= q. Its linear program prunes the face if it is
empty or too dear, so singular bases need no special care, and an exhausted tree is a proof.

Bard and Moore, "A branch and bound algorithm for the bilevel programming problem", SIAM J. Sci.
Stat. Comput. 11 (1990).
"""

import numpy as np

from pyomo_tsp.lcp.dense.basis import check, solve_principal
from pyomo_tsp.lcp.dense.tableau import (
    ENDLESS,
    LOST,
    REACHED,
    STUCK,
    fill,
    find_vertex,
    fix_at_zero,
    walk,
)
from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNBOUNDED, UNDECIDED
from pyomo_tsp.lcp.variation import Patch, apply_patch, is_new
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import kernel, routine

MAX_PAIRS = 64
MAX_NODES = 2_000_000
MAX_LISTED = 4096


@kernel
def search_rows(
    P: Array,
    patch: Patch,
    theta: Array,
    q: Array,
    cost: Array,
    list_all: bool,
    status: Array,
    alarm: Array,
) -> tuple[Array, Array, Array, Array]:
    """For each row of q, the solution with the least cost·y, or one on each complementary face.

    Returns, for each solution kept: its row, y, its basis, and which of (y, w) its face fixes at
    zero. The last is all False if the face is a single point.
    """
    m = len(P)
    tableaus = np.empty((m + 2, m + 1, m + 1))
    names = np.empty((m + 2, 4 * m), np.int64)
    found = np.empty((MAX_LISTED if list_all else 1, 4 * m))
    kept = np.empty((len(q), 4 * m + 1))
    size = 0
    for s in range(len(q)):
        if is_new(theta, s):
            apply_patch(patch, theta, s, P.ravel())
        fill(P, q[s], cost[s], tableaus[0], names[0])
        status[s], count = _search(P, q[s], list_all, tableaus, names, found, alarm)
        while size + count > len(kept):
            kept = np.concatenate((kept, kept))
        for k in range(count):
            kept[size, 4 * m] = s
            for i in range(4 * m):
                kept[size, i] = found[k, i]
            size += 1
    kept = kept[:size]
    return kept[:, 4 * m], kept[:, :m], kept[:, m : 2 * m], kept[:, 2 * m : 4 * m]


@kernel
def _search(
    P: Array, q: Array, list_all: bool, tableaus: Array, names: Array, found: Array, alarm: Array
) -> tuple[int, int]:
    """Depth first. A node's slot on the stack passes to its second child."""
    m = len(q)
    values, wrong = np.empty(2 * m), np.empty(m, np.bool_)
    to_fix = np.full(m + 2, -1)
    depth, count, best = 0, 0, np.inf
    for _ in range(MAX_NODES):
        if alarm[0]:
            break
        if depth < 0:
            return (SOLVED if count else NO_SOLUTION), count
        T, name, variable = tableaus[depth], names[depth], to_fix[depth]
        depth -= 1
        face = (
            find_vertex(T, name, values, alarm) if variable < 0 else fix_at_zero(T, name, variable)
        )
        end = walk(T, name, m, 1.0) if face == REACHED and not list_all else STUCK
        if face == LOST or end == LOST:
            break
        if face != REACHED or (end != ENDLESS and T[m, m] >= best):
            continue

        values[:] = 0
        for r in range(m):
            values[name[r]] = T[r, m]
        pair, overlap = _most_violated(name, values)
        if pair >= 0 and (list_all or end == ENDLESS or overlap > 1e-13):
            smaller = pair if values[pair] <= values[m + pair] else m + pair
            to_fix[depth + 1], to_fix[depth + 2] = (smaller + m) % (2 * m), smaller
            _copy(T, name, tableaus[depth + 2], names[depth + 2])
            depth += 2
            continue

        if not _holds(P, q, values, wrong) or (list_all and count == len(found)):
            break
        count = count + 1 if list_all else 1
        _record(name, values, found[count - 1])
        if end == ENDLESS:
            return UNBOUNDED, count
        if not list_all:
            best = T[m, m] - 1e-13 * abs(T[m, m])
    return UNDECIDED, 0


@kernel
def _holds(P: Array, q: Array, values: Array, wrong: Array) -> bool:
    """A walk by way of distant vertices loses digits, which a fresh solve of the basis restores."""
    m = len(q)
    y = values[:m]
    if check(P, q, y, wrong):
        return True
    for i in range(m):
        wrong[i] = y[i] > values[m + i]
    solve_principal(P, wrong, q, y)
    return check(P, q, y, wrong)


@routine
def _copy(T: Array, names: Array, to_T: Array, to_names: Array) -> None:
    for r in range(len(T)):
        for c in range(len(T)):
            to_T[r, c] = T[r, c]
    for k in range(len(names)):
        to_names[k] = names[k]


@routine
def _most_violated(names: Array, values: Array) -> tuple[int, float]:
    """The open pair with the largest y_i w_i, or -1, and the largest min(y_i, w_i)."""
    m = len(values) // 2
    pair, product, overlap = -1, -np.inf, 0.0
    for i in range(m):
        if not (names[2 * m + i] or names[3 * m + i]):
            overlap = max(overlap, min(values[i], values[m + i]))
            if values[i] * values[m + i] > product:
                pair, product = i, values[i] * values[m + i]
    return pair, overlap


@routine
def _record(names: Array, values: Array, record: Array) -> None:
    """Write y, the basis and the face side by side."""
    m = len(values) // 2
    record[:] = 0
    is_point = True
    for i in range(m):
        is_point &= names[2 * m + names[m + i]] == 1
        if names[i] < m:
            record[m + names[i]] = 1
    for i in range(m):
        record[i] = values[i]
        if names[i] >= m and values[names[i] - m] <= 0:
            record[names[i]] = 0
    if not is_point:
        for variable in range(2 * m):
            record[2 * m + variable] = names[2 * m + variable]
