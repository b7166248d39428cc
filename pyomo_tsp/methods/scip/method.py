"""Let the search find a plan, and SCIP prove it or find a better one."""

from contextlib import suppress
from importlib.util import find_spec

import numpy as np

from pyomo_tsp.methods.method import Method
from pyomo_tsp.methods.scip.equivalent import Equivalent, takes_functions_of
from pyomo_tsp.methods.search.exploration import Exploration
from pyomo_tsp.methods.search.method import Search
from pyomo_tsp.methods.shared.feasibility import Uncompensated
from pyomo_tsp.methods.shared.starts import first_start
from pyomo_tsp.methods.shared.task import PROVED, Outcome, Status, Task
from pyomo_tsp.oracle.termination import Infeasible
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.runtime.extras import require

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
    spreads = False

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

    def run(self, task: Task, *, starts: int | None = None) -> Outcome:
        require("pyscipopt", "global", 'method="global"')
        equivalent, found = Equivalent(task, task.source.subsample(task.source.count)), None
        with suppress(Uncompensated):
            found = Search().run(task, starts=starts)
        if found and found.status == Status.optimal:
            return found
        if found and found.z is not None:
            equivalent.start_from(found.z)
        model = equivalent.model
        model.setParam("limits/time", min(SCIP_SHARE * task.clock.remaining, SCIP_INFINITY))
        # SCIP reports its numerical failures as bare Exceptions, and then has the status unknown.
        with suppress(Exception):
            model.optimizeNogil()
        ending, bound = model.getStatus(), model.getDualbound()
        task.clock.interrupted |= ending == "userinterrupt"
        if ending == "infeasible" and not found:
            raise Infeasible("SCIP proved that no allowed plan compensates every scenario.")
        bound = bound if abs(bound) < SCIP_INFINITY and ending != "unknown" else None
        best, x = task.incumbent.best, equivalent.plan()
        if best and bound is not None and bound < best.value:
            task.incumbent.bound = bound
        search = Exploration(task, first_start(task))
        if x is not None and not (best and task.meets(best.value, model.getPrimalbound(), 0)):
            # SCIP's tolerance may leave its plan on the wrong side of a breakpoint.
            with task.region.holding(x):
                search.finish(search.whole.price(x))
        if (best := task.incumbent.best) is None:
            return Outcome(Status.failed, f"No plan was found. SCIP ended with: {ending}.")
        size = search.whole.price(best.z[: task.problem.n]).size
        if bound is not None and task.meets(best.value, bound, size):
            return Outcome(Status.optimal, PROVED, best.z, value=best.value, bound=bound)
        if ending == "timelimit":
            task.clock.expire()
        why = task.clock.reason if not task.clock.remaining else f"SCIP ended with: {ending}."
        bound = bound if bound is not None and bound < best.value else None
        text = f"{why} This is the best plan found, and no bound meets its objective."
        return Outcome(Status.limit, text, best.z, value=best.value, bound=bound)
