"""Let the search find a plan, and SCIP prove it or find a better one."""

from contextlib import suppress
from importlib.util import find_spec

import numpy as np

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.gap import meets
from pyomo_tsp.descent.starts import first_start
from pyomo_tsp.equivalent.scip import Equivalent, takes_functions_of
from pyomo_tsp.methods.method import Method
from pyomo_tsp.oracle.termination import Infeasible
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.region.feasibility import Uncompensated
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.search.exploration import Exploration
from pyomo_tsp.search.search import search
from pyomo_tsp.task.task import Task

MAX_PAIRS = 50_000
# By default it draws scenarios with about this many pairs, within limits.
DEFAULT_PAIRS, DEFAULT_SCENARIOS = 500, (2, 50)
# SCIP gets this share of the time that is left. The rest is for pricing its plan.
SCIP_SHARE = 0.95
# SCIP's largest time limit, and what it counts as infinite.
SCIP_INFINITY = 1e20


class Global(Method):
    name = "global"
    sees_jumps = True

    def default_count(self, problem: Problem) -> int:
        return int(np.clip(DEFAULT_PAIRS // problem.m, *DEFAULT_SCENARIOS))

    def objection(self, problem: Problem) -> str:
        if takes_functions_of(problem):
            return ""
        return (
            "of the functions of a variable, SCIP takes only powers, abs, max, min, sqrt, exp, "
            'log, sin and cos. Use method="search"'
        )

    def excess(self, problem: Problem, count: int) -> str:
        return (
            f"{count:,} scenarios give {count * problem.m:,} complementary pairs, past the limit "
            f'of {MAX_PAIRS:,}. Use method="search"'
        ) * (count * problem.m > MAX_PAIRS)

    def treatment(self, problem: Problem) -> str:
        if find_spec("pyscipopt") is None:
            return "does not apply until the extra global is installed"
        return f"applies to at most {MAX_PAIRS // problem.m:,} scenarios, and proves a few dozen"

    def run(self, task: Task, *, starts: int | None = None) -> Evidence:
        require("pyscipopt", "global", 'method="global"')
        found, start = Evidence(), first_start(task)
        with suppress(Uncompensated):
            found = search(task, None if starts is None else whole_number("starts", starts))
        if found.z is not None and found.value is not None:
            if meets(task, found.z, found.value, found.bound):
                return found
            task.start = found.z
            start = first_start(task)
        equivalent = Equivalent(task, start)
        if found.z is not None:
            equivalent.start_from(found.z)
        model = equivalent.model
        model.setParam("limits/time", min(SCIP_SHARE * task.clock.remaining, SCIP_INFINITY))
        # SCIP reports its numerical failures as bare Exceptions, and then has the status unknown.
        with suppress(Exception):
            model.optimizeNogil()
        ending, bound = model.getStatus(), model.getDualbound()
        task.clock.interrupted |= ending == "userinterrupt"
        if ending == "infeasible" and found.z is None:
            raise Infeasible("SCIP proved that no allowed plan compensates every scenario.")
        bound = (
            equivalent.cost(bound) if abs(bound) < SCIP_INFINITY and ending != "unknown" else None
        )
        task.incumbent.bound, best, x = bound, task.incumbent.best, equivalent.plan()
        if x is not None and not (
            best and meets(task, *best, equivalent.cost(model.getPrimalbound()))
        ):
            # SCIP's tolerance may leave its plan on the wrong side of a breakpoint.
            explored = Exploration(task, start)
            with task.region.holding(x):
                explored.finish(explored.whole.evaluate(x))
        if (best := task.incumbent.best) is None:
            return Evidence(note=f"No plan was found. SCIP ended with: {ending}.")
        if ending == "timelimit":
            task.clock.expire()
        why = task.clock.reason if not task.clock.remaining else f"SCIP ended with: {ending}."
        text = f"{why} This is the best plan found, and no bound meets its objective."
        return Evidence(best.z, best.value, found.bound, note=text)
