"""Read the matrix P of a Recourse in any of the forms that it may take."""

from collections.abc import Mapping, Sequence
from numbers import Real
from operator import length_hint
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Param
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_tsp.errors import ModelError, listing

Rows = list[list[tuple[int, Any]]]


def flat(*indices: Any) -> tuple[Any, ...]:
    """Indices joined into one tuple, as Pyomo joins them."""
    return tuple(
        part for index in indices for part in (index if isinstance(index, tuple) else (index,))
    )


def default_indices(matrix: Any, owner: str) -> list[Any]:
    """The index set to use when none is given."""
    if isinstance(matrix, pd.DataFrame):
        return list(matrix.index)
    if isinstance(matrix, Mapping | IndexedComponent):
        raise ModelError(f"{owner} needs over=, the set that indexes the rows of its matrix.")
    return list(range(_array(matrix, owner).shape[0]))


def nonzeros(matrix: Any, indices: Sequence[Any], owner: str) -> Rows:
    """For each row, (column, entry) pairs. Mutable Params stay Params, to be read at each solve."""
    m = len(indices)
    if isinstance(matrix, Mapping | IndexedComponent):
        entries = _by_key(matrix, indices, owner)
    else:
        if isinstance(matrix, pd.DataFrame):
            matrix = _aligned(matrix, indices, owner)
        array = _array(matrix, owner)
        if array.shape != (m, m):
            raise ModelError(
                f"The matrix of {owner} has shape {array.shape}, but its set has {m} members. "
                f"It must be square, ({m}, {m})."
            )
        entries = _by_position(array)

    rows: Rows = [[] for _ in indices]
    for i, j, entry in entries:
        if isinstance(entry, NumericValue):
            rows[i].append((j, entry))
        elif not (isinstance(entry, Real) and np.isfinite(float(entry))):
            raise ModelError(
                f"The matrix of {owner} has {entry!r} in row {indices[i]!r}, column "
                f"{indices[j]!r}. Every entry must be a finite number."
            )
        elif entry != 0:
            rows[i].append((j, float(entry)))
    return rows


def _by_position(array: Any) -> list[tuple[int, int, Any]]:
    if sparse.issparse(array):
        array = sparse.coo_array(array, copy=True)
        array.sum_duplicates()
        return list(zip(array.row.tolist(), array.col.tolist(), array.data.tolist()))
    numeric = array.dtype.kind in "fiu"
    where = np.nonzero(array) if numeric else np.indices(array.shape).reshape(2, -1)
    return list(zip(where[0].tolist(), where[1].tolist(), array[tuple(where)].tolist()))


def _array(matrix: Any, owner: str) -> Any:
    if sparse.issparse(matrix):
        return matrix if matrix.ndim > 1 else matrix.reshape(1, -1)
    if isinstance(matrix, str | FunctionType):
        raise ModelError(
            f"The matrix of {owner} is a {type(matrix).__name__}. Give nested lists, an array, a "
            f"sparse matrix, a DataFrame, a dict or a Param."
        )
    if isinstance(matrix, list | tuple) and len(set(map(length_hint, matrix))) > 1:
        raise ModelError(f"The matrix of {owner} is not square: its rows differ in length.")
    return np.atleast_2d(np.asarray(matrix, None if isinstance(matrix, np.ndarray) else object))


def _aligned(frame: pd.DataFrame, indices: Sequence[Any], owner: str) -> Any:
    positions = []
    for side, labels in (("row", frame.index), ("column", frame.columns)):
        # A header read from CSV is text even where the index is not.
        found = {str(label): k for k, label in enumerate(labels)}
        if len(found) < len(labels):
            raise ModelError(f"The matrix of {owner} has a {side} label twice.")
        if missing := [index for index in indices if str(index) not in found]:
            raise ModelError(
                f"The matrix of {owner} has no {side} labelled {listing(missing)}. A DataFrame is "
                f"aligned by label, and its {side}s are {listing(labels)}."
            )
        positions.append([found[str(index)] for index in indices])
    return frame.to_numpy()[np.ix_(*positions)]


def _by_key(matrix: Any, indices: Sequence[Any], owner: str) -> list[tuple[int, int, Any]]:
    positions = {flat(index): k for k, index in enumerate(indices)}

    def place(key: tuple[Any, ...]) -> tuple[int, int] | None:
        for cut in range(1, len(key)):
            if key[:cut] in positions and key[cut:] in positions:
                return positions[key[:cut]], positions[key[cut:]]
        return None

    if isinstance(matrix, IndexedComponent):
        if not any(place(flat(key)) for key in matrix.index_set()):
            raise ModelError(
                f"The matrix of {owner}, {matrix.name}, is not indexed by its set twice."
            )
        is_sparse = isinstance(matrix, Param) and not matrix.mutable and matrix.default() == 0
        keys = matrix.sparse_keys() if is_sparse else matrix.keys()
        found = {at: matrix[key] for key in keys if (at := place(flat(key)))}
        return [(*at, found[at]) for at in sorted(found)]
    given: dict[tuple[Any, ...], Any] = {}
    for key, entry in matrix.items():
        if isinstance(entry, Mapping):
            given |= {flat(key, column): each for column, each in entry.items()}
        else:
            given[flat(*flat(key))] = entry
    if unknown := [key for key in given if not place(key)]:
        raise ModelError(
            f"The matrix of {owner} has the key {listing(unknown)}, which is not a (row, column) "
            f"pair from its set."
        )
    return [(*at, entry) for key, entry in given.items() if (at := place(key))]
