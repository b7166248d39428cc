"""The relative distance from a plan's cost to a bound."""

import math
from contextlib import suppress

import casadi as ca
import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Stopped
from pyomo_tsp.task.scaling import probe_of, usual_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import AT_ZERO, CANCELLING, PROOF_GAP

# The cost of a usual move is taken from at most so many variables.
MOVES = 64


def relative_gap(value: float, bound: float, floor: float = 0.0) -> float:
    distance, size = abs(value - bound), max(abs(value), floor)
    return distance / size if size else math.inf if distance else 0.0


def allowed_gap(task: Task, z: Array, value: float, gap: float, tolerance: float = 0.0) -> float:
    """The distance that a proof may leave. The floor is looked for only if `gap` needs it."""
    share = max(tolerance, PROOF_GAP)
    if gap <= share * abs(value):
        return share * abs(value)
    return share * max(abs(value), gap_floor(task, z))


def meets(task: Task, z: Array, value: float, bound: float | None) -> bool:
    """Whether a method may stop, since this bound will be granted as a proof."""
    if bound is None or not (math.isfinite(value) and math.isfinite(bound)):
        return False
    return (gap := abs(value - bound)) <= allowed_gap(task, z, value, gap)


def gap_floor(task: Task, z: Array) -> float:
    """What stands in for an objective near zero: a share of its terms, or of a move's cost."""
    problem = task.problem
    x, probe, both = z, probe_of(task).whole(), ca.vertcat(*problem.symbols[:2])
    with suppress(DomainError, Termination, Stopped):
        at = task.relaxed.oracle.solver.respond(x, probe)
        own = ca.dot(ca.fabs(ca.gradient(problem.cost, both)), ca.fabs(both))
        tape = Tape([both, problem.symbols[2]], [problem.cost, ca.densify(own)])
        points = np.hstack([np.tile(x, (len(at.y), 1)), at.y])
        costs, terms = (np.nan_to_num(each[:, 0], posinf=0) for each in tape(points, probe.values))

        y_sizes = problem.stage.usual_sizes(at.q[0])[1]
        sizes = np.append(usual_sizes(task, z), y_sizes)
        picks = np.random.default_rng(0).permutation(len(sizes))[:MOVES]
        moves = np.vstack([picks[:, None] == np.arange(len(sizes)), np.ones(len(sizes))]) * sizes
        changes = np.abs(tape(points[0] + moves, probe.values[0])[0][:, 0] - costs[0])
        # The lower quartile, since some moves are into a prohibitive cost.
        changes = changes[np.isfinite(changes) & (changes > 0)]
        usual = np.quantile(changes, 0.25, method="lower") if len(changes) else 0.0
        return float(max(CANCELLING * probe.weights @ (np.abs(costs) + terms), AT_ZERO * usual))
    return 0.0
