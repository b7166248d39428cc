"""The simplex method down a batch of scenarios, each from its own last basis or its neighbour's.

`owners` says of each variable's lower and upper bound which multiplier sets it, if any.
"""

import numpy as np

from pyomo_tsp.lcp.engine import NO_SOLUTION, SOLVED, UNDECIDED
from pyomo_tsp.lcp.simplex.linear_program import PackedProgram
from pyomo_tsp.lcp.simplex.pivots import (
    AT_HIGH,
    AT_LOW,
    BASIC,
    DUAL,
    ENDLESS,
    GAVE_UP,
    INFEASIBLE,
    OPTIMAL,
    PRIMAL,
    State,
    find_basic_values,
    find_reduced_costs,
    optimise,
    refactorise,
)
from pyomo_tsp.lcp.sparse.factors import (
    NONE,
    Factors,
    add_column,
    clear,
    dot_column,
    solve_backward,
    solve_column,
    solve_forward,
    update,
)
from pyomo_tsp.lcp.sparse.kernel_data import Batch, Scaled
from pyomo_tsp.lcp.sparse.residuals import CHECK_MARGIN, SIGN_TOLERANCE, SMALL_PIVOT, ZEROED, holds
from pyomo_tsp.lcp.variation import Patch, apply_patch, is_new
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import borrowing, routine

# A basis that differs in more variables than this is quicker to factorise than to pivot to.
FEW_CHANGES = 20
# On the way to a known basis, a smaller pivot is not worth its loss of accuracy.
SAFE_PIVOT = 1e-3
# A scenario is left to HiGHS after this many pivots for each variable.
PIVOTS_A_VARIABLE = 20


@borrowing
def solve_batch(
    lp: PackedProgram, patches: tuple[Patch, Patch], scaled: Scaled, batch: Batch, state: State,
    factors: Factors, owners: Array, scratch: Array, alarm: Array,
) -> None:  # fmt: skip
    q, y, w = scratch[0], scratch[1], scratch[2]
    refactorise(lp.columns, state, factors)
    if batch.keep_bases:
        _solve_basis_systems(lp, patches, scaled.units, batch, state, factors, owners)
        return
    crowded = False
    for k in range(len(lp.multipliers) if len(batch.watch) else 0):
        crowded |= lp.crowded[k] and batch.watch[lp.multipliers[k]] != 0
    for s in range(len(batch.q)):
        for i in range(len(q)):
            q[i] = batch.q[s, i] * scaled.units[i]
        stale, new = _load_costs(lp, q, state) or s == 0, is_new(batch.theta, s)
        if new:
            apply_patch(scaled.patch, batch.theta, s, scaled.columns.values)
            apply_patch(patches[0], batch.theta, s, lp.columns.values)
            apply_patch(patches[1], batch.theta, s, lp.rows.values)
        if batch.guessed[s]:
            stale |= _load_basis(lp, batch.active[s], new, state, factors, owners[0])
        elif new:
            refactorise(lp.columns, state, factors)
        stale |= new
        crossed = _load_bounds(lp, q, state, owners)
        if batch.guessed[s]:
            _keep_owners(lp, q, batch.active[s], state, owners)
        status = UNDECIDED
        for _ in range(2):
            if stale:
                find_reduced_costs(lp.rows, state, factors)
            end, pivots = INFEASIBLE, 0
            if crossed == NONE:
                most = PIVOTS_A_VARIABLE * (len(state.x) + 10)
                end, pivots = optimise(lp.columns, lp.rows, state, factors, most, alarm)
            batch.pivots[s] += pivots
            if end == OPTIMAL:
                _write_solution(lp, state, owners, y, batch.active[s])
                if holds(scaled.columns, scaled.free, scaled.groups, state.tolerances, q, y, w):
                    status = SOLVED
                    break
            elif end != GAVE_UP:
                _write_certificate(lp, state, owners, end, crossed, y)
                status = NO_SOLUTION
                break
            refactorise(lp.columns, state, factors)
            stale = True
        if status == UNDECIDED:
            find_reduced_costs(lp.rows, state, factors)
        for i in range(len(q)):
            batch.y[s, i] = y[i] * scaled.units[i]
        batch.status[s] = status
        batch.tolerances[s, PRIMAL] = state.tolerances[PRIMAL]
        batch.tolerances[s, DUAL] = state.tolerances[DUAL]
        if status == SOLVED and len(batch.watch):
            batch.tied[s] = _is_tied(lp, batch.watch, crowded, q, state, factors)


