"""Bound the variables of a linear second stage whose rows the plan leaves alone.

Whatever the plan makes of its costs, it has an optimum at a vertex. So a bound that holds at every
vertex cuts off no plan's optimum, even where the polyhedron is unbounded. Bounds are found for
variables that lie in one row only, as the dual of a capacity does: at a vertex such a variable is
zero, or its row is tight.
"""

import numpy as np
from scipy import sparse

from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem.symbols import depends, rows_using
from pyomo_tsp.runtime.arrays import Array

# Two entries of a row are opposite if they are so to rounding.
OPPOSITE = 1e-12


def vertex_bounds(program: Program) -> Array:
    """For each scenario, upper bounds on the u of a convex form. Most may be infinite."""
    problem, width, tail = program.problem, program.u.numel(), program.problem.measure.levels
    upper, block = np.full((program.count, width), np.inf), program.block
    block = block[: block.numel() - tail, 0]
    if depends(block, program.z) or rows_using(problem.relaxed_cost, problem.symbols[1], 2).any():
        return upper
    linearised = Jacobian([program.u, program.omega], block)
    floors = program.bounds().lower[problem.n :][:width]
    for s, omega in enumerate(program.table.values):
        constants, rows = linearised(np.zeros(width), omega)
        upper[s] = at_vertices(rows, -constants, floors == 0)
    return upper


def at_vertices(rows: sparse.csr_array, ends: Array, signed: Array) -> Array:
    """Of v with  rows v >= ends,  some of them equations, and v[signed] >= 0."""
    rows = sparse.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    lone = signed & (np.bincount(rows.indices, minlength=len(signed)) == 1)
    own, others = sparse.coo_array(rows[:, lone]), sparse.csr_array(rows[:, ~lone])
    # A row's lone columns are parallel, so at a vertex only one of them is not zero.
    side, free = np.sign(own.data), ~signed[~lone]
    opposed = (others[own.row] * side[:, None] < 0).sum(axis=1) + abs(others[own.row]) @ free
    room = np.where(opposed > 0, np.inf, (side * ends[own.row]).clip(0))
    room = np.minimum(room, _longest_cycle(others, ends)[own.row])
    upper = np.full(len(signed), np.inf)
    upper[np.flatnonzero(lone)[own.col]] = room / np.abs(own.data)
    return upper


def _longest_cycle(rows: sparse.csr_array, ends: Array) -> Array:
    """How far each row can be from its end at a vertex, if the rows are arcs of a network.

    The rows that are at their ends then hold a spanning tree, so that distance is the length of a
    simple cycle. Such a cycle leaves each node at most once, and enters it at most once.
    """
    counts, ground = np.diff(rows.indptr), rows.shape[1]
    if not rows.nnz or counts.max() > 2 or (units := _node_units(rows)) is None:
        return np.full(len(ends), np.inf)
    first = rows.indptr[:-1][arcs := counts > 0]
    tails, heads = rows.indices[first], np.append(rows.indices, ground)[first + 1]
    heads, factors = np.where(counts[arcs] == 2, heads, ground), rows.data[first] * units[tails]
    lengths = ends[arcs] / factors
    # A sign is an arc of no length, which adds nothing to these sums.
    longest = np.zeros((2, ground + 1))
    for way, sign in zip(longest, (1, -1)):
        np.maximum.at(way, np.append(tails, heads), sign * np.append(lengths, -lengths))
    room = np.abs(ends)
    room[arcs] = longest.sum(axis=1).min() * np.abs(factors)
    return room


def _node_units(rows: sparse.csr_array) -> Array | None:
    """Factors for the columns that make the two entries of each row opposite, if there are any."""
    first = rows.indptr[:-1][np.diff(rows.indptr) == 2]
    i, j, gains = rows.indices[first], rows.indices[first + 1], -rows.data[first]
    gains, units = gains / rows.data[first + 1], np.zeros(rows.shape[1])
    while not units.all():
        units[np.argmin(units != 0)] = 1
        while (reached := (units[i] == 0) != (units[j] == 0)).any():
            forward, back = reached & (units[j] == 0), reached & (units[i] == 0)
            units[j[forward]] = (units[i] * gains)[forward]
            units[i[back]] = (units[j] / gains)[back]
    return units if np.allclose(units[i] * gains, units[j], OPPOSITE, 0) else None
