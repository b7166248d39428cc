"""Find the scenarios that repeat, as draws from a discrete distribution do."""

import numpy as np
import pandas as pd

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk

# So many rows are looked at first, which costs next to nothing where none repeats.
PROBED = 128
# Copying answers pays if at most this share of the scenarios is distinct.
MOST_DISTINCT = 0.5


def find_repeats(chunk: Chunk) -> tuple[Array, Array] | None:
    """The first row of each distinct scenario, and for every row which of those it equals."""
    values = chunk.values
    if len(values) < PROBED or not chunk.weights.all():
        return None
    mixture = np.sqrt(np.arange(2, values.shape[1] + 2) + np.pi)
    if len(set((values[:PROBED] @ mixture).tolist())) == PROBED:
        return None
    copies, marks = pd.factorize(np.einsum("sk,k->s", values, mixture), use_na_sentinel=False)
    if len(marks) > MOST_DISTINCT * len(values):
        return None
    # Marks are numbered in the order in which they first appear.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(copies), prepend=-1))
    return (firsts, copies) if np.array_equal(values[firsts][copies], values) else None
