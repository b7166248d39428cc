"""Sparse LU factors of a basis, updated in product form.

Pivots are chosen by Markowitz's rule with a threshold, as in Suhl and Suhl, "Computing sparse LU
factorizations for large-scale linear programming bases", ORSA J. Computing 2 (1990). L and U are
kept as one flat list of operations  x[target] -= value * x[source],  which runs without a branch.
A basic variable's position is the row in which it was pivoted, so no permutation is ever applied.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.kernels import inlined, routine, summing

# A pivot must be this share of the largest in its column. Below SINGULAR it is rounding error.
THRESHOLD, SINGULAR = 0.1, 1e-11
# An entry of an update below this is left out: the matrix has been scaled to entries near one.
NEGLIGIBLE = 1e-14
# Each update loses a little accuracy.
MOST_UPDATES = 100
# An update that fills one in so many rows is kept whole: SIMD applies it that many times as fast.
DENSE = 8
# Room for fill-in, as a multiple of the matrix's entries. Memory that is not touched costs nothing.
FILL = 40
# Factorising costs about as much as applying this many entries of updates for each of its own.
FACTORING_COST = 60
# Where `Factors.counts` keeps the operations, the updates, and the work spent on applying these.
OPERATIONS, UPDATES, SPENT = range(3)
# An entry's links: its place, and the next entry in its column and in its row.
ROW, COLUMN, BELOW, BESIDE = range(4)
NONE = -1
# The lists. Counts are of entries not yet eliminated, and a step is the size until it is taken.
COLUMN_FIRST, ROW_FIRST, COLUMN_COUNT, ROW_COUNT, COLUMN_STEP, ROW_STEP = range(6)
PIVOTS, WHERE, SHORT_COLUMNS, SHORT_ROWS, OPEN_COLUMNS, VARIABLES = range(6, 12)


class Packed(NamedTuple):
    """The columns of a matrix, or its rows. Unsigned indices spare numba a test for negatives."""

    starts: Array
    indices: Array
    values: Array

    @classmethod
    def of(cls, matrix: sparse.csc_array | sparse.csr_array) -> "Packed":
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)

    def with_own_values(self) -> "Packed":
        """For a kernel to patch."""
        return self._replace(values=self.values.copy())


class Factors(NamedTuple):
    # One row (target, source) for each operation, and after those for each entry of an update.
    places: Array
    values: Array
    reciprocals: Array
    # Where each update begins. Its first entry is its pivot.
    updates: Array
    counts: Array
    # The updates that are kept whole, and have only their pivot among the entries.
    is_dense: Array
    dense: Array
    # Scratch for factorising: linked entries, their values, and lists by row or column.
    links: Array
    entries: Array
    lists: Array


def allocate(size: int, nonzeros: int) -> Factors:
    room = min(size * size, FILL * nonzeros) + size
    total = room + (MOST_UPDATES + 1) * size
    return Factors(
        np.empty((total, 2), np.uint32), np.empty(total), np.empty(size),
        np.zeros(MOST_UPDATES + 2, np.uint32), np.zeros(3, np.int64),
        np.zeros(MOST_UPDATES + 1, bool), np.empty((MOST_UPDATES + 1, size)),
        np.empty((room, 4), np.int32), np.empty(room),
        np.empty((VARIABLES + 1, 2 * size + 1), np.int32),
    )  # fmt: skip


@routine
def solve_forward(factors: Factors, x: Array) -> None:
    """x ← B⁻¹ x"""
    places, values, reciprocals, updates, counts = factors[:5]
    for k in range(np.uint64(counts[OPERATIONS])):
        x[places[k, 0]] -= values[k] * x[places[k, 1]]
    for i in range(len(x)):
        x[i] *= reciprocals[i]
    for u in range(counts[UPDATES]):
        first, end = np.uint64(updates[u]), np.uint64(updates[u + 1])
        pivot = x[places[first, 0]] * values[first]
        if pivot != 0:
            x[places[first, 0]] = pivot
            for k in range(first + np.uint64(1), end):
                x[places[k, 0]] -= values[k] * pivot
            if factors.is_dense[u]:
                for i in range(len(x)):
                    x[i] -= factors.dense[u, i] * pivot
                counts[SPENT] += len(x) // DENSE
            counts[SPENT] += np.int64(end - first)


@routine
def solve_backward(factors: Factors, x: Array) -> None:
    """x ← B⁻ᵀ x"""
    places, values, reciprocals, updates, counts = factors[:5]
    for u in range(counts[UPDATES] - 1, -1, -1):
        first, end = np.uint64(updates[u]), np.uint64(updates[u + 1])
        total = x[places[first, 0]]
        for k in range(first + np.uint64(1), end):
            total -= values[k] * x[places[k, 0]]
        if factors.is_dense[u]:
            total -= _dot(factors.dense[u], x)
            counts[SPENT] += len(x) // DENSE
        x[places[first, 0]] = total * values[first]
        counts[SPENT] += np.int64(end - first)
    for i in range(len(x)):
        x[i] *= reciprocals[i]
    for step in range(counts[OPERATIONS]):
        k = np.uint64(counts[OPERATIONS] - 1 - step)
        x[places[k, 1]] -= values[k] * x[places[k, 0]]


@summing
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def add_column(columns: Packed, j: int, factor: float, x: Array) -> None:
    for k in range(np.uint64(columns.starts[j]), np.uint64(columns.starts[j + 1])):
        x[columns.indices[k]] += factor * columns.values[k]


@inlined
def dot_column(columns: Packed, j: int, x: Array) -> float:
    total = 0.0
    for k in range(np.uint64(columns.starts[j]), np.uint64(columns.starts[j + 1])):
        total += columns.values[k] * x[columns.indices[k]]
    return total


@inlined
def clear(x: Array) -> None:
    for i in range(len(x)):
        x[i] = 0


@routine
def solve_column(factors: Factors, columns: Packed, j: int, x: Array) -> None:
    """x ← B⁻¹ (column j)"""
    clear(x)
    add_column(columns, j, 1.0, x)
    solve_forward(factors, x)


@routine
def update(factors: Factors, position: int, column: Array) -> bool:
    """Put in a column, given as B⁻¹ times it. Whether it is now time to factorise afresh.

    That is once the updates have cost as much to apply as factorising would.
    """
    places, values, counts = factors.places, factors.values, factors.counts
    k = np.uint64(factors.updates[counts[UPDATES]])
    pivot, column[position] = column[position], 0.0
    places[k, 0], values[k] = position, 1 / pivot
    k += np.uint64(1)
    whole, filled = factors.dense[counts[UPDATES]], 0
    for i in range(len(column)):
        filled += abs(column[i]) > NEGLIGIBLE
    factors.is_dense[counts[UPDATES]] = filled * DENSE > len(column)
    if filled * DENSE > len(column):
        for i in range(len(column)):
            whole[i] = column[i] if abs(column[i]) > NEGLIGIBLE else 0.0
    else:
        for i in range(len(column)):
            places[k, 0], values[k] = i, column[i]
            k += np.uint64(abs(column[i]) > NEGLIGIBLE)
    column[position] = pivot
    counts[UPDATES] += 1
    factors.updates[counts[UPDATES]] = k
    budget = FACTORING_COST * (counts[OPERATIONS] + len(column))
    return bool(counts[UPDATES] >= MOST_UPDATES or counts[SPENT] > budget)


@routine
def factorise(factors: Factors, columns: Packed, head: Array, first_slack: int) -> bool:
    """Factorise the columns in `head`, and reorder it by pivot row. Whether they were regular.

    Columns that find no pivot give way to slacks: `first_slack` + i has the one entry -1, in row i.
    """
    links, entries, lists, size = factors.links, factors.entries, factors.lists, len(head)
    column_first, row_first = lists[COLUMN_FIRST], lists[ROW_FIRST]
    column_count, row_count = lists[COLUMN_COUNT], lists[ROW_COUNT]
    column_step, row_step = lists[COLUMN_STEP], lists[ROW_STEP]
    pivots, where = lists[PIVOTS], lists[WHERE]
    short_columns, short_rows = lists[SHORT_COLUMNS], lists[SHORT_ROWS]
    open_columns, variables = lists[OPEN_COLUMNS], lists[VARIABLES]
    for i in range(size):
        column_first[i] = row_first[i] = where[i] = NONE
        column_step[i] = row_step[i] = size
        column_count[i] = row_count[i] = 0
        open_columns[i], variables[i] = i, head[i]
    used = waiting_columns = waiting_rows = 0
    for j in range(size):
        for k in range(columns.starts[head[j]], columns.starts[head[j] + 1]):
            _link(factors, used, np.int64(columns.indices[k]), j, columns.values[k])
            used += 1
    for i in range(size):
        short_columns[waiting_columns], short_rows[waiting_rows] = i, i
        waiting_columns += column_count[i] == 1
        waiting_rows += row_count[i] == 1

    steps, still_open = 0, size
    while steps < size:
        # Singletons cause no fill-in, and most of a basis is made of them.
        if waiting_columns:
            waiting_columns -= 1
            j = short_columns[waiting_columns]
            pivot = _best_in_column(factors, j, size) if column_step[j] == size else NONE
        elif waiting_rows:
            waiting_rows -= 1
            i = short_rows[waiting_rows]
            pivot = row_first[i] if row_step[i] == size else NONE
            while pivot != NONE and column_step[links[pivot, COLUMN]] < size:
                pivot = links[pivot, BESIDE]
        else:
            j, still_open = _take_shortest_column(factors, still_open, size)
            if j == NONE:
                break
            pivot = _best_in_column(factors, j, size)
        if pivot == NONE or abs(entries[pivot]) < SINGULAR:
            continue
        r, j = links[pivot, ROW], links[pivot, COLUMN]
        if used + (column_count[j] - 1) * (row_count[r] - 1) > len(entries):
            break
        row_step[r] = column_step[j] = steps
        pivots[steps] = pivot
        steps += 1
        across = row_first[r]
        while across != NONE:
            other = links[across, COLUMN]
            if column_step[other] == size:
                if column_count[j] > 1:
                    used = _subtract(
                        factors, j, other, entries[across] / entries[pivot], used, size
                    )
                column_count[other] -= 1
                if column_count[other] == 1 and waiting_columns < 2 * size:
                    short_columns[waiting_columns] = other
                    waiting_columns += 1
            across = links[across, BESIDE]
        down = column_first[j]
        while down != NONE:
            i = links[down, ROW]
            row_count[i] -= 1
            if row_count[i] == 1 and row_step[i] == size and waiting_rows < 2 * size:
                short_rows[waiting_rows] = i
                waiting_rows += 1
            down = links[down, BELOW]

    for i in range(size):
        head[i], factors.reciprocals[i] = first_slack + i, -1.0
    for step in range(steps):
        r, j = links[pivots[step], ROW], links[pivots[step], COLUMN]
        head[r], factors.reciprocals[r] = variables[j], 1 / entries[pivots[step]]
    _list_operations(factors, steps)
    return steps == size


@inlined
def _link(factors: Factors, entry: int, i: int, j: int, value: float) -> None:
    links, lists = factors.links, factors.lists
    links[entry, ROW], links[entry, COLUMN] = i, j
    links[entry, BELOW], links[entry, BESIDE] = lists[COLUMN_FIRST, j], lists[ROW_FIRST, i]
    lists[COLUMN_FIRST, j] = lists[ROW_FIRST, i] = entry
    lists[COLUMN_COUNT, j] += 1
    lists[ROW_COUNT, i] += 1
    factors.entries[entry] = value


@inlined
def _take_shortest_column(factors: Factors, still_open: int, size: int) -> tuple[int, int]:
    """It leaves the list of open columns, as do those that have been pivoted."""
    count, step, open_columns = (
        factors.lists[COLUMN_COUNT],
        factors.lists[COLUMN_STEP],
        factors.lists[OPEN_COLUMNS],
    )
    k, best, fewest = 0, NONE, size + 1
    while k < still_open and fewest > 2:
        if step[open_columns[k]] < size:
            still_open -= 1
            open_columns[k] = open_columns[still_open]
            continue
        if count[open_columns[k]] < fewest:
            best, fewest = k, count[open_columns[k]]
        k += 1
    if best == NONE:
        return NONE, 0
    j, open_columns[best] = open_columns[best], open_columns[still_open - 1]
    return j, still_open - 1


@inlined
def _best_in_column(factors: Factors, j: int, size: int) -> int:
    """Of its large entries, the one in the shortest row."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    peak, down = 0.0, lists[COLUMN_FIRST, j]
    while down != NONE:
        if lists[ROW_STEP, links[down, ROW]] == size:
            peak = max(peak, abs(entries[down]))
        down = links[down, BELOW]
    best, merit, down = NONE, np.inf, lists[COLUMN_FIRST, j]
    while down != NONE:
        i, share = links[down, ROW], abs(entries[down]) / peak
        if (
            lists[ROW_STEP, i] == size
            and share >= THRESHOLD
            and lists[ROW_COUNT, i] - share < merit
        ):
            best, merit = down, lists[ROW_COUNT, i] - share
        down = links[down, BELOW]
    return best


