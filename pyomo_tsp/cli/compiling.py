"""Fill the kernel cache, by giving every kernel a tiny problem."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import OptionError
from pyomo_tsp.lcp.dense.solver import DenseEngine
from pyomo_tsp.lcp.engines import unsplit_engine
from pyomo_tsp.lcp.simplex.scenario_loop import solve_batch
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.threads import thread_count
from pyomo_tsp.runtime.uncompiled import give_up_python


def _linear() -> None:
    _solve_sparse([[0.0, -1.0], [1.0, 0.0]])


def _quadratic() -> None:
    _solve_sparse([[1.0, -1.0], [1.0, 0.0]])


def _solve_sparse(P: list[list[float]]) -> None:
    unsplit_engine(sparse.csr_array(P), np.zeros(2, bool)).solve(np.ones((1, 2)))


def _definite() -> None:
    """A diagonal P is eliminated, and a large full one is gathered."""
    for P in (np.eye(2), np.eye(64) + 1):
        DenseEngine(P).solve(np.ones((1, len(P))))


def _general() -> None:
    # Only its minors tell the class of the first, and the second leaves q with no solution.
    DenseEngine(np.array([[1.0, 3.0], [-0.5, 1.0]]))
    engine, q = DenseEngine(-np.ones((2, 2))), np.ones((1, 2))
    engine.solve(q)
    engine.cheapest(q, q)
    engine.certificate(q[0])
    engine.solve_bases(q < 0, q)


def _expressions() -> None:
    x = ca.SX.sym("x")
    Tape([x], [x])(np.ones(1))


# The slowest first, so that the cores finish together.
FAMILIES: dict[str, Callable[[], None]] = {
    "LP second stages": _linear,
    "general complementarity problems": _general,
    "QP second stages and games": _quadratic,
    "positive definite complementarity problems": _definite,
    "expressions": _expressions,
}


def compile_kernels() -> None:
    """Each family in a process of its own, since numba compiles one function at a time."""
    if not solve_batch.stats.cache_path:
        raise OptionError(
            "No folder for the kernel cache can be written. Set NUMBA_CACHE_DIR to one that can."
        )
    workers = min(thread_count(), len(FAMILIES))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for name, seconds in zip(FAMILIES, pool.map(_compile, FAMILIES)):
            print(f"{seconds:5.1f} s  {name}", flush=True)
    print("Every kernel is in the cache.")


def _compile(name: str) -> float:
    give_up_python()
    start = time.perf_counter()
    FAMILIES[name]()
    return time.perf_counter() - start
