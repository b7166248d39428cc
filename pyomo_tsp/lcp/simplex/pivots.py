"""The bounded dual and primal simplex methods, for  min c·x,  [A, -I] x = 0,  low <= x <= high.

The dual prices by steepest edge and flips bounds on its way, the primal prices by Devex, and both
take Harris's two-pass ratio test. See Koberstein, "The dual simplex method, techniques for a fast
and stable implementation" (2005).
Reduced costs and basic values are perturbed in place where pivots stall. They are computed afresh
from the true data after each phase, and the other method then removes what is left.
"""

from typing import NamedTuple

import numpy as np

from pyomo_tsp.lcp.sparse.factors import (
    NEGLIGIBLE,
    NONE,
    UPDATES,
    Factors,
    Packed,
    add_column,
    clear,
    dot,
    factorise,
    list_above,
    solve_backward,
    solve_column,
    solve_forward,
    update,
)
from pyomo_tsp.lcp.sparse.residuals import (
    CHECK_MARGIN,
    SMALL_PIVOT,
    least_tolerance,
    scatter_of,
    tolerance_for,
)
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined, routine

# Where a variable is. A free one that is not basic rests at zero.
BASIC, AT_LOW, AT_HIGH, AT_ZERO = 0, 1, -1, 2
# How a phase ends. UNSURE asks for fresh values; on INFEASIBLE and ENDLESS, `row` is the proof.
# FINISHED is OPTIMAL on data that were never perturbed, and with few updates since they were fresh.
OPTIMAL, INFEASIBLE, ENDLESS, UNSURE, GAVE_UP, FINISHED = range(6)
# Where `State.tolerances` keeps those of values and of reduced costs.
PRIMAL, DUAL = range(2)
# Phases alternate at most this often.
PHASE_ROUNDS = 30
# After this many pivots that gain nothing, ties are broken by so many tolerances.
STALLED, PERTURBATION = 3, 1e4
# Values are computed afresh after a phase of more pivots than this, and after so many updates.
FEW_PIVOTS, REFRESH = 8, 16
# Or where the tolerances have become this many times too loose.
SLACKENING = 16
# The pivot, found once by row and once by column, must agree this closely.
PIVOT_AGREEMENT = 1e-6
# Weights start at one and not at their true values, so an update could take one below zero.
LEAST_WEIGHT = 0.1


class State(NamedTuple):
    """One item a variable, but for `head`, `column` and `spare`, which have one a row."""

    low: Array
    high: Array
    cost: Array
    x: Array
    reduced: Array
    place: Array
    weights: Array
    row: Array
    candidates: Array
    head: Array
    column: Array
    spare: Array
    tolerances: Array


def new_state(count: int, rows: int) -> State:
    low, high, cost, x, reduced, weights, row = np.zeros((7, count))
    place, head = np.full(count, AT_LOW, np.int8), np.arange(count - rows, count, dtype=np.uint32)
    place[head] = BASIC
    return State(
        low, high, cost, x, reduced, place, weights, row, np.empty(count + 1, np.uint32), head,
        np.zeros(rows), np.zeros(rows), np.zeros(2),
    )  # fmt: skip


@routine
def refactorise(columns: Packed, state: State, factors: Factors) -> bool:
    """Whether the basis was regular. If not, slacks have taken the place of some variables."""
    for j in state.head:
        state.place[j] = AT_LOW
    regular = factorise(factors, columns, state.head, len(state.x) - len(state.head))
    for j in state.head:
        state.place[j] = BASIC
    return bool(regular)


@routine
def find_reduced_costs(rows: Packed, state: State, factors: Factors) -> None:
    prices, reduced, head = state.spare, state.reduced, state.head
    for i in range(len(head)):
        prices[i] = state.cost[head[i]]
    tolerance = tolerance_for(prices)
    solve_backward(factors, prices)
    for j in range(len(reduced)):
        reduced[j] = state.cost[j]
    for i in range(len(head)):
        if prices[i] != 0:
            add_column(rows, i, -prices[i], reduced)
    for j in head:
        reduced[j] = 0
    state.tolerances[DUAL] = tolerance or least_tolerance(state.cost, state.cost)


@routine
def find_basic_values(columns: Packed, state: State, factors: Factors) -> None:
    """From the others' values. Those of the basic variables must be zero."""
    x, right = state.x, state.spare
    clear(right)
    for j in range(len(x)):
        if x[j] != 0:
            add_column(columns, j, -x[j], right)
    solve_forward(factors, right)
    for i in range(len(right)):
        x[state.head[i]] = right[i]


