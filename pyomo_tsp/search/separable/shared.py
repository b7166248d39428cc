"""Hold the variables that all blocks see, so that the rest may be separable."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.search.separable.forms import joined_blocks
from pyomo_tsp.task.scaling import LOOSE, usual_sizes
from pyomo_tsp.task.task import Task

# They are held at their start, and at these shares of their range. A size often starts at zero,
# where no other variable matters.
SHARES = (0.5, 1.0)


def held_problems(task: Task) -> Iterator[Problem]:
    problem, first = task.problem, task.problem.first
    if problem.side_names or problem.planned or not (shared := _seen_by_all(problem)).any():
        return
    start = problem.default_start() if task.start is None else task.start
    reach = LOOSE * (sizes := usual_sizes(task, start))
    low = np.where(start - first.lower <= reach, first.lower, start - sizes)
    high = np.where(first.upper - start <= reach, first.upper, start + sizes)
    levels = np.array([start, *(low + share * (high - low) for share in SHARES)])
    levels = np.where(first.integer, levels.round(), levels).clip(first.lower, first.upper)
    for level in np.unique(levels * shared, axis=0):
        yield _holding(problem, shared, level)


def _seen_by_all(problem: Problem) -> Array:
    """None, unless several blocks see other variables too."""
    x, y, _ = problem.symbols
    slope = ca.densify(ca.gradient(problem.cost, y))
    blocks = np.tile(joined_blocks(problem, slope), 2)
    rows, columns = ca.jacobian_sparsity(ca.vertcat(problem.shortfall, slope), x).get_triplet()
    places = blocks[np.array(rows, int)], np.array(columns, int)
    links = sparse.csr_array((np.ones(len(rows), bool), places), (blocks.max() + 1, problem.n))
    widths = np.diff(links.indptr)
    shared = np.bincount(links.indices, minlength=problem.n) == np.count_nonzero(widths)
    return np.asarray(shared & (np.count_nonzero(widths > shared.sum()) > 1))


def _holding(problem: Problem, held: Array, z: Array) -> Problem:
    first, function, (x, y, omega) = problem.first, problem.function, problem.symbols
    plan = ca.substitute(x, pick(x, held), ca.SX(z[held]))
    outputs, names = function.call([plan, y, omega]), (function.name_in(), function.name_out())
    lower, upper = np.where(held, z, [first.lower, first.upper])
    return replace(
        problem,
        first=replace(first, lower=lower, upper=upper),
        function=ca.Function("problem", [x, y, omega], outputs, *names),
    )
