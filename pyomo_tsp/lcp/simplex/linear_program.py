"""Lay out a linear program for the simplex kernel, from the matrix of its KKT system.

One side of the LCP's coordinates are the LP's variables. Each of the others is the multiplier of a
row  factor * x_j >= q_k,  where x_j is one of those variables if the row has a single entry, and
else a slack. Opposite rows share one slack. So bounds and ranges cost the basis nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.sparse.factors import Packed
from pyomo_tsp.lcp.sparse.structure import Sides, fingerprints
from pyomo_tsp.lcp.variation import NO_PATCH, Patch, Variation, places_in
from pyomo_tsp.runtime.arrays import Array


class PackedProgram(NamedTuple):
    # Of [A, -I].
    columns: Packed
    rows: Packed
    # For each variable of A: its coordinate, and its own lower bound of zero or minus infinity.
    variables: Array
    floors: Array
    # For each multiplier: its coordinate, what it bounds, 1 / factor, and whether it is free.
    multipliers: Array
    bounded: Array
    reciprocals: Array
    equations: Array
    # For each multiplier: whether what it bounds has another bound too.
    crowded: Array


def as_linear_program(
    P: sparse.csr_array, free: Array, sides: Sides, variation: Variation | None, units: Array
) -> tuple[PackedProgram, tuple[Patch, ...]]:
    """Also the patches of its columns and of its rows. P has been scaled by `units`."""
    marks, lengths = fingerprints(P), np.diff(P.indptr)
    if variation:
        # A row that varies is no bound, and is not always the opposite of another.
        varying = np.unique(variation.terms.rows)
        marks[varying] = (2 + np.arange(len(varying))) * (1 + np.abs(marks).max())
        lengths[varying] += 1
    # Either side can be the primal. The one that leaves fewer rows has the smaller basis.
    distinct = np.unique(np.abs(marks), return_index=True)[1]
    distinct = distinct[lengths[distinct] > 1]
    votes = np.bincount(sides.parts[distinct], np.where(sides.primal[distinct], 1, -1), sides.count)
    primal = np.where(lengths > 0, sides.primal ^ (votes < 0)[sides.parts], True)

    variables, multipliers = np.flatnonzero(primal), np.flatnonzero(~primal)
    W, marks = P[multipliers][:, variables], marks[multipliers]
    single = lengths[multipliers] == 1
    bounded, factors = np.empty(len(multipliers), int), np.empty(len(multipliers))
    firsts = W.indptr[:-1][single]
    bounded[single], factors[single] = W.indices[firsts], W.data[firsts]
    _, first, group = np.unique(np.abs(marks[~single]), return_index=True, return_inverse=True)
    # In the model's own order, in which neighbouring rows tend to share variables.
    rank = np.argsort(np.argsort(first))
    bounded[~single] = len(variables) + rank[group]
    factors[~single] = np.sign(marks[~single] * marks[~single][first][group])
    A = W[np.flatnonzero(~single)[np.sort(first)]]
    matrix = sparse.hstack([A, -sparse.eye_array(A.shape[0])], format="csr")
    bounds = np.bincount(np.append(bounded, np.flatnonzero(~free[variables])))
    columns, patches = matrix.tocsc(), [NO_PATCH] * 2
    if variation:
        kept, position = ~primal[variation.terms.rows], np.empty(len(primal), int)
        position[variables], position[multipliers] = (
            np.arange(len(variables)),
            bounded - len(variables),
        )
        places = position[variation.terms.rows[kept]], position[variation.terms.columns[kept]]
        patches = [
            variation.patch(places_in(each, *places), (units, units), kept)
            for each in (columns, matrix)
        ]
    return PackedProgram(
        Packed.of(columns), Packed.of(matrix), variables.astype(np.uint32),
        np.where(free[variables], -np.inf, 0.0), multipliers.astype(np.uint32),
        bounded.astype(np.uint32), 1 / factors, free[multipliers], bounds[bounded] > 1,
    ), tuple(patches)  # fmt: skip
