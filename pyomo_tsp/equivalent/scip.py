"""The deterministic equivalent as a SCIP model, with a special ordered set for each pair."""

import operator
import time
import weakref
from collections.abc import Generator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.equivalent.linearisation import cost_for_scip, measured_for_scip
from pyomo_tsp.equivalent.program import Program
from pyomo_tsp.equivalent.units import branched, units_at
from pyomo_tsp.equivalent.vertices import vertex_bounds
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape, on_numbers
from pyomo_tsp.recourse.held import Policy
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import running_clock
from pyomo_tsp.runtime.linear_program import FAR_BOUND, without_far_bounds
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import (
    NO_LIMIT,
    PROOF_GAP,
    SCIP_DEPTH,
    SCIP_FEASIBILITY,
    SCIP_NO_LIMIT,
    SCIP_TRUSTED,
)

_PARAMETERS = {
    "numerics/feastol": SCIP_FEASIBILITY,
    "limits/gap": PROOF_GAP / 10,
    # This presolve can cut off the optimum of a KKT system.
    "constraints/SOS1/maxprerounds": 0,
    # Together these two cut off the optimum of about one small quadratic program in fifty.
    "nlhdlr/quadratic/enabled": False,
    "constraints/SOS1/propfreq": -1,
    # So can the cuts that it derives from the sets' bounds.
    "constraints/SOS1/sepafreq": -1,
    # Looking for symmetry among special ordered sets can crash SCIP.
    "misc/usesymmetry": 0,
    # It would take SIGINT from whoever handles it, even when it runs in another thread.
    "misc/catchctrlc": False,
    # Its heuristics call Ipopt, which on a degenerate program can run far past the time limit.
    "nlp/disable": True,
}
# A second run takes another path, without two aids that large numbers can mislead.
_OTHER_PATH = {"randomization/randomseedshift": 1, "conflict/enable": False, "lp/presolving": False}
# SCIP's tolerances are absolute below one, so usual values are handed over as this.
MAGNIFIED = 16.0
# Work is counted whenever the nodes have grown by this factor, so a budget is passed by little.
NODE_GROWTH = 1.3
# A node takes as long as so many LP iterations, and each has the overhead of so many columns.
NODE_ITERATIONS, OVERHEAD = 20, 300
# The work, of under a second, in which a second run may find a plan that the first has ruled out.
SECOND_OPINION = 1e7


class _Algebra:
    """Turns the instructions of a tape into SCIP's expressions."""

    constant = float

    def __init__(self, scip: Any) -> None:
        self._rules = {
            ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_MUL: operator.mul,
            ca.OP_DIV: operator.truediv, ca.OP_POW: operator.pow, ca.OP_CONSTPOW: operator.pow,
            ca.OP_NEG: lambda a, _: -a, ca.OP_TWICE: lambda a, _: 2 * a,
            ca.OP_SQ: lambda a, _: a * a, ca.OP_INV: lambda a, _: 1 / a,
            ca.OP_FABS: lambda a, _: abs(a), ca.OP_SQRT: lambda a, _: scip.sqrt(a),
            ca.OP_EXP: lambda a, _: scip.exp(a), ca.OP_LOG: lambda a, _: scip.log(a),
            ca.OP_SIN: lambda a, _: scip.sin(a), ca.OP_COS: lambda a, _: scip.cos(a),
            ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
            ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
        }  # fmt: skip
        self.operations = set(self._rules)

    def apply(self, operation: int, a: Any, b: Any) -> Any:
        if isinstance(a, float) and isinstance(b, float):
            return on_numbers(operation, a, b)
        if operation == ca.OP_IF_ELSE_ZERO and isinstance(a, float):
            return b if a else 0.0
        return self._rules[operation](a, b)