@routine
def _solve_basis_systems(
    lp: PackedProgram, patches: tuple[Patch, Patch], units: Array, batch: Batch, state: State,
    factors: Factors, owners: Array,
) -> None:  # fmt: skip
    """Each is one solve with the LP's basis and one with its transpose."""
    theta, active, right, solution = batch.theta, batch.active, batch.q, batch.y
    for s in range(len(right)):
        new = is_new(theta, s)
        if new:
            apply_patch(patches[0], theta, s, lp.columns.values)
            apply_patch(patches[1], theta, s, lp.rows.values)
        _load_basis(lp, active[s], new, state, factors, owners[0])
        clear(state.x)
        for j, i in enumerate(lp.variables):
            state.cost[j] = -right[s, i] * units[i] * active[s, i]
        for k, i in enumerate(lp.multipliers):
            if active[s, i]:
                state.x[lp.bounded[k]] = right[s, i] * units[i] * lp.reciprocals[k]
        find_basic_values(lp.columns, state, factors)
        find_reduced_costs(lp.rows, state, factors)
        for j, i in enumerate(lp.variables):
            solution[s, i] = state.x[j] * units[i]
        for k, i in enumerate(lp.multipliers):
            solution[s, i] = (
                state.reduced[lp.bounded[k]] * lp.reciprocals[k] * units[i] * active[s, i]
            )


@routine
def _load_costs(lp: PackedProgram, q: Array, state: State) -> bool:
    """Whether they differ from the last scenario's."""
    changed = False
    for j in range(len(lp.variables)):
        changed |= state.cost[j] != -q[lp.variables[j]]
        state.cost[j] = -q[lp.variables[j]]
    return changed


@routine
def _load_bounds(lp: PackedProgram, q: Array, state: State, owners: Array) -> int:
    """A variable whose bounds contradict each other, if there is one."""
    low, high = state.low, state.high
    for j in range(len(low)):
        low[j], high[j], owners[0, j], owners[1, j] = -np.inf, np.inf, NONE, NONE
    for j in range(len(lp.floors)):
        low[j] = lp.floors[j]
    for k in range(len(lp.multipliers)):
        j, bound = lp.bounded[k], q[lp.multipliers[k]] * lp.reciprocals[k]
        if (lp.reciprocals[k] > 0 or lp.equations[k]) and bound > low[j]:
            low[j], owners[0, j] = bound, k
        if (lp.reciprocals[k] < 0 or lp.equations[k]) and bound < high[j]:
            high[j], owners[1, j] = bound, k
    for j in range(len(low)):
        if low[j] > high[j]:
            if low[j] - high[j] > SIGN_TOLERANCE * max(abs(low[j]), abs(high[j])):
                return j
            high[j] = low[j]
    return NONE


@routine
def _keep_owners(lp: PackedProgram, q: Array, active: Array, state: State, owners: Array) -> None:
    """Where several multipliers set the same bound, it stays with the one in the given basis."""
    for k in range(len(lp.multipliers)):
        if active[lp.multipliers[k]]:
            j, bound = lp.bounded[k], q[lp.multipliers[k]] * lp.reciprocals[k]
            slack = SIGN_TOLERANCE * abs(bound)
            if (lp.reciprocals[k] > 0 or lp.equations[k]) and bound >= state.low[j] - slack:
                owners[0, j] = k
            if (lp.reciprocals[k] < 0 or lp.equations[k]) and bound <= state.high[j] + slack:
                owners[1, j] = k


@routine
def _load_basis(
    lp: PackedProgram, active: Array, new: bool, state: State, factors: Factors, wanted: Array
) -> bool:
    """Take up a complementary basis, unless it is none. Whether the basic variables changed.

    The factors of a `new` matrix are always found afresh.
    """
    place, head = state.place, state.head
    clear(wanted)
    for j in range(len(lp.variables)):
        wanted[j] = BASIC if active[lp.variables[j]] else AT_LOW
    for k in range(len(lp.multipliers)):
        if active[lp.multipliers[k]]:
            wanted[lp.bounded[k]] = AT_LOW if lp.reciprocals[k] > 0 else AT_HIGH
    count = changes = 0
    for j in range(len(place)):
        count += wanted[j] == BASIC
        state.candidates[changes] = j
        changes += (wanted[j] == BASIC) & (place[j] != BASIC)
    if count != len(head):
        if new:
            refactorise(lp.columns, state, factors)
        return False

    afresh = new or changes > FEW_CHANGES
    for k in range(changes):
        if afresh:
            break
        solve_column(factors, lp.columns, np.int64(state.candidates[k]), state.column)
        position, pivot = NONE, SAFE_PIVOT
        for i in range(len(head)):
            if abs(state.column[i]) > pivot and wanted[head[i]] != BASIC:
                position, pivot = i, abs(state.column[i])
        afresh = position == NONE or update(factors, position, state.column)
        head[position] = state.candidates[k]
    count = 0
    for j in range(len(place)):
        place[j] = wanted[j]
        if afresh and wanted[j] == BASIC:
            head[count] = j
            count += 1
    if afresh:
        refactorise(lp.columns, state, factors)
    return changes > 0


