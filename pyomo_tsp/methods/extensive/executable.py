"""An Ipopt executable, given the NLP as a Pyomo model in an NL file."""

import operator
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_tsp.errors import OptionError
from pyomo_tsp.methods.extensive.locate import environment
from pyomo_tsp.methods.extensive.program import Bounds, End, Program
from pyomo_tsp.oracle.termination import Termination
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

# By the hundreds of AMPL's solve code.
_STATUSES = {0: "solved", 1: "solved", 2: "infeasible", 3: "diverged", 4: "limit"}


def _truth(relation: Any) -> Any:
    return lambda a, b: pyo.Expr_if(relation(a, b), 1.0, 0.0)


class _Algebra:
    """Turns the instructions of a tape into Pyomo expressions."""

    constant = float
    _BINARY = {
        ca.OP_ADD: operator.add, ca.OP_SUB: operator.sub, ca.OP_MUL: operator.mul,
        ca.OP_DIV: operator.truediv, ca.OP_POW: operator.pow, ca.OP_CONSTPOW: operator.pow,
        ca.OP_NEG: lambda a, _: -a, ca.OP_TWICE: lambda a, _: 2 * a, ca.OP_SQ: lambda a, _: a**2,
        ca.OP_INV: lambda a, _: 1 / a, ca.OP_FABS: lambda a, _: abs(a),
        ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
        ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
        ca.OP_LT: _truth(operator.lt), ca.OP_LE: _truth(operator.le), ca.OP_EQ: _truth(operator.eq),
        ca.OP_NOT: lambda a, _: pyo.Expr_if(a == 0, 1.0, 0.0), ca.OP_AND: operator.mul,
        ca.OP_IF_ELSE_ZERO: lambda a, b: pyo.Expr_if(a == 0, 0.0, b),
    }  # fmt: skip
    _UNARY = {
        getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name)
        for name in (
            "exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan",
            "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil",
        )
    }  # fmt: skip

    @classmethod
    def apply(cls, operation: int, a: Any, b: Any) -> Any:
        try:
            return (
                cls._UNARY[operation](a)
                if operation in cls._UNARY
                else cls._BINARY[operation](a, b)
            )
        except (ValueError, ZeroDivisionError):
            # The plan has been priced on these scenarios, so this is a branch that is not taken.
            return 0.0


class Executable:
    def __init__(self, program: Program, options: dict[str, Any], path: Path) -> None:
        self.name, self._program, self._options, self._path = str(path), program, options, path
        shared, local = program.z.numel(), program.u.numel()
        self._model = model = pyo.ConcreteModel()
        model.x = pyo.Var(range(shared + program.count * local))
        x = list(model.x.values())
        self._rows = Tape([program.z], [program.rows]).interpret([x], _Algebra)
        block = Tape([program.z, program.u, program.omega], [program.cost, program.block])
        costs = []
        for s, omega in enumerate(program.table.values.tolist()):
            program.task.clock.check()
            u = x[shared + s * local : shared + (s + 1) * local]
            cost, *rows = block.interpret([x, u, omega], _Algebra)
            costs.append(float(program.weights[s]) * cost)
            self._rows += rows
        model.cost = pyo.Objective(expr=pyo.quicksum(costs))
        model.rows = pyo.Constraint(range(len(self._rows)))

    def solve(self, start: Array, bounds: Bounds) -> End:
        model = self._model
        point, multipliers = start.clip(bounds.lower, bounds.upper), np.zeros(len(self._rows))
        for var, value, *ends in zip(model.x.values(), *(a.tolist() for a in (point, *bounds[:2]))):
            var.bounds, var.value, var.fixed = ends, value, ends[0] == ends[1]
        model.rows.clear()
        for k, (row, low, high) in enumerate(zip(self._rows, *(a.tolist() for a in bounds[2:]))):
            if not isinstance(row, float) and (low > -np.inf or high < np.inf):
                model.rows[k] = (row, low) if low == high else (low, row, high)

        with tempfile.TemporaryDirectory(prefix="pyomo_tsp-") as folder:
            problem = Path(folder, "extensive.nl")
            try:
                with problem.open("w", newline="") as stream:
                    written = NLWriter().write(
                        model, stream, linear_presolve=False, scale_model=False
                    )
            except InfeasibleConstraintException:
                return End("infeasible", "a constant row is violated", point, np.nan, multipliers)
            if not written.variables:
                return End("solved", "nothing is free", point, pyo.value(model.cost), multipliers)
            answer = self._run(problem)

        if len(answer.primals or ()) == len(written.variables):
            point[[var.index() for var in written.variables]] = answer.primals
        if len(answer.duals or ()) == len(written.constraints):
            multipliers[[row.index() for row in written.constraints]] = np.negative(answer.duals)
        for var, value in zip(model.x.values(), point.tolist()):
            var.set_value(value, skip_validation=True)
        objective = pyo.value(model.cost, exception=False)
        objective = objective if isinstance(objective, float | int) else np.nan
        self._program.task.history.record(self._program.value(objective))
        status = _STATUSES.get(answer.solve_code // 100, "failed")
        return End(status, " ".join(answer.message.split()), point, objective, multipliers)

    def _run(self, problem: Path) -> Any:
        """Pyomo's own driver cannot be stopped early, so the process is watched here."""
        task, log = self._program.task, problem.with_suffix(".log")
        settings = [f"{key}={value}" for key, value in self._options.items()]
        with log.open("w") as output, log.open(errors="replace") as reading:
            process = subprocess.Popen(
                [self._path, problem, "-AMPL", *settings], stdin=subprocess.DEVNULL, stdout=output,
                stderr=subprocess.STDOUT, cwd=problem.parent, env=environment(self._path),
            )  # fmt: skip
            try:
                while process.returncode is None:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0.05)
                    if task.tee:
                        print(reading.read(), end="", flush=True)
                    task.clock.check()
            finally:
                process.kill()
                process.wait()
        if not problem.with_suffix(".sol").exists():
            said = " ".join(log.read_text(errors="replace").split())[-300:]
            if "option" in said.casefold() or "keyword" in said.casefold():
                raise OptionError(f"{self.name} rejected ipopt_options: {said}")
            raise Termination(
                f"{self.name} ended with status {process.returncode} and wrote no solution. "
                f'{said} Try ipopt="embedded".'
            )
        with problem.with_suffix(".sol").open() as stream:
            return parse_asl_sol_file(stream)
