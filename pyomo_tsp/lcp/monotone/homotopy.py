"""Lemke's method from any complementary basis, on sparse factors.

The covering vector is chosen so that the starting basis solves a shifted problem, and the path
takes the shift t back to zero, as in Dirkse and Ferris's PATH, Optim. Methods Softw. 5 (1995). For
a semidefinite P it ends on a solution, or on a ray that proves that there is none. The covering
vector's entries are scattered, which keeps ties off the path.

The columns are [P, -I, covering]: variable i is y_i, m + i is w_i, and 2m is t. A free y never
leaves the basis, and its w leaves as soon as it would move.
"""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNDECIDED
from pyomo_tsp.lcp.sparse.factors import (
    NONE,
    Factors,
    Packed,
    add_column,
    clear,
    factorise,
    list_above,
    solve_column,
    solve_forward,
    update,
)
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import (
    CHECK_MARGIN,
    ROUNDING,
    SIGN_TOLERANCE,
    SMALL_PIVOT,
    ZEROED,
    holds,
    least_tolerance,
    scatter_of,
    tolerance_for,
)
from pyomo_tsp.lcp.variation import Patch, apply_patch, is_new
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import borrowing, inlined, routine

# Paths for one scenario. A second mends the rounding of the first; later ones start from nothing.
ATTEMPTS, WARM_ATTEMPTS = 6, 3
# A path is given up after this many pivots for each pair.
PIVOTS_A_PAIR = 30
# A basic variable at zero is lifted by this share of the worst violation.
LIFT = 1e-2


class Path(NamedTuple):
    """`columns` ends with room for the covering vector. `values` are the basic variables'."""

    columns: Packed
    head: Array
    basis: Array
    values: Array
    column: Array
    spare: Array
    moving: Array
    tolerances: Array
    patch: Patch


@borrowing
def solve_batch(
    scaled: Scaled, batch: Batch, path: Path, factors: Factors, scratch: Array, alarm: Array
) -> None:
    q, y, w, m = scratch[0], scratch[1], scratch[2], len(path.head)
    _factorise_basis(path, factors)
    if batch.keep_bases:
        _solve_basis_systems(scaled.units, batch, path, factors)
        return
    for s in range(len(batch.q)):
        for i in range(m):
            q[i] = batch.q[s, i] * scaled.units[i]
        new = is_new(batch.theta, s)
        if new:
            apply_patch(scaled.patch, batch.theta, s, scaled.columns.values)
            apply_patch(path.patch, batch.theta, s, path.columns.values)
        _load_basis(batch.active[s] if batch.guessed[s] else path.basis, new, path, factors)
        status = UNDECIDED
        for attempt in range(ATTEMPTS):
            if attempt == WARM_ATTEMPTS:
                clear(path.basis)
                _factorise_basis(path, factors)
            worst = _find_values(q, scaled.free, path, factors)
            if worst:
                _cover(scaled.free, path, attempt, worst)
                status, pivots = _follow(scaled.free, path, factors, worst, y, alarm)
                batch.pivots[s] += pivots
                if status != SOLVED:
                    _factorise_basis(path, factors)
                if status == NO_SOLUTION:
                    break
                status = UNDECIDED
                if _find_values(q, scaled.free, path, factors) and attempt < ATTEMPTS - 1:
                    continue
            _write_solution(scaled.free, path, y)
            if holds(scaled.columns, scaled.free, scaled.groups, path.tolerances, q, y, w):
                status = SOLVED
                break
            _factorise_basis(path, factors)
        for i in range(m):
            batch.y[s, i], batch.active[s, i] = y[i] * scaled.units[i], path.basis[i]
        batch.status[s] = status
        batch.tolerances[s, 0] = batch.tolerances[s, 1] = path.tolerances[0]
        if status == SOLVED and len(batch.watch):
            batch.tied[s] = _is_tied(scaled.free, batch.watch, path, factors)


@routine
def _solve_basis_systems(units: Array, batch: Batch, path: Path, factors: Factors) -> None:
    theta, active, right, solution = batch.theta, batch.active, batch.q, batch.y
    for s in range(len(right)):
        new = is_new(theta, s)
        if new:
            apply_patch(path.patch, theta, s, path.columns.values)
        _load_basis(active[s], new, path, factors)
        for i in range(len(units)):
            path.values[i], solution[s, i] = right[s, i] * units[i] * active[s, i], 0.0
        solve_forward(factors, path.values)
        for i, j in enumerate(path.head):
            if j < len(units):
                solution[s, j] = path.values[i] * units[j]


@routine
def _factorise_basis(path: Path, factors: Factors) -> None:
    """A singular basis loses the rows that found no pivot, and if that fails all the others too.

    Independent rows of a semidefinite matrix, as many as its rank, meet in a regular submatrix.
    """
    m = len(path.head)
    for turn in range(3):
        for i in range(m):
            path.head[i] = i if path.basis[i] else m + i
        if factorise(factors, path.columns, path.head, m):
            return
        for i in range(m):
            path.basis[i] &= turn == 0 and path.head[i] != m + i


@routine
def _load_basis(active: Array, changed: bool, path: Path, factors: Factors) -> None:
    for i in range(len(active)):
        changed |= active[i] != path.basis[i]
        path.basis[i] = active[i]
    if changed:
        _factorise_basis(path, factors)


@inlined
def _violation(variable: int, value: float, free: Array) -> float:
    if variable < len(free):
        return 0.0 if free[variable] else -value
    return abs(value) if free[variable - len(free)] else -value