class _Check:
    """Follows whether each value holds a variable, and whether SCIP has every function of one."""

    def __init__(self) -> None:
        self.passed, self._known = True, _Algebra(None).operations

    def constant(self, value: float) -> bool:
        return False

    def apply(self, operation: int, a: bool, b: bool) -> bool:
        settled = operation == ca.OP_IF_ELSE_ZERO and not a
        unknown = operation not in self._known or (operation == ca.OP_POW and b)
        self.passed &= settled or not ((a or b) and unknown)
        return a or b


def takes_functions_of(problem: Problem) -> bool:
    parts = [problem.rows, problem.net_shortfall, problem.cost, problem.side, problem.measured]
    tape = Tape(problem.symbols, parts)
    inputs = [[varies] * size for varies, size in zip((True, True, False), tape.sizes)]
    tape.interpret(inputs, check := _Check())
    return check.passed


def needs_no_pairs(problem: Problem) -> bool:
    """Whether the second stage, or its dual, minimises the model's own cost, as in a min-max."""
    form = problem.form
    return form.exact and form.penalty is None and not (problem.planned or problem.side_names)


def _listen(scip: Any, model: Any) -> list[BaseException]:
    """Let Python handle signals while SCIP runs. What a handler raises stops it, and is listed."""
    raised: list[BaseException] = []
    # Nothing here may hold the model: a cycle would keep its memory until the next collection.
    weak, clock, kinds = weakref.proxy(model), running_clock(), scip.SCIP_EVENTTYPE

    # A function would run the handler on entry, before its `try`, and SCIP would lose the error.
    def hear() -> Generator[None, Any, None]:
        try:
            while not clock.interrupted:
                yield
        except GeneratorExit:
            return
        except BaseException as error:
            raised.append(error)
        yield
        while True:
            weak.interruptSolve()
            yield

    events = kinds.PRESOLVEROUND | kinds.LPEVENT | kinds.NODEEVENT | kinds.ROWADDEDSEPA
    hooks = {
        "eventinit": lambda self: weak.catchEvent(events, self),
        "eventexit": lambda self: weak.dropEvent(events, self),
    }
    listener = type("Listener", (scip.Eventhdlr,), hooks)()
    next(hearing := hear())
    model.includeEventhdlr(listener, "signals", "Lets Python handle signals")
    listener.eventexec, listener.model = hearing.send, None
    return raised


class Ending(NamedTuple):
    """SCIP's status and what it found. The bound is infinite if there is no plan at all."""

    status: str
    bound: float | None = None
    plan: Array | None = None
    value: float = np.inf
    policy: Policy | None = None


