"""What the sparse kernels are given, and fill in."""

from typing import NamedTuple

from pyomo_tsp.lcp.sparse.factors import Packed
from pyomo_tsp.lcp.variation import Patch
from pyomo_tsp.runtime.arrays import Array


class Scaled(NamedTuple):
    """The LCP in the kernels' units: its matrix is D P D, its q is D q, and y is D times its y."""

    columns: Packed
    units: Array
    free: Array
    # Which of a scenario's two tolerances each row has: in an LP, that of quantities or of prices.
    groups: Array
    patch: Patch


class Batch(NamedTuple):
    """One row a scenario, in the user's units. Where there is no solution, y is the certificate."""

    q: Array
    theta: Array
    # Which rows of `active` are bases to start from. The others start from the row before.
    guessed: Array
    # Random weights on the coordinates that matter to the caller; empty if none does.
    watch: Array
    y: Array
    active: Array
    status: Array
    # Whether another solution may differ in the watched coordinates.
    tied: Array
    pivots: Array
    tolerances: Array
    # Asks for the y with P_AA y_A = q_A on each given basis, whatever its signs. A kernel of its
    # own for that would compile the factorisation a second time.
    keep_bases: bool
