"""Solve many scenarios of a convex program or a MILP at once, each with a plan of its own."""

import copy

import casadi as ca
import numpy as np

from pyomo_tsp.equivalent.embedded import Embedded
from pyomo_tsp.equivalent.matrices import Expansion
from pyomo_tsp.equivalent.program import Bounds, Program
from pyomo_tsp.equivalent.tightening import COST_AGREEMENT
from pyomo_tsp.equivalent.units import units_at, units_of_data
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.big_m import big_rows, with_least_big_ms
from pyomo_tsp.runtime.highs import PLAIN_BRANCHING, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.runtime.threads import in_threads
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import SCENARIO_GAP, TRUSTED_M

# A run that needs more is slower than solving its scenarios one by one.
MOST_ITERATIONS = 200


def each_by_ipopt(task: Task, start: Start) -> Array:
    """Each scenario's least cost, for a problem in convex form. NaN where Ipopt did not find it."""
    table = task.source.subsample(task.source.count)
    shared = Program(task, table, units_at(task, table, start, convex=True))
    n, top, count = shared.z.numel(), shared.rows.numel(), table.count
    separate = copy.copy(shared)
    separate.z, separate.u = ca.SX(0, 1), ca.vertcat(shared.z, shared.u)
    separate.rows, separate.block = ca.SX(0, 1), ca.vertcat(shared.rows, shared.block)
    separate.weights = np.ones(count)

    def spread(vector: Array, common: int) -> Array:
        own = vector[common:].reshape(count, (len(vector) - common) // count)
        return np.hstack([np.tile(vector[:common], (count, 1)), own]).ravel()

    bounds = Bounds(*map(spread, shared.bounds(), (n, n, top, top)))
    ipopt = Embedded(separate, {"max_iter": MOST_ITERATIONS})
    end = ipopt.solve(spread(shared.point(start.z), n), bounds)
    if end.status != "solved":
        return np.full(count, np.nan)
    points = end.point.reshape(count, -1)
    cost = Tape([separate.u, shared.omega], [ca.densify(shared.cost)])
    return _borne_out(shared, points[:, :n], cost(points, table.values)[0][:, 0])


def each_by_highs(task: Task) -> Array:
    """For a linear program. HiGHS goes from the basis of one scenario to the next."""
    table, n = task.source.subsample(task.source.count), task.problem.n
    program = Program(task, table, units_of_data(task))
    plans, costs = np.zeros((table.count, n)), np.full(table.count, np.nan)
    solver = None
    for s, one in enumerate(lp.without_far_bounds() for lp in Expansion(program).each_alone()):
        if solver is None:
            solver = Highs(one)
        else:
            solver.change_to(one)
        if solver.solve() is End.OPTIMAL:
            found = solver.solution()
            plans[s], costs[s] = found.x[:n], found.objective + one.offset
    return _borne_out(program, plans, costs)


def each_by_branching(task: Task) -> Array:
    """For integer recourse, where a scenario has nothing to learn from the one before."""
    table, n = task.source.subsample(task.source.count), task.problem.n
    program = Program(task, table, units_of_data(task))

    def solve(lp: LinearProgram) -> Array:
        lp = with_least_big_ms(lp.without_far_bounds())
        solver = Highs(lp, **PLAIN_BRANCHING, mip_rel_gap=SCENARIO_GAP)
        if big_rows(lp.rows, lp.integer, TRUSTED_M).any() or solver.solve() is not End.OPTIMAL:
            return np.append(np.zeros(n), np.nan)
        found = solver.solution()
        return np.append(found.x[:n], found.objective + lp.offset)

    found = np.array(list(in_threads(solve, list(Expansion(program).each_alone()))))
    return _borne_out(program, found[:, :n], found[:, n])


def _borne_out(program: Program, plans: Array, claimed: Array) -> Array:
    """The exact costs of scaled plans. NaN where they are not what the solver claims."""
    first, unit = program.problem.first, program.units.cost
    plans = np.where(first.integer, plans.round(), plans * program.units.z)
    try:
        plans = plans.clip(first.lower, first.upper)
        costed = program.task.oracle.evaluate(plans, program.table.whole(), slopes=False)
    except DomainError:
        return np.full(len(plans), np.nan)
    agrees = np.abs(costed.cost - unit * claimed) <= COST_AGREEMENT * max(
        np.abs(costed.cost).mean(), unit
    )
    return np.where(agrees & costed.response.solved, costed.cost, np.nan)
