"""A start near the leader's ideal: the plan that would be best if the second stage obeyed.

Descent cannot see a route that nobody takes. Here complementarity is only a penalty, first light
and then heavier, so the leader picks the responses and then a plan that supports them.
"""

import casadi as ca
import numpy as np

from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock
from pyomo_tsp.runtime.ipopt import QUIET
from pyomo_tsp.task.task import Task

# The scenarios have about this many coordinates in all, within limits.
COORDINATES, SCENARIOS = 1000, (1, 8)
# The penalties, as the cost's size over that of the terms in y·F.
PENALTIES = (0.03, 1.0)
# A start need not be exact, and must not take longer than the descents from it.
_OPTIONS = QUIET | {"max_iter": 100, "tol": 1e-7}


def ideal_start(task: Task, z: Array) -> Array | None:
    """From the plan z. None if that leaves a scenario unsolved, or Ipopt ends nowhere."""
    problem, first, free = task.problem, task.problem.first, task.problem.stage.free
    table = task.source.subsample(int(np.clip(COORDINATES // problem.m, *SCENARIOS)))
    costed, (x, y, omega) = task.oracle.evaluate(z, table.whole(), slopes=False), problem.symbols
    if not costed.response.solved.all():
        return None
    terms = ca.dot(ca.fabs(y), ca.fabs(problem.net_shortfall))
    sizes = Tape(problem.symbols, [ca.densify(terms)])(z, costed.response.y, table.values)[0]
    cost_size, gap_size = (
        table.weights @ np.abs(each) or 1.0 for each in (costed.cost, sizes[:, 0])
    )
    penalty, responses = ca.SX.sym("penalty"), ca.SX.sym("y", problem.m, table.count)
    own = problem.cost / cost_size + penalty * ca.dot(y * (1.0 * ~free), problem.slack) / gap_size
    block = ca.Function("block", [x, y, omega, penalty], [own, problem.slack]).map(table.count)
    costs, rows = block(x, responses, table.values.T, penalty)
    program = {"x": ca.vertcat(x, ca.vec(responses)), "p": penalty}
    program |= {"f": problem.m * costs @ table.weights, "g": ca.vertcat(problem.rows, ca.vec(rows))}
    options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = ca.nlpsol("ideal", "ipopt", program, options | {"ipopt": _OPTIONS})
    floors, tops = (np.tile(np.where(free, *e), table.count) for e in ((-np.inf, 0), (0, np.inf)))
    point = np.append(z, costed.response.y)
    for weight in PENALTIES:
        check_clock()
        end = solver(
            x0=point, p=weight, lbx=np.append(first.lower, floors),
            ubx=np.append(first.upper, np.full(len(tops), np.inf)),
            lbg=np.append(first.row_lower, np.zeros(len(tops))),
            ubg=np.append(first.row_upper, tops),
        )  # fmt: skip
        point = np.array(end["x"].nonzeros())
    plan = point[: problem.n].clip(first.lower, first.upper)
    return plan if np.isfinite(plan).all() else None