@routine
def _place_nonbasics(state: State) -> int:
    """At the bound that the reduced cost asks for. The number for which there is no such bound."""
    low, high, place, tolerance = state.low, state.high, state.place, state.tolerances[DUAL]
    wrong = 0
    for j in range(len(place)):
        if place[j] == BASIC:
            state.x[j] = 0
            continue
        d = state.reduced[j]
        up = d < -tolerance or (d <= tolerance and place[j] == AT_HIGH)
        if low[j] > -np.inf and not (up and high[j] < np.inf):
            place[j], state.x[j] = AT_LOW, low[j]
            wrong += d < -tolerance
        elif high[j] < np.inf:
            place[j], state.x[j] = AT_HIGH, high[j]
            wrong += d > tolerance
        else:
            place[j], state.x[j] = AT_ZERO, 0.0
            wrong += abs(d) > tolerance
    return wrong


@routine
def optimise(
    columns: Packed, rows: Packed, state: State, factors: Factors, most: int, alarm: Array
) -> tuple[int, int]:
    """From the present basis, whose reduced costs are known. How it ended, and the pivots taken."""
    pivots, looseness, confirming = 0, 0.0, False
    for turn in range(PHASE_ROUNDS):
        wrong = _place_nonbasics(state)
        tolerance = tolerance_for(state.x) or least_tolerance(state.low, state.high)
        state.tolerances[PRIMAL] = max(tolerance, looseness)
        find_basic_values(columns, state, factors)
        feasible = _most_infeasible(state) == NONE
        if feasible and not wrong:
            return OPTIMAL, pivots
        for j in range(len(state.weights)):
            state.weights[j] = 1
        if feasible:
            end, taken = _primal(columns, rows, state, factors, turn, most - pivots, alarm)
        else:
            if wrong:
                _perturb_costs(state, turn)
            end, taken = _dual(columns, rows, state, factors, turn, most - pivots, alarm)
        pivots += taken
        if end == GAVE_UP:
            break
        if end == FINISHED and not wrong and _tolerances_still_fit(state):
            return OPTIMAL, pivots
        # A proof counts only if it was read from fresh factors and true data.
        if end in (INFEASIBLE, ENDLESS) and confirming and not taken:
            shortfall = _shortfall(state) if end == INFEASIBLE else np.inf
            if shortfall > CHECK_MARGIN / 2 * tolerance:
                return end, pivots
            looseness = 1.5 * max(shortfall, looseness, tolerance)
            # On a nearly singular basis it would grow in every round, and the check with it.
            if looseness > CHECK_MARGIN * tolerance:
                break
        confirming = end not in (OPTIMAL, FINISHED)
        if confirming:
            refactorise(columns, state, factors)
        find_reduced_costs(rows, state, factors)
    return GAVE_UP, pivots


@routine
def _tolerances_still_fit(state: State) -> bool:
    """They do not once a far bound or a prohibitive price has ceased to decide the basis."""
    for i in range(len(state.head)):
        state.spare[i] = state.cost[state.head[i]]
    primal, dual = SLACKENING * tolerance_for(state.x), SLACKENING * tolerance_for(state.spare)
    return bool(state.tolerances[PRIMAL] <= primal and state.tolerances[DUAL] <= dual)


@routine
def _shortfall(state: State) -> float:
    """By how much the bounds that `row` combines contradict each other."""
    total = 0.0
    for j in range(len(state.row)):
        bound = state.low[j] if state.row[j] > 0 else state.high[j]
        if abs(bound) < np.inf:
            total += state.row[j] * bound
    return total


@routine
def _most_infeasible(state: State) -> int:
    best, merit = NONE, 0.0
    for i in range(len(state.head)):
        j = state.head[i]
        excess = max(state.low[j] - state.x[j], state.x[j] - state.high[j])
        if excess > state.tolerances[PRIMAL] and (
            best == NONE or excess * excess > merit * state.weights[j]
        ):
            best, merit = i, excess * excess / state.weights[j]
    return best


@routine
def _perturb_costs(state: State, turn: int) -> None:
    """Give every nonbasic variable a reduced cost of the right sign, and no two the same."""
    size = PERTURBATION * state.tolerances[DUAL] / (1 + turn * turn)
    for j in range(len(state.place)):
        side = state.place[j]
        if side == AT_ZERO:
            state.reduced[j] = 0
        elif side != BASIC:
            state.reduced[j] = side * (
                max(side * state.reduced[j], 0.0) + size * scatter_of(j, turn)
            )


