"""The deterministic equivalent as a SCIP model, with a special ordered set for each pair."""

import operator
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.methods.scip.linearisation import cost_for_scip
from pyomo_tsp.methods.shared.task import Task
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape, on_numbers
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.scenarios.source import Table

# A pair that is missed by this lowers the bound. It is the least that SCIP's LP solver follows.
FEASIBILITY = 1e-7
# SCIP stops at this relative gap, which is well within that of a proof.
GAP = 1e-7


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
    tape = Tape(problem.symbols, [problem.rows, problem.net_shortfall, problem.cost, problem.side])
    inputs = [[varies] * size for varies, size in zip((True, True, False), tape.sizes)]
    tape.interpret(inputs, check := _Check())
    return check.passed


class Equivalent:
    def __init__(self, task: Task, table: Table) -> None:
        self._scip = scip = require("pyscipopt", "global", 'method="global"')
        self.task, self._table, problem = task, table, task.problem
        self.model = model = scip.Model()
        model.hideOutput(not task.tee)
        model.setParams({"numerics/feastol": FEASIBILITY, "limits/gap": GAP})
        first, algebra, risk = problem.first, _Algebra(scip), task.oracle.risk
        self.x = [self._variable(*ends) for ends in zip(first.lower, first.upper)]
        for j in np.flatnonzero(first.integer):
            model.chgVarType(self.x[j], "I")
        rows = Tape(problem.symbols[:1], [problem.rows]).interpret([self.x], algebra)
        for row in zip(rows, first.row_lower, first.row_upper):
            self._require(*row)

        _, self._row_units, self._units = problem.lcp.equilibrated
        slacks = problem.slack * self._row_units
        parts = [cost_for_scip(problem), slacks, problem.side]
        self._block = Tape(problem.symbols, [ca.densify(part) for part in parts])
        self._level: Any = self._variable() if risk else None
        self._scenarios: list[tuple[Any, ...]] = []
        objective: Any = 0 if self._level is None or not risk else risk.weight * self._level
        for omega, weight in zip(table.values.tolist(), table.weights.tolist()):
            task.clock.check()
            self._scenarios.append(added := self._add_scenario(omega, algebra))
            cost, excess = added[2], added[3]
            loss = (1 - risk.weight) * cost + risk.tail_weight * excess if risk else cost
            objective += weight * loss
        model.setObjective(objective)

    def _variable(self, lower: float = -np.inf, upper: float = np.inf) -> Any:
        ends = (float(end) if np.isfinite(end) else None for end in (lower, upper))
        return self.model.addVar(**dict(zip(("lb", "ub"), ends)))

    def _require(self, row: Any, lower: float, upper: float) -> None:
        row = self._scip.Expr() + row
        if lower == upper:
            self.model.addCons(row == float(lower))
            return
        for sign, end in ((1, lower), (-1, upper)):
            if np.isfinite(end):
                self.model.addCons(sign * row >= sign * float(end))

    def _add_scenario(self, omega: list[float], algebra: _Algebra) -> tuple[Any, ...]:
        """Its y, w, cost and excess over the level."""
        problem, free = self.task.problem, self.task.problem.lcp.free.tolist()
        y = [self._variable(-np.inf if each else 0) for each in free]
        w = [self._variable(0, 0 if each else np.inf) for each in free]
        unscaled = [unit * each for unit, each in zip(self._units.tolist(), y)]
        value, *rows = self._block.interpret([self.x, unscaled, omega], algebra)
        for own, slack, row, is_free in zip(y, w, rows, free):
            self._require(row - slack, 0, 0)
            if not is_free:
                self.model.addConsSOS1([own, slack])
        for row, equal in zip(rows[problem.m :], problem.side_equalities):
            self._require(row, 0, 0 if equal else np.inf)
        cost = self._variable()
        excess: Any = None
        self._require(cost - value, 0, np.inf)
        if self._level is not None:
            excess = self._variable(0)
            self._require(excess + self._level - cost, 0, np.inf)
        return y, w, cost, excess

    def start_from(self, z: Array) -> None:
        problem, model, solution = self.task.problem, self.model, self.model.createSol()
        x, omega = z[: problem.n], self._table.values
        at = self.task.oracle.respond(x, self._table.whole())
        costs, slacks, _ = self._block(x, at.y, omega)
        slacks = np.where((at.y != 0) | problem.lcp.free, 0, slacks.clip(0))
        values = [*zip([*self.x, self._level], z)]
        for (y, w, cost, excess), own, slack, value in zip(
            self._scenarios, at.y, slacks, costs[:, 0]
        ):
            values += [*zip(y, own / self._units), *zip(w, slack), (cost, value)]
            values += [] if excess is None else [(excess, max(value - z[-1], 0))]
        for variable, value in values:
            model.setSolVal(solution, variable, float(value))
        model.addSol(solution)

    def plan(self) -> Array | None:
        if not self.model.getNSols():
            return None
        first, best = self.task.problem.first, self.model.getBestSol()
        x = np.array([best[each] for each in self.x])
        return np.where(first.integer, x.round(), x).clip(first.lower, first.upper)