@routine
def _find_values(q: Array, free: Array, path: Path, factors: Factors) -> float:
    """The worst violation of a sign, or zero if it is within the tolerance."""
    worst = 0.0
    for i in range(len(q)):
        path.values[i], path.spare[i] = q[i], q[i] * path.basis[i]
    path.tolerances[0] = tolerance_for(path.spare) or least_tolerance(q, q)
    solve_forward(factors, path.values)
    for i in range(len(q)):
        worst = max(worst, _violation(path.head[i], path.values[i], free))
    return worst if worst > path.tolerances[0] else 0.0


@routine
def _cover(free: Array, path: Path, turn: int, worst: float) -> None:
    """Write the covering column, and move the values to the path's start, where t is `worst`."""
    head, values, columns, m = path.head, path.values, path.columns, len(free)
    clear(path.spare)
    for i in range(m):
        j, violation = np.int64(head[i]), _violation(head[i], values[i], free)
        if free[j % m]:
            start = 0.0 if violation > path.tolerances[0] else values[i]
        elif violation > -path.tolerances[0] or turn >= WARM_ATTEMPTS:
            start = max(abs(violation), LIFT * worst) * scatter_of(j, turn)
        else:
            continue
        add_column(columns, j, (values[i] - start) / worst, path.spare)
        values[i] = start
    end = np.int64(columns.starts[2 * m])
    for i in range(m):
        if path.spare[i] != 0:
            columns.indices[end], columns.values[end] = i, path.spare[i]
            end += 1
    columns.starts[2 * m + 1] = end


@routine
def _follow(
    free: Array, path: Path, factors: Factors, start: float, ray: Array, alarm: Array
) -> tuple[int, int]:
    """How the path ended, and its pivots. `basis` changes only if it ends on a solution."""
    head, values, column, m = path.head, path.values, path.column, len(free)
    # t carries the rounding error of its first value. Missing its end would give a false ray.
    entering, sign, spent = 2 * m, -1.0, SIGN_TOLERANCE * start
    for pivots in range(PIVOTS_A_PAIR * (m + 10)):
        if alarm[0]:
            break
        solve_column(factors, path.columns, entering, column)
        position, step = _ratio_test(free, path, sign, spent)
        if position == NONE:
            clear(ray)
            if entering < m:
                ray[entering] = sign
            for i in range(m):
                if head[i] < m:
                    ray[head[i]] = -sign * column[i]
            return (NO_SOLUTION if pivots else UNDECIDED), pivots
        for i in range(m):
            values[i] -= sign * step * column[i]
        leaving, falling = np.int64(head[position]), sign * column[position] > 0
        head[position], values[position], start = entering, start + sign * step, 0.0
        if update(factors, position, column) and not _refactorise(path, factors):
            break
        if leaving == 2 * m:
            for j in head:
                path.basis[j % m] = j < m
            return SOLVED, pivots
        entering, sign = (leaving + m) % (2 * m), 1.0 if falling else -1.0
    return UNDECIDED, 0


@routine
def _refactorise(path: Path, factors: Factors) -> bool:
    """Factorising reorders the basic variables, and their values must follow."""
    m, head = len(path.head), path.head
    # Of each pair at most one is basic, and t stands in for the pair that has none.
    shift = 0.0
    for i in range(m):
        if head[i] == 2 * m:
            shift = path.values[i]
        else:
            path.spare[head[i] % m] = path.values[i]
    regular = factorise(factors, path.columns, head, m)
    for i in range(m):
        path.values[i] = shift if head[i] == 2 * m else path.spare[head[i] % m]
    return bool(regular)


@routine
def _ratio_test(free: Array, path: Path, sign: float, spent: float) -> tuple[int, float]:
    """Harris's: of the variables that block within the tolerance, t, or else the largest pivot.

    t blocks as soon as it has fallen to `spent`.
    """
    head, column, room, moving, m = path.head, path.column, path.spare, path.moving, len(free)
    peak, reach, count, moved = 1.0, np.inf, 0, list_above(column, SMALL_PIVOT, moving)
    for k in range(moved):
        moving[count] = i = moving[k]
        peak, j = max(peak, abs(column[i])), np.int64(head[i])
        signed = j == 2 * m or not free[j - m * (j >= m)]
        room[i] = max(path.values[i], 0.0) * signed
        count += signed & (sign * column[i] > 0) | (not signed) & (j >= m)
    small, best = ROUNDING * CHECK_MARGIN * peak, NONE
    for k in range(count):
        i = moving[k]
        if abs(column[i]) > small:
            reach = min(reach, (room[i] + path.tolerances[0] / 2) / abs(column[i]))
    for k in range(count):
        i = moving[k]
        size, last = abs(column[i]), head[i] == 2 * m
        if size > small and room[i] - spent * last <= reach * size:
            best = np.int64(i) if best == NONE or last or size > abs(column[best]) else best
            if last:
                break
    return best, np.inf if best == NONE else room[best] / abs(column[best])


@routine
def _write_solution(free: Array, path: Path, y: Array) -> None:
    clear(y)
    dust = ZEROED * path.tolerances[0]
    for i, j in enumerate(path.head):
        if j < len(y):
            value = path.values[i]
            y[j] = value if (abs(value) if free[j] else value) > dust else 0.0


@routine
def _is_tied(free: Array, watch: Array, path: Path, factors: Factors) -> bool:
    """Whether watch·y may differ between solutions: whether adding it to q could move a tie."""
    m, moved = len(free), False
    for i in range(m):
        j = path.head[i]
        if abs(path.values[i]) > CHECK_MARGIN * path.tolerances[0] or (j < m and free[j]):
            continue
        if not moved:
            for k in range(m):
                path.column[k] = watch[k]
            solve_forward(factors, path.column)
            moved = True
        if abs(path.column[i]) > SMALL_PIVOT:
            return True
    return False