@routine
def _find_row(rows: Packed, state: State, factors: Factors, position: int, sign: float) -> None:
    """`row` ← sign times that row of B⁻¹ [A, -I]."""
    unit = state.spare
    clear(unit)
    unit[position] = sign
    solve_backward(factors, unit)
    clear(state.row)
    for i in range(len(unit)):
        if abs(unit[i]) > NEGLIGIBLE:
            add_column(rows, i, unit[i], state.row)


@routine
def _exchange(
    columns: Packed, state: State, factors: Factors, position: int, entering: int, side: int,
    step: float,
) -> bool:  # fmt: skip
    """Move the entering variable by `step`, and pivot. Whether the basis is still regular."""
    x, reduced, row, head = state.x, state.reduced, state.row, state.head
    leaving = head[position]
    for i in range(len(head)):
        x[head[i]] -= step * state.column[i]
    x[entering] += step
    x[leaving] = state.low[leaving] if side == AT_LOW else state.high[leaving]
    share = reduced[entering] / row[entering]
    if share != 0:
        for j in range(len(row)):
            reduced[j] -= share * row[j]
    reduced[entering] = 0
    head[position], state.place[entering], state.place[leaving] = entering, BASIC, side
    return not update(factors, position, state.column) or refactorise(columns, state, factors)


@routine
def _dual(
    columns: Packed,
    rows: Packed,
    state: State,
    factors: Factors,
    turn: int,
    most: int,
    alarm: Array,
) -> tuple[int, int]:
    x, head, column, weights, spare = state.x, state.head, state.column, state.weights, state.spare
    stalled, exact = 0, True
    for pivots in range(most):
        if alarm[0]:
            break
        position = _most_infeasible(state)
        if position == NONE:
            return FINISHED if exact else OPTIMAL, pivots
        leaving = head[position]
        side = AT_LOW if x[leaving] < state.low[leaving] else AT_HIGH
        bound = state.low[leaving] if side == AT_LOW else state.high[leaving]
        _find_row(rows, state, factors, position, float(side))
        entering, flips = _dual_ratio_test(state, abs(x[leaving] - bound))
        if entering == NONE:
            return INFEASIBLE, pivots
        solve_column(factors, columns, entering, column)
        pivot = column[position]
        if abs(pivot - side * state.row[entering]) > PIVOT_AGREEMENT * abs(pivot):
            return UNSURE, pivots
        # Weights are the squared lengths of the rows of B⁻¹. `spare` still holds the leaving one.
        length, inverse = dot(spare, spare), 1 / pivot
        solve_forward(factors, spare)
        for i in range(len(head)):
            ratio = column[i] * inverse
            weight = weights[head[i]] + ratio * (ratio * length - 2 * side * spare[i])
            weights[head[i]] = max(weight, ratio * ratio, LEAST_WEIGHT)
        weights[entering] = length * inverse * inverse
        if flips:
            _flip(columns, state, factors, flips)
        if state.reduced[entering] * state.row[entering] > 0:
            state.reduced[entering] = 0
        stalled += abs(state.reduced[entering]) <= state.tolerances[DUAL]
        step = (x[leaving] - bound) / pivot
        if not _exchange(columns, state, factors, position, entering, side, step):
            return UNSURE, pivots + 1
        exact &= pivots < FEW_PIVOTS and factors.counts[UPDATES] % REFRESH > 0 and not stalled
        if stalled > STALLED:
            _perturb_costs(state, turn)
            stalled = -len(head)
    return GAVE_UP, most


@routine
def _dual_ratio_test(state: State, excess: float) -> tuple[int, int]:
    """The entering variable, and how many of the first `candidates` change bounds before it."""
    row, reduced, place, candidates = state.row, state.reduced, state.place, state.candidates
    count = 0
    for k in range(list_above(row, SMALL_PIVOT, candidates)):
        candidates[count] = j = candidates[k]
        helps = (row[j] * place[j] < 0) | (place[j] == AT_ZERO)
        count += helps & (state.low[j] < state.high[j])
    flips = 0
    while flips < count:
        reach = np.inf
        for k in range(flips, count):
            j = candidates[k]
            reach = min(
                reach, (_room(reduced[j], row[j]) + state.tolerances[DUAL] / 2) / abs(row[j])
            )
        end, best = flips, NONE
        for k in range(flips, count):
            j = candidates[k]
            if _room(reduced[j], row[j]) <= reach * abs(row[j]):
                candidates[k], candidates[end] = candidates[end], j
                end += 1
                excess -= abs(row[j]) * (state.high[j] - state.low[j])
                if best == NONE or abs(row[j]) > abs(row[best]):
                    best = np.int64(j)
        if not excess > state.tolerances[PRIMAL] or best == NONE:
            return best, flips
        flips = end
    return NONE, 0


