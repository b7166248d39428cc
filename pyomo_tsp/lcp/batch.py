"""`solve_lcp`: check the user's arrays, and spread their rows over threads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.errors import DataError, LimitError
from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.dense.stacks import solve_stack
from pyomo_tsp.lcp.engine import SOLVED, UNBOUNDED
from pyomo_tsp.lcp.engines import engine_for
from pyomo_tsp.lcp.sparse.structure import is_semidefinite
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.threads import in_threads, single_blas_thread, thread_count

_STATUS_NAMES = np.array(["undecided", "solved", "no solution", "unbounded"])
# Up to this many rows a sparse P is made dense: that is quick, and compiles no sparse kernel.
SMALL_ROWS = 2000
# Only a semidefinite P can stay sparse. At this many rows, each dense copy of another takes 3 GB.
MOST_DENSE_ROWS = 20_000


@dataclass(frozen=True)
class LcpSolution:
    """What `solve_lcp` returns. `y` and `value` are NaN where `solved` is False."""

    y: Array
    value: Any
    solved: Any
    _codes: Any

    @property
    def status(self) -> Any:
        """One of "solved", "no solution" (proved), "unbounded" (no least y·q), "undecided"."""
        return _STATUS_NAMES[self._codes]


def solve_lcp(P: Any, q: Any, *, start: Any = None, cheapest: bool = True) -> LcpSolution:
    """Solve  0 <= y ⊥ P y - q >= 0,  and among several solutions take the least y·q.

    Parameters
    ----------
    P : (m, m) array or sparse matrix, or an (N, m, m) stack with a matrix for each row of q
        A large sparse P stays sparse if it is positive semidefinite.
    q : (m,) or (N, m) array
    start : LcpSolution, or array shaped like q, optional
        A nearby solution, whose positive entries are the first basis tried.
    cheapest : bool
        If False, any solution will do, and P may be of any size whatever its class.

    Examples
    --------
    >>> solution = solve_lcp([[2, 1], [1, 2]], [3, -1])
    >>> solution.y.tolist(), float(solution.value)
    ([1.5, 0.0], 4.5)
    """
    _require_one_order(P, q)
    P, q = _as_matrix(P), _as_numbers("q", q)
    if P.ndim not in (2, 3) or not P.shape[-2] == P.shape[-1] > 0:
        raise DataError(f"P must be a square matrix, or a stack of them; its shape is {P.shape}.")
    m, count = P.shape[-1], len(P) if P.ndim == 3 else "N"
    if (
        q.ndim not in (1, 2)
        or q.shape[-1] != m
        or (P.ndim == 3 and q.shape[:-1] not in ((), (count,)))
    ):
        raise DataError(f"q must have shape ({m},) or ({count}, {m}); it has {q.shape}.")
    _require_finite("P", P)
    if sparse.issparse(P) and not is_semidefinite(P):
        if m > MOST_DENSE_ROWS:
            raise LimitError(
                f"P has {m:,} rows, and above {MOST_DENSE_ROWS:,} it must be positive "
                f"semidefinite. If it falls into independent blocks, solve each by itself."
            )
        P = P.toarray()
    q = np.tile(q, (len(P), 1)) if P.ndim == 3 and q.ndim == 1 else q
    rows = q.reshape(-1, m)
    guess = None
    if start is not None:
        guess = _as_numbers("start", start.y if isinstance(start, LcpSolution) else start) > 0
        if guess.shape not in (q.shape, q.shape[-1:]):
            raise DataError(f"start must have the shape of q, {q.shape}; it has {guess.shape}.")
        guess = np.broadcast_to(guess, rows.shape)

    y, value, status = np.empty_like(rows), np.empty(len(rows)), np.empty(len(rows), np.int8)

    def solve_part(part: slice) -> None:
        if not np.isfinite(rows[part]).all():
            _require_finite("q", q)
        bases = None if guess is None else guess[part]
        if lcp is None:
            found = solve_stack(P[part], rows[part], bases, cheapest)
        elif cheapest and isinstance(lcp, DenseEngine) and not lcp.kind.one_value:
            found = lcp.cheapest(rows[part], rows[part])
        else:
            found = lcp.solve(rows[part], bases)
        y[part], status[part] = found.y, found.status
        np.einsum("si,si->s", found.y, rows[part], out=value[part])

    with single_blas_thread():
        lcp = engine_for(P) if P.ndim == 2 else None
        list(in_threads(solve_part, _parts(*rows.shape)))
    solved = (status == SOLVED) | (status == UNBOUNDED)
    y[~solved], value[~solved], value[status == UNBOUNDED] = np.nan, np.nan, -np.inf
    pick = 0 if q.ndim == 1 else slice(None)
    return LcpSolution(y[pick], value[pick], solved[pick], status[pick])


def _parts(count: int, m: int) -> list[slice]:
    """Slices that fit in cache, keep every thread busy, and are worth a thread each."""
    size = max(min(80_000 // m, -(-count // (2 * thread_count()))), 200_000 // m**2, 16)
    return [slice(first, first + size) for first in range(0, count, size)]


def _as_matrix(P: Any) -> Any:
    if not (sparse.issparse(P) and P.ndim == 2 and max(P.shape) > SMALL_ROWS):
        return _as_numbers("P", P)
    P = sparse.csr_array(P, copy=True)
    P.data = _as_numbers("P", P.data)
    P.sum_duplicates()
    P.eliminate_zeros()
    return P


def _as_numbers(name: str, value: Any) -> Array:
    try:
        dense = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if np.iscomplexobj(dense):
            raise TypeError("it holds complex numbers")
        return np.require(dense, float, ["C", "W"])
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of real numbers: {error}.") from None


def _require_one_order(P: Any, q: Any) -> None:
    """Entries are taken by position, which the labels of pandas objects must not contradict."""
    axes = [list(axis) for axis in (*getattr(P, "axes", ()), *getattr(q, "axes", ())[-1:])]
    if any(one != other and set(one) == set(other) for one in axes for other in axes):
        raise DataError("The labels of P and q come in different orders. Reindex them alike.")


def _require_finite(name: str, values: Any) -> None:
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        if sparse.issparse(values):
            entries = values.tocoo()
            where = np.transpose(entries.coords)[~np.isfinite(entries.data)][0].tolist()
        else:
            where = np.argwhere(~np.isfinite(values))[0].tolist()
        raise DataError(f"{name}{where} is {values[tuple(where)]}; every entry must be finite.")