class Equivalent:
    """The scaled program: its convex form, or with its pairs in place of its row of overlaps."""

    def __init__(self, task: Task, start: Start, paired: bool, costless: bool = False) -> None:
        # Loading SCIP takes longer than many a solve that does not need it.
        import pyscipopt as scip

        table, problem, self._scip = task.source.subsample(task.source.count), task.problem, scip
        units = units_at(task, table, start, convex=False, proving=True)
        cost = ca.SX(0) if costless else cost_for_scip(problem) if paired else None
        measured = (
            measured_for_scip(problem) if paired and problem.measured.numel() else problem.measured
        )
        self._program = program = Program(task, table, units, cost, measured=measured)
        self._model = model = scip.Model()
        model.hideOutput(not task.tee)
        model.setParams(_PARAMETERS)
        self._raised = _listen(scip, model)
        bounds, shared, algebra = program.bounds(), program.z.numel(), _Algebra(scip)
        whole = np.append(branched(task, start.sizes), np.zeros(len(bounds.lower) - shared, bool))
        if not paired and whole.any() and not problem.measured.numel():
            bounds.upper[shared:] = vertex_bounds(program).ravel()
        self._factors = np.where(whole, 1, MAGNIFIED)
        ends = np.array(without_far_bounds(bounds.lower, bounds.upper)) * self._factors
        self._columns = list(map(self._variable, *ends, whole))
        self._products: list[tuple[Any, Any, Any]] = []
        self._trusted, self._eased = True, np.zeros(len(whole), bool)
        values = [each / factor for each, factor in zip(self._columns, self._factors.tolist())]
        limits = zip(bounds.row_lower, bounds.row_upper)
        for row in Tape([program.z], [program.rows]).interpret([values], algebra):
            self._require(row, *next(limits))

        block = program.block[:-1] if paired else program.block
        self._block = Tape([program.z, program.u, program.omega], [program.cost, block])
        self._costs, local = [], program.u.numel()
        for s, omega in enumerate(table.values.tolist()):
            task.clock.check()
            own = slice(shared + s * local, shared + (s + 1) * local)
            cost, *rows = self._block.interpret([values, values[own], omega], algebra)
            for k, row in enumerate(rows, -problem.side.numel()):
                lower, upper = next(limits)
                is_pair = paired and 0 <= k < problem.m and not problem.stage.free[k]
                if is_pair and self._constant(row) > SCIP_NO_LIMIT:
                    # Where y is positive, the row's terms must be far below zero, if not as far.
                    row, lower = self._with_constant(row, SCIP_NO_LIMIT), -np.inf
                    self._eased[own.start + problem.m + k] = True
                self._require(row, lower, upper)
            if paired:
                next(limits)
                pairs = self._columns[own]
                for k in np.flatnonzero(~problem.stage.free).tolist():
                    model.addConsSOS1([pairs[k], pairs[problem.m + k]])
            self._costs.append(self._variable(-np.inf, np.inf))
            self._require(self._costs[-1] / MAGNIFIED - cost, 0, np.inf, needed=True)
        self._switches: list[tuple[Any, list[Any]]] = []
        if problem.standards:
            self._add_standards(values, algebra)
        usual = float(program.weights @ np.nan_to_num(self._values(start.z)[1], posinf=0, neginf=0))
        depth = SCIP_DEPTH * max(abs(usual), MAGNIFIED * program.count)
        self._total, self._least = self._variable(usual - depth, np.inf), usual - depth / 2
        total = scip.quicksum(map(operator.mul, program.weights.tolist(), self._costs))
        model.addCons(self._total >= total)
        model.setObjective(self._total)

    def _add_standards(self, values: list[Any], algebra: _Algebra) -> None:
        """A binary says that a scenario meets a chance, and then no slack of it may be eased."""
        program, model, standards = self._program, self._model, self._program.problem.standards
        slacks = program.measured[len(standards.names) + len(standards.tails) :, 0]
        slacks = slacks / program.sizes_of(slacks) if standards.conditions else slacks
        self._slacks = Tape([program.z, program.u, program.omega], [ca.densify(slacks)])
        across = Tape([program.z, program.u, program.omega], [program.across])
        shared, local, terms = program.z.numel(), program.u.numel(), []
        miss_weights = standards.miss_weights / program.across_units[:, None]
        for s, omega in enumerate(program.table.values.tolist()):
            program.task.clock.check()
            inputs = [values, values[shared + s * local : shared + (s + 1) * local], omega]
            rows, each = (
                across.interpret(inputs, algebra),
                iter(self._slacks.interpret(inputs, algebra)),
            )
            for count, weights in zip(standards.conditions, miss_weights.T.tolist()):
                met = self._variable(0, 1, whole=True)
                self._switches.append((met, [self._variable(0, np.inf) for _ in range(count)]))
                for easing in self._switches[-1][1]:
                    self._require(easing / MAGNIFIED + next(each), 0, np.inf, needed=True)
                    model.addConsIndicator(easing <= 0, met)
                rows = [row + weight * (1 - met) for row, weight in zip(rows, weights)]
            terms.append([float(program.weights[s]) * row for row in rows])
        for row in zip(*terms):
            linear = all(isinstance(term, self._scip.Expr | float) for term in row)
            self._require(self._scip.quicksum(row) if linear else sum(row), -np.inf, 0, needed=True)

    def _constant(self, row: Any) -> float:
        if isinstance(row, self._scip.Expr):
            return row[self._scip.scip.Term()]
        return row if isinstance(row, float) else 0.0

    def _with_constant(self, row: Any, constant: float) -> Any:
        return self._scip.Expr((self._scip.Expr() + row).terms | {self._scip.scip.Term(): constant})

    def _variable(self, lower: float, upper: float, whole: bool = False) -> Any:
        kind = "B" if whole and (lower, upper) == (0, 1) else "I" if whole else "C"
        lower, upper = (float(end) if np.isfinite(end) else None for end in (lower, upper))  # type: ignore[assignment]
        return self._model.addVar(vtype=kind, lb=lower, ub=upper)

    def _require(self, row: Any, lower: float, upper: float, needed: bool = False) -> None:
        constant, row = self._constant(row), self._scip.Expr() + MAGNIFIED * row
        if lower < upper and not needed:
            lower = -np.inf if constant - lower > FAR_BOUND else lower
            upper = np.inf if upper - constant > FAR_BOUND else upper
        numbers = [end - constant for end in (lower, upper) if np.isfinite(end)]
        if isinstance(row, self._scip.Expr):
            numbers += [factor / MAGNIFIED for term, factor in row.terms.items() if len(term)]
        self._trusted &= bool((np.abs(numbers) <= SCIP_TRUSTED).all())
        if not (MAGNIFIED * np.abs(numbers) < NO_LIMIT).all():
            # SCIP would refuse it. Without the row it may still suggest a plan.
            return
        if lower == upper:
            self._model.addCons(row == MAGNIFIED * float(lower))
            return
        for sign, end in ((1, lower), (-1, upper)):
            if np.isfinite(end):
                self._model.addCons(self._linearised(sign * row) >= sign * MAGNIFIED * float(end))

    def _linearised(self, row: Any) -> Any:
        """A row that gains from being large, less its products of a binary and a bounded column."""
        if not (self._program.convex_form and isinstance(row, self._scip.Expr)):
            return row
        model, terms = self._model, []
        for term, factor in row.terms.items():
            both = sorted(term.vartuple, key=lambda each: each.vtype())
            kinds = [each.vtype() for each in both]
            most = both[1].getUbOriginal() if kinds == ["BINARY", "CONTINUOUS"] else np.inf
            if model.isInfinity(most) or both[1].getLbOriginal() != 0:
                terms.append(self._scip.Expr({term: factor}))
                continue
            (switch, amount), product = both, self._variable(0, most)
            if factor > 0:
                model.addCons(product <= amount)
                model.addCons(product <= most * switch)
            else:
                model.addCons(product >= amount - most * (1 - switch))
            self._products.append((product, switch, amount))
            terms.append(factor * product)
        return self._scip.quicksum(terms)

    def _values(self, z: Array) -> tuple[Array, Array]:
        """Of the columns and the scenarios' costs, at a plan."""
        program = self._program
        point, shared, m = program.point(z), len(z), program.problem.m
        local = point[shared:].reshape(program.count, -1)
        if not program.convex_form:
            local[:, m : 2 * m] *= (local[:, :m] == 0) & ~program.problem.stage.free
        costs = self._block(point[:shared], local, program.table.values)[0][:, 0]
        point[self._eased] = point[self._eased].clip(max=2 * SCIP_NO_LIMIT)
        return point * self._factors, MAGNIFIED * costs

    def start_from(self, z: Array) -> None:
        model, solution, (point, costs) = self._model, self._model.createSol(), self._values(z)
        values = np.r_[point, costs, self._program.weights @ costs]
        for variable, value in zip([*self._columns, *self._costs, self._total], values.tolist()):
            model.setSolVal(solution, variable, value)
        for product, switch, amount in self._products:
            model.setSolVal(solution, product, solution[switch] * solution[amount])
        if self._switches:
            program, scaled = self._program, point / self._factors
            local = scaled[len(z) :].reshape(program.count, -1)
            slacks = iter(self._slacks(scaled[: len(z)], local, program.table.values)[0].ravel())
            for met, easings in self._switches:
                misses = [max(-MAGNIFIED * next(slacks), 0.0) for _ in easings]
                model.setSolVal(solution, met, float(max(misses) <= SCIP_FEASIBILITY))
                for easing, miss in zip(easings, misses):
                    model.setSolVal(solution, easing, miss)
        model.addSol(solution)

    def solve(self, seconds: float, work: float) -> Ending:
        """`work` is nodes and LP iterations, times the columns that each of them handles."""
        try:
            return self._solve(seconds, work)
        finally:
            # This drops the listener's events, for which some versions hold the model for good.
            self._model.freeTransform()

    def _solve(self, seconds: float, work: float) -> Ending:
        began, ending = time.perf_counter(), self._optimise(seconds, work)
        model, left = self._model, max(seconds - (time.perf_counter() - began), 0.0)
        if ending.bound == np.inf:
            # No plan is there to check this claim against, so a run without presolve may refute it.
            model.freeTransform()
            model.setPresolve(self._scip.SCIP_PARAMSETTING.OFF)
            again = self._optimise(left, SECOND_OPINION)
            return ending if again.plan is None else again._replace(bound=None)
        if ending.bound is None or not left or ending.status == "userinterrupt":
            return ending
        if model.getDualboundRoot() > self._least:
            return ending
        # Where only the floor bounds the root, the nodes hold huge numbers, and SCIP now and then
        # cuts off the optimum. So a second run gets as much work again to refute the bound.
        steps = NODE_ITERATIONS * model.getNTotalNodes() + model.getNLPIterations()
        model.freeTransform()
        model.setParams(_OTHER_PATH)
        again = self._optimise(left, SECOND_OPINION + steps * (len(self._columns) + OVERHEAD))
        return again if again.value < ending.bound - PROOF_GAP * abs(ending.bound) else ending

    def _optimise(self, seconds: float, work: float) -> Ending:
        model, steps, nodes = self._model, work / (len(self._columns) + OVERHEAD), 1
        model.setParam("limits/time", min(seconds, model.infinity()))
        # SCIP has no limit on all its iterations, so it is stopped now and then to count them.
        while True:
            model.setParam("limits/totalnodes", nodes if np.isfinite(work) else -1)
            try:
                model.optimizeNogil()
            except Exception as error:
                # SCIP's numerical failures have no class of their own.
                if not str(error).startswith("SCIP"):
                    raise
                return Ending("an error")
            finally:
                if self._raised:
                    raise self._raised.pop()
            status, nodes = model.getStatus(), int(NODE_GROWTH * nodes) + 1
            if (
                status != "totalnodelimit"
                or NODE_ITERATIONS * nodes + model.getNLPIterations() > steps
            ):
                break
        if status == "infeasible":
            return Ending(status, np.inf if self._trusted else None)
        bound = model.getDualbound()
        holds = self._trusted and self._least < bound < model.infinity()
        ending = Ending(status, self._cost(bound) if holds else None)
        if not model.getNSols():
            return ending
        value = self._cost(model.getPrimalbound())
        return ending._replace(plan=self._plan(), value=value, policy=self._policy())

    def _policy(self) -> Policy | None:
        """Without prices, of which SCIP has none."""
        program, best = self._program, self._model.getBestSol()
        if not (program.problem.standards.steered and program.convex_form):
            return None
        point = np.array([self._model.getSolVal(best, each) for each in self._columns])
        return program.policy(point / self._factors, np.zeros(len(program.bounds().row_lower)))

    def _cost(self, objective: float) -> float:
        return self._program.value(objective / MAGNIFIED)

    def _plan(self) -> Array:
        first, best = self._program.problem.first, self._model.getBestSol()
        n = len(first.names)
        point = np.array([self._model.getSolVal(best, each) for each in self._columns[:n]])
        x = point / self._factors[:n] * self._program.units.z
        return np.where(first.integer, x.round(), x).clip(first.lower, first.upper)
