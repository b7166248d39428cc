"""Show that standards cannot be met, and how near a plan can come to them."""

from collections.abc import Callable

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.errors import listing
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauged
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.restatements import costless, elastic
from pyomo_tsp.problem.termination import Infeasible
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.task.history import History
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import PROOF_GAP

# A message needs the least miss to this many digits only.
ROUGH = 1e-5
# A price of less than this share of the penalty shows no conflict.
TRACE = 1e-6


def nearest_to_standards(task: Task, solve: Callable[..., Outcome]) -> Evidence:
    """Minimise the sum of the misses, each as a share of its standard's size."""
    standards, unknown = task.problem.standards, Evidence(note="No plan met the standards.")
    if (free := costless(task.problem)) is None:
        return unknown
    x = task.problem.default_start()
    units = task.gauge(Evaluator(task.oracle, task.source, task.clock, once=True), x)[1].units
    problem, history = elastic(free, units, 1.0), History(task.clock, 1)
    reason = nonconvexity(problem, task.source)
    inner = Task(Oracle(problem), task.source, task.clock, history, reason, client=task.client)
    outcome = solve(inner, tolerance=ROUGH) if not reason else solve(inner)
    if outcome.status == Status.infeasible:
        raise Infeasible(outcome.message)
    if outcome.z is None or outcome.bound is None or outcome.bound <= PROOF_GAP:
        return unknown
    oracle = task.oracle.holding(inner.incumbent.policy)
    there = Evaluator(oracle, task.source, task.clock, once=True)
    gauged = task.gauge(there, outcome.z[: task.problem.n])[1]
    blamed = np.ones(len(standards.names), bool)
    if outcome.prices is not None and not problem.has_integers:
        blamed = (outcome.prices * units > TRACE) @ np.abs(standards.sides) > 0
    raise Infeasible(_message(gauged, blamed | ~gauged.holds))


def _message(gauged: Gauged, blamed: Array) -> str:
    standards = gauged.standards
    shown = np.flatnonzero(blamed[: standards.shown]).tolist()
    limits = gauged.values.clip(standards.lower, standards.upper)
    misses = [
        f"{standards.names[k]} at {gauged.values[k]:.6g}, against {limits[k]:.6g}"
        for k in shown
        if not gauged.holds[k]
    ]
    names = listing(standards.names[k] for k in shown)
    together = " together" if len(shown) > 1 else ""
    return f"No allowed plan meets {names}{together}. The nearest has {'; '.join(misses[:5])}."
