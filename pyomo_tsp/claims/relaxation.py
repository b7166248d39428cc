"""Prove that no plan meets a scenario's side constraints, with its complementarity relaxed."""

import casadi as ca
import numpy as np

from pyomo_tsp.errors import listing
from pyomo_tsp.oracle.jacobian import Jacobian
from pyomo_tsp.problem import dcp_rules
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.region.farkas import least_violation, proves_empty
from pyomo_tsp.region.feasibility import TANGENT_ROUNDS
from pyomo_tsp.runtime.arrays import Array, finite
from pyomo_tsp.runtime.linear_program import LinearProgram
from pyomo_tsp.task.task import Task

# Of the scenarios that a plan fails, this many are tried.
SCENARIOS_TRIED = 16


def why_no_plan(task: Task, x: Array) -> str:
    """The reason, if one of the scenarios that x fails proves that every plan fails it."""
    problem, first = task.problem, task.problem.first
    both = ca.vertcat(*problem.symbols[:2])
    body = stack([problem.side, problem.slack, problem.rows])
    equal = np.append(problem.side_equalities, problem.stage.free)
    # Every row as  limit - body >= 0, the lower ends first.
    limits = np.r_[0 * equal, -first.row_lower, np.where(equal, 0, np.inf), first.row_upper]
    body = stack([-body, body])
    inputs = [both, problem.symbols[2]]
    linearised, values = Jacobian(inputs, body), Tape(inputs, [body])
    lower = np.append(first.lower, np.where(problem.stage.free, -np.inf, 0))
    upper = np.append(first.upper, np.full(problem.m, np.inf))
    variables = list(map(dcp_rules.variable, lower.tolist(), upper.tolist()))

    chunk = task.source.subsample(task.source.count).whole()
    response = task.oracle.solver.respond(x, chunk)
    for s in np.flatnonzero(~response.solved)[:SCENARIOS_TRIED]:
        omega, point = chunk.values[s], np.append(x, response.y[s])
        shapes = values.interpret([variables, list(map(dcp_rules.constant, omega))], dcp_rules)
        convex = np.array([shape.convex for shape in shapes]) & np.isfinite(limits)
        lp, owners = LinearProgram.of_box(lower, upper), np.zeros(0, int)
        for _ in range(TANGENT_ROUNDS):
            heights, matrix = linearised(point, omega)
            ends = limits - heights + finite(matrix) @ point
            kept = convex & np.isfinite(ends + matrix.sum(axis=1))
            lp = lp.with_rows(matrix[kept], upper=ends[kept])
            owners = np.append(owners, np.flatnonzero(kept))
            if (end := least_violation(lp, point, np.ones(len(point)))) is None:
                break
            if proves_empty(lp, end[1]):
                blamed = np.unique(owners[end[1] > 0] % (len(limits) // 2))
                names = [problem.side_names[k] for k in blamed if k < len(problem.side_names)]
                meeting = f" that meets {listing(names)}" if names else ""
                label = task.source.label(int(chunk.rows[s]))
                return f"No plan has a second stage in scenario {label}{meeting}."
            if (point == end[0]).all():
                break
            point, convex = end[0], convex & [not shape.affine for shape in shapes]
    return ""
