"""Array types for annotations, and the few operations that NumPy lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


def largest(values: Array) -> float:
    """The largest magnitude, and zero for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def finite(matrix: sparse.csr_array) -> sparse.csr_array:
    """With zeros for the entries that are not."""
    entries = np.where(np.isfinite(matrix.data), matrix.data, 0)
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def row_peaks(rows: sparse.csr_array) -> Array:
    """The largest magnitude in each row."""
    peaks, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    peaks[filled] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1][filled])
    return peaks


def rms(rows: Array, weights: Array | None = None) -> Array:
    """The root mean square of each column."""
    return np.sqrt(np.square(rows).mean(axis=0) if weights is None else weights @ np.square(rows))


def map_eigenvalues(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """The symmetric matrix with the same axes, and `function` of its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def typical(values: Array) -> float:
    """The median magnitude of the finite entries that are not zero; one if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0