@inlined
def _room(reduced: float, entry: float) -> float:
    return max(reduced if entry < 0 else -reduced, 0.0)


@routine
def _flip(columns: Packed, state: State, factors: Factors, count: int) -> None:
    change = state.spare
    clear(change)
    for k in range(count):
        j = state.candidates[k]
        state.place[j] = -state.place[j]
        bound = state.low[j] if state.place[j] == AT_LOW else state.high[j]
        add_column(columns, j, bound - state.x[j], change)
        state.x[j] = bound
    solve_forward(factors, change)
    for i in range(len(change)):
        state.x[state.head[i]] -= change[i]


@routine
def _primal(
    columns: Packed,
    rows: Packed,
    state: State,
    factors: Factors,
    turn: int,
    most: int,
    alarm: Array,
) -> tuple[int, int]:
    head, column, weights, row = state.head, state.column, state.weights, state.row
    stalled = 0
    for pivots in range(most):
        if alarm[0]:
            break
        entering = _most_attractive(state)
        if entering == NONE:
            return OPTIMAL, pivots
        sign = 1 if state.reduced[entering] < 0 else -1
        solve_column(factors, columns, entering, column)
        position, step = _primal_ratio_test(state, sign)
        width = state.high[entering] - state.low[entering]
        if position == NONE and width == np.inf:
            clear(row)
            row[entering] = sign
            for i in range(len(head)):
                row[head[i]] = -sign * column[i]
            return ENDLESS, pivots
        if width <= step:
            state.candidates[0] = entering
            _flip(columns, state, factors, 1)
            continue
        _find_row(rows, state, factors, position, 1.0)
        pivot = column[position]
        if abs(pivot - row[entering]) > PIVOT_AGREEMENT * abs(pivot):
            return UNSURE, pivots
        reference = weights[entering] / (pivot * pivot)
        for j in range(len(row)):
            weights[j] = max(weights[j], row[j] * row[j] * reference)
        weights[head[position]] = max(reference, 1.0)
        side = AT_LOW if sign * pivot > 0 else AT_HIGH
        if not _exchange(columns, state, factors, position, entering, side, sign * step):
            return UNSURE, pivots + 1
        stalled += step <= state.tolerances[PRIMAL]
        if stalled > STALLED:
            _perturb_values(state, turn)
            stalled = -len(head)
    return GAVE_UP, most


@routine
def _most_attractive(state: State) -> int:
    best, merit = NONE, 0.0
    for j in range(len(state.place)):
        d, side = state.reduced[j], state.place[j]
        gain = abs(d) if side == AT_ZERO else -side * d
        movable = gain > state.tolerances[DUAL] and state.low[j] < state.high[j]
        if movable and (best == NONE or gain * gain > merit * state.weights[j]):
            best, merit = j, gain * gain / state.weights[j]
    return best


@routine
def _primal_ratio_test(state: State, sign: int) -> tuple[int, float]:
    column, room, reach = state.column, state.spare, np.inf
    for i in range(len(column)):
        j, room[i] = state.head[i], np.inf
        if abs(column[i]) > SMALL_PIVOT:
            falling = sign * column[i] > 0
            room[i] = max(state.x[j] - state.low[j] if falling else state.high[j] - state.x[j], 0.0)
            reach = min(reach, (room[i] + state.tolerances[PRIMAL] / 2) / abs(column[i]))
    best = NONE
    for i in range(len(column)):
        blocks = room[i] < np.inf and room[i] <= reach * abs(column[i])
        if blocks and (best == NONE or abs(column[i]) > abs(column[best])):
            best = i
    return best, np.inf if best == NONE else room[best] / abs(column[best])


@routine
def _perturb_values(state: State, turn: int) -> None:
    """Lift the basic variables off their bounds."""
    for j in state.head:
        lift = PERTURBATION * state.tolerances[PRIMAL] / (1 + turn * turn) * scatter_of(j, turn)
        lift = min(lift, (state.high[j] - state.low[j]) / 2)
        state.x[j] = min(max(state.x[j], state.low[j] + lift), state.high[j] - lift)
