"""Scale the rows and columns of a matrix by powers of two, so that nothing is rounded.

Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices" (2001).
"""

import numpy as np

from pyomo_tsp.runtime.arrays import Array


def equilibrate(P: Array) -> tuple[Array, Array, Array]:
    """(R P C, R, C), such that each row and column has its largest entry near one."""
    diagonal = np.abs(P.diagonal())
    rows = 1 / np.sqrt(diagonal) if diagonal.all() else np.ones(len(P))
    columns = rows.copy()
    for _ in range(30):
        scaled = np.abs(P) * np.outer(rows, columns)
        peaks = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        peaks[peaks == 0] = 1
        if (np.abs(np.log2(peaks)) < 1).all():
            break
        rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
    for scale, filled in ((rows, P.any(axis=1)), (columns, P.any(axis=0))):
        if filled.any():
            scale[~filled] = np.median(scale[filled])
    rows, columns = np.exp2(np.round(np.log2([rows, columns])))
    return P * np.outer(rows, columns), rows, columns
