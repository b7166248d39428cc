"""Search for every scenario's own best plan at once: each sweeps lines through its own plan."""

from itertools import chain, islice

import numpy as np
from scipy import linalg

from pyomo_tsp.descent.starts import first_start, scattered
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.parametric import Lines
from pyomo_tsp.oracle.pieces import Pieces
from pyomo_tsp.region.segments import is_allowed, linear_limits
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.scenarios.source import Chunk
from pyomo_tsp.search.axis import LONGEST_LINE
from pyomo_tsp.search.cell import INDEPENDENT
from pyomo_tsp.search.exploration import WHOLE_LINE, Exploration
from pyomo_tsp.search.lattice import choices
from pyomo_tsp.task.task import Task

# With several variables: the starts, and the rounds of lines from each.
STARTS, ROUNDS = 3, 3


def can_sweep_apart(task: Task) -> bool:
    tracer, problem = task.tracer, task.problem
    simple = tracer.traceable and tracer.quadratic and not tracer.own
    return bool(
        simple and problem.n and problem.first.linear.all() and not problem.first.integer.any()
    )


def can_enumerate(task: Task) -> bool:
    return bool(task.problem.n and task.problem.first.integer.all()) and choices(task) is not None


def each_by_enumeration(task: Task) -> Array:
    """Each scenario's least cost among all the whole plans. NaN where none compensates it."""
    plans, evaluator = choices(task), Evaluator(task.oracle, task.source, task.clock)
    least = np.full(task.source.count, np.inf)
    for x in () if plans is None else plans:
        if is_allowed(task.region, x, np.abs(x)):
            least = np.fmin(least, evaluator.costs(x))
    return np.where(np.isfinite(least), least, np.nan)


def each_by_sweeps(task: Task) -> Array:
    """Each scenario's least cost. NaN where no plan was found, or its line has no end."""
    search, n = Exploration(task, first_start(task)), task.problem.n
    region, first = task.region, task.problem.first
    equations = region.linearise(search.start)[1].toarray()[first.row_lower == first.row_upper]
    free = linalg.null_space(equations * search.sizes) if len(equations) else np.eye(n)
    moves = []
    for _ in range(ROUNDS if n > 1 else 1):
        # Optimal tolls and offers often move together, so some lines change two at once.
        pairs = np.eye(n) + search.rng.choice([-1, 1], n) * np.eye(n)[search.rng.permutation(n)]
        moves += [*np.eye(n), *pairs[: n * (n > 1)]]
    moves = [
        u / largest(u) * search.sizes for u in moves @ free @ free.T if largest(u) > INDEPENDENT
    ]
    others = islice(scattered(task, search.start, search.sizes), (STARTS - 1) * (n > 1))
    starts = list(chain([search.start], map(search.allowed, others)))
    reach = WHOLE_LINE if n > 1 else LONGEST_LINE

    def solve(chunk: Chunk) -> Array:
        least = np.full(len(chunk.rows), np.inf)
        for start in starts:
            x = np.tile(start, (len(chunk.rows), 1))
            for d in moves:
                task.clock.check()
                directions = np.broadcast_to(d, x.shape)
                low, high = np.clip(linear_limits(region, x, directions), -reach, reach)
                lines = Lines(x, directions, low, high)
                pieces = Pieces.joined(
                    task.tracer.trace(lines, n == 1, task.oracle, chunk, None)[0]
                )
                t, costs = pieces.least_of_each()
                x = (x + np.where(np.isfinite(costs), t, 0)[:, None] * d).clip(
                    first.lower, first.upper
                )
                least = np.minimum(least, np.where(np.abs(t) < LONGEST_LINE, costs, np.nan))
        return np.where(np.isfinite(least), least, np.nan)

    whole = task.source.subsample(task.source.count).whole()
    return np.concatenate(
        list(in_threads(solve, list(whole.batches(task.problem.stage.batch_size))))
    )