@inlined
def _subtract(factors: Factors, j: int, other: int, factor: float, used: int, size: int) -> int:
    """Take factor * column j from another column, in the open rows. The entries now in use."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    row_step, where = lists[ROW_STEP], lists[WHERE]
    down = lists[COLUMN_FIRST, other]
    while down != NONE:
        where[links[down, ROW]] = down
        down = links[down, BELOW]
    down = lists[COLUMN_FIRST, j]
    while down != NONE:
        i = links[down, ROW]
        if row_step[i] == size:
            if where[i] != NONE and links[where[i], COLUMN] == other:
                entries[where[i]] -= factor * entries[down]
            else:
                _link(factors, used, i, other, -factor * entries[down])
                used += 1
        down = links[down, BELOW]
    return used


@routine
def _list_operations(factors: Factors, steps: int) -> None:
    """The columns of L in the order of their pivots, then those of U in reverse."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    count = 0
    for turn in range(2 * steps):
        step, sign = (turn, 1) if turn < steps else (2 * steps - 1 - turn, -1)
        r, down = (
            links[lists[PIVOTS, step], ROW],
            lists[COLUMN_FIRST, links[lists[PIVOTS, step], COLUMN]],
        )
        while down != NONE:
            value = entries[down] * factors.reciprocals[r]
            factors.places[count, 0], factors.places[count, 1] = links[down, ROW], r
            factors.values[count] = value
            count += (sign * (lists[ROW_STEP, links[down, ROW]] - step) > 0) & (value != 0)
            down = links[down, BELOW]
    factors.counts[OPERATIONS] = factors.updates[0] = count
    factors.counts[UPDATES] = factors.counts[SPENT] = 0