@routine
def _write_solution(
    lp: PackedProgram, state: State, owners: Array, y: Array, active: Array
) -> None:
    dust, dual_dust = ZEROED * state.tolerances[PRIMAL], ZEROED * state.tolerances[DUAL]
    for j in range(len(lp.variables)):
        i, x, side = lp.variables[j], state.x[j], state.place[j]
        y[i] = x if (x > dust) | (x < -dust) & (lp.floors[j] < 0) else 0.0
        active[i] = (side == BASIC) | (side == AT_HIGH) | (owners[0, j] != NONE)
    for k in range(len(lp.multipliers)):
        i, j = lp.multipliers[k], lp.bounded[k]
        side, value = state.place[j], state.reduced[j] * lp.reciprocals[k]
        binds = (side == AT_LOW) & (owners[0, j] == k) | (side == AT_HIGH) & (owners[1, j] == k)
        active[i] = binds
        y[i] = (
            value if binds & ((value > dual_dust) | (value < -dual_dust) & lp.equations[k]) else 0.0
        )


@routine
def _write_certificate(
    lp: PackedProgram, state: State, owners: Array, end: int, crossed: int, v: Array
) -> None:
    clear(v)
    if end == ENDLESS:
        for j, i in enumerate(lp.variables):
            v[i] = state.row[j]
        return
    for j in range(len(state.row)):
        for side in range(2):
            sign, k = 1 - 2 * side, owners[side, j]
            weight = max(sign * state.row[j], 0.0) if crossed == NONE else 1.0 * (j == crossed)
            if k != NONE:
                v[lp.multipliers[k]] += sign * weight * lp.reciprocals[k]


@routine
def _is_tied(
    lp: PackedProgram, watch: Array, crowded: bool, q: Array, state: State, factors: Factors
) -> bool:
    """Whether watch·y may differ between solutions: whether it could move any tie, as a cost."""
    place, head, spare, ties = state.place, state.head, state.spare, state.candidates
    near, dual_near = CHECK_MARGIN * state.tolerances[PRIMAL], CHECK_MARGIN * state.tolerances[DUAL]
    count = 0
    for j in range(len(place)):
        ties[count] = j
        movable = (place[j] != BASIC) & (state.high[j] - state.low[j] > near)
        count += movable & (abs(state.reduced[j]) <= dual_near)
    if count:
        n = len(lp.variables)
        for i in range(len(head)):
            spare[i] = watch[lp.variables[head[i]]] if head[i] < n else 0.0
        solve_backward(factors, spare)
        for k in range(count):
            j = np.int64(ties[k])
            own = watch[lp.variables[j]] if j < n else 0.0
            if abs(own - dot_column(lp.columns, j, spare)) > SMALL_PIVOT:
                return True

    degenerate = False
    for j in head:
        degenerate |= min(state.x[j] - state.low[j], state.high[j] - state.x[j]) <= near
    if not (degenerate or crowded):
        return False

    # How the variables would move if each watched multiplier's bound did. All the bounds that a
    # variable touches must move alike, and one that is basic must move with them.
    moves, touched = state.row, state.weights
    for j in range(len(place)):
        moves[j], touched[j] = 0.0, j < len(lp.floors) and state.x[j] - lp.floors[j] <= near
    for k in range(len(lp.multipliers)):
        i, j = lp.multipliers[k], lp.bounded[k]
        if abs(q[i] * lp.reciprocals[k] - state.x[j]) <= near:
            move = watch[i] * lp.reciprocals[k]
            if touched[j] and move != moves[j]:
                return True
            moves[j], touched[j] = move, True
    count = 0
    for i in range(len(head)):
        ties[count] = i
        count += touched[head[i]] != 0
    if count:
        clear(spare)
        for j in range(len(moves)):
            if moves[j] != 0:
                add_column(lp.columns, j, moves[j], spare)
        solve_forward(factors, spare)
        for k in range(count):
            if abs(spare[ties[k]]) > SMALL_PIVOT:
                return True
    return False
