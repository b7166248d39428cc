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
# Factorising costs about as much as applying this many entries of updates for each of its own.
FACTORING_COST = 60
# Where `Factors.counts` keeps the operations, the updates, and the work spent on applying these,
# and whether a factorisation has run out of room.
OPERATIONS, UPDATES, SPENT, CRAMPED = range(4)
# An entry's links: its place, and the next entry in its column and in its row. Entry 0 is none.
ROW, COLUMN, BELOW, BESIDE = range(4)
NONE = -1
# Entries that are tested at once: their flags must fit in a positive integer.
WORD = 32
# From this length on a sum is worth taking in SIMD registers, which changes its last bits.
LONG = 96
# The lists. Counts are of entries not yet eliminated, and a step is the size until it is taken.
COLUMN_FIRST, ROW_FIRST, COLUMN_COUNT, ROW_COUNT, COLUMN_STEP, ROW_STEP = range(6)
PIVOT_ROW, WHERE, SHORT_COLUMNS, SHORT_ROWS, OPEN_COLUMNS, LIVE, VARIABLES = range(6, 13)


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


def allocate(size: int, nonzeros: int, fill: int) -> Factors:
    """With room for `fill` times the matrix's entries."""
    # A pivot asks for room for all that it could fill in, even where the matrix is full already.
    room = min(2 * size * size, fill * nonzeros) + size + 1
    total = room + (MOST_UPDATES + 1) * size
    return Factors(
        np.empty((total, 2), np.uint32), np.empty(total), np.empty(size),
        np.zeros(MOST_UPDATES + 2, np.uint32), np.zeros(4, np.int64),
        np.zeros(MOST_UPDATES + 1, bool), np.empty((MOST_UPDATES + 1, size)),
        np.empty((4, room), np.uint32), np.empty(room),
        np.empty((VARIABLES + 1, 2 * size + 1), np.uint32),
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
            total -= dot(factors.dense[u], x)
            counts[SPENT] += len(x) // DENSE
        x[places[first, 0]] = total * values[first]
        counts[SPENT] += np.int64(end - first)
    for i in range(len(x)):
        x[i] *= reciprocals[i]
    for step in range(counts[OPERATIONS]):
        k = np.uint64(counts[OPERATIONS] - 1 - step)
        x[places[k, 1]] -= values[k] * x[places[k, 0]]


@routine
def dot(a: Array, b: Array) -> float:
    """Four sums side by side keep the processor busy, in an order that Python can repeat."""
    if len(a) >= LONG:
        return _dot_in_any_order(a, b)
    first = second = third = fourth = 0.0
    for k in range(len(a) // 4):
        first += a[4 * k] * b[4 * k]
        second += a[4 * k + 1] * b[4 * k + 1]
        third += a[4 * k + 2] * b[4 * k + 2]
        fourth += a[4 * k + 3] * b[4 * k + 3]
    for i in range(len(a) // 4 * 4, len(a)):
        first += a[np.uint64(i)] * b[np.uint64(i)]
    return (first + second) + (third + fourth)


@summing
def _dot_in_any_order(a: Array, b: Array) -> float:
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
def list_above(x: Array, least: float, found: Array) -> int:
    """List the entries that are larger in magnitude. SIMD tests them into the bits of a word."""
    count = 0
    for first in range(0, len(x), WORD):
        bits = 0
        for i in range(min(WORD, len(x) - first)):
            bits |= np.int64(abs(x[np.uint64(first + i)]) > least) << i
        while bits:
            found[np.uint64(count)] = first + (np.float64(bits & -bits).view(np.int64) >> 52) - 1023
            count, bits = count + 1, bits & (bits - 1)
    return count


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
    column_count, row_count = lists[COLUMN_COUNT], lists[ROW_COUNT]
    column_step, row_step = lists[COLUMN_STEP], lists[ROW_STEP]
    short_columns, short_rows = lists[SHORT_COLUMNS], lists[SHORT_ROWS]
    open_columns, variables = lists[OPEN_COLUMNS], lists[VARIABLES]
    for i in range(size):
        lists[COLUMN_FIRST, i] = lists[ROW_FIRST, i] = lists[WHERE, i] = 0
        column_step[i] = row_step[i] = size
        column_count[i] = row_count[i] = 0
        open_columns[i], variables[i] = i, head[i]
        head[i], factors.reciprocals[i] = first_slack + i, -1.0
    links[COLUMN, 0], used, waiting_columns, waiting_rows = size, 1, 0, 0
    for j in range(size):
        for k in range(columns.starts[variables[j]], columns.starts[variables[j] + 1]):
            _link(factors, used, columns.indices[k], j, columns.values[k])
            used += 1
    for i in range(size):
        short_columns[waiting_columns], short_rows[waiting_rows] = i, i
        waiting_columns += column_count[i] == 1
        waiting_rows += row_count[i] == 1

    # Passes over the open columns take those that are no longer than the last pass's shortest.
    steps, still_open, cursor, limit, shortest = 0, size, 0, 0, size
    while steps < size:
        # Singletons cause no fill-in, and most of a basis is made of them.
        if waiting_columns:
            waiting_columns -= 1
            pivot = _best_in_column(factors, short_columns[waiting_columns], size)
        elif waiting_rows:
            waiting_rows -= 1
            pivot = _alone_in_row(factors, short_rows[waiting_rows], size)
        elif cursor < still_open:
            j = open_columns[cursor]
            if column_step[j] == size and column_count[j] > limit:
                cursor, shortest = cursor + 1, min(shortest, column_count[j])
                continue
            still_open -= 1
            open_columns[cursor] = open_columns[still_open]
            pivot = _best_in_column(factors, j, size)
        elif still_open:
            cursor, limit, shortest = 0, shortest, size
            continue
        else:
            break
        if not pivot or abs(entries[pivot]) < SINGULAR:
            continue
        r, j = links[ROW, pivot], links[COLUMN, pivot]
        if used + (column_count[j] - 1) * (row_count[r] - 1) > len(entries):
            factors.counts[CRAMPED] = 1
            break
        row_step[r] = column_step[j] = steps
        head[r], factors.reciprocals[r] = variables[j], 1 / entries[pivot]
        lists[PIVOT_ROW, j], steps = r, steps + 1
        down, live = lists[COLUMN_FIRST, j], 0
        while down:
            i = links[ROW, down]
            row_count[i] -= 1
            lists[LIVE, live] = down
            live += (row_step[i] == size) & (entries[down] != 0)
            if row_count[i] == 1 and row_step[i] == size and waiting_rows < 2 * size:
                short_rows[waiting_rows] = i
                waiting_rows += 1
            down = links[BELOW, down]
        across = lists[ROW_FIRST, r]
        while across:
            other = links[COLUMN, across]
            if column_step[other] == size:
                if live and entries[across] != 0:
                    factor = entries[across] / entries[pivot]
                    used = _subtract(factors, live, other, factor, used, size)
                column_count[other] -= 1
                if column_count[other] == 1 and waiting_columns < 2 * size:
                    short_columns[waiting_columns] = other
                    waiting_columns += 1
            across = links[BESIDE, across]
    _list_operations(factors, used, size)
    return steps == size


@inlined
def _link(factors: Factors, entry: int, i: int, j: int, value: float) -> None:
    links, lists = factors.links, factors.lists
    links[ROW, entry], links[COLUMN, entry] = i, j
    links[BELOW, entry], links[BESIDE, entry] = lists[COLUMN_FIRST, j], lists[ROW_FIRST, i]
    lists[COLUMN_FIRST, j] = lists[ROW_FIRST, i] = entry
    lists[COLUMN_COUNT, j] += 1
    lists[ROW_COUNT, i] += 1
    factors.entries[entry] = value


@routine
def _gather(factors: Factors, j: int, size: int) -> None:
    """Note WHERE the column has its entries, and drop from its list those in pivoted rows."""
    rows, below, lists = factors.links[ROW], factors.links[BELOW], factors.lists
    last, down = np.uint32(0), lists[COLUMN_FIRST, j]
    while down:
        lists[WHERE, rows[down]] = below[last] = down
        last, down = down if lists[ROW_STEP, rows[down]] == size else last, below[down]
    below[last] = 0
    lists[COLUMN_FIRST, j] = below[0]


@inlined
def _alone_in_row(factors: Factors, i: int, size: int) -> int:
    """The row's last entry, if it is large in its column. None if the row has been pivoted.

    A small one may be all that is left where two columns nearly cancel.
    """
    links, entries, lists = factors.links, factors.entries, factors.lists
    entry = lists[ROW_FIRST, i] if lists[ROW_STEP, i] == size else 0
    while entry and lists[COLUMN_STEP, links[COLUMN, entry]] < size:
        entry = links[BESIDE, entry]
    down = lists[COLUMN_FIRST, links[COLUMN, entry]] if entry else 0
    while down:
        is_open = lists[ROW_STEP, links[ROW, down]] == size
        if is_open and abs(entries[entry]) < THRESHOLD * abs(entries[down]):
            return 0
        down = links[BELOW, down]
    return int(entry)


@inlined
def _best_in_column(factors: Factors, j: int, size: int) -> int:
    """Of its large entries, the one in the shortest row. None if it has been pivoted."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    if lists[COLUMN_STEP, j] < size:
        return 0
    _gather(factors, j, size)
    peak, down = 0.0, lists[COLUMN_FIRST, j]
    while down:
        peak, down = max(peak, abs(entries[down])), links[BELOW, down]
    best, merit, down = 0, np.inf, lists[COLUMN_FIRST, j]
    while down:
        length, share = lists[ROW_COUNT, links[ROW, down]], abs(entries[down]) / peak
        if share >= THRESHOLD and length - share < merit:
            best, merit = down, length - share
        down = links[BELOW, down]
    return best


@inlined
def _subtract(factors: Factors, live: int, other: int, factor: float, used: int, size: int) -> int:
    """Take factor times the pivot column's LIVE entries from another. The entries now in use."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    _gather(factors, other, size)
    for k in range(live):
        entry = lists[LIVE, k]
        target = lists[WHERE, links[ROW, entry]]
        if links[COLUMN, target] == other:
            entries[target] -= factor * entries[entry]
        else:
            _link(factors, used, links[ROW, entry], other, -factor * entries[entry])
            used += 1
    return used


@routine
def _list_operations(factors: Factors, used: int, size: int) -> None:
    """By a counting sort: the columns of L in the order of their pivots, then U's in reverse."""
    links, entries, lists = factors.links, factors.entries, factors.lists
    # What is no operation gets the last key.
    keys, ends, none = links[BELOW], lists[WHERE], 2 * size
    for key in range(none + 1):
        ends[key] = 0
    for k in range(1, used):
        row, step = lists[ROW_STEP, links[ROW, k]], lists[COLUMN_STEP, links[COLUMN, k]]
        idle = (row == step) | (step == size) | (entries[k] == 0)
        keys[k] = none if idle else step if row > step else none - 1 - step
        ends[keys[k]] += 1
    for key in range(none):
        ends[key + 1] += ends[key]
    factors.counts[OPERATIONS] = factors.updates[0] = ends[none - 1] if size else 0
    factors.counts[UPDATES] = factors.counts[SPENT] = 0
    for k in range(1, used):
        if keys[k] < none:
            ends[keys[k]] -= 1
            place, r = ends[keys[k]], lists[PIVOT_ROW, links[COLUMN, k]]
            factors.places[place, 0], factors.places[place, 1] = links[ROW, k], r
            factors.values[place] = entries[k] * factors.reciprocals[r]
