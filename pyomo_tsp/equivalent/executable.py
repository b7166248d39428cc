"""An Ipopt executable, given the NLP as a Pyomo model in an NL file."""

import io
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_tsp.equivalent.expressions import Expressions
from pyomo_tsp.equivalent.ipopt_options import ORDERING
from pyomo_tsp.equivalent.locate import environment
from pyomo_tsp.equivalent.program import Bounds, End, Program, default_options
from pyomo_tsp.errors import OptionError
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import Termination
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm, check_clock, watched
from pyomo_tsp.runtime.preemption import POLL

# By the hundreds of AMPL's solve code.
_STATUSES = {0: "solved", 1: "solved", 2: "infeasible", 3: "diverged", 4: "limit"}
# These belong to Ipopt's AMPL interface, which reads no option file.
_KEYWORDS = {"halt_on_ampl_error", "wantsol", "outlev", "maxit"}
# Lines of the log that an error quotes: enough for Ipopt's account of a bad option.
_QUOTED_LINES = 6


class Executable:
    def __init__(self, program: Program, given: dict[str, Any], path: Path) -> None:
        self.name, self._program, self._given, self._path = str(path), program, given, path
        self._options = ORDERING | default_options(program.problem) | given
        self._cost = Tape([program.z, program.u, program.omega], [ca.densify(program.cost)])
        first = Tape([program.z], [program.rows])
        each = Tape(
            [program.z, program.u, program.omega], [program.cost, program.block, program.across]
        )
        self._model, self._rows = _pyomo_model(program, first, each)

    def solve(self, start: Array, bounds: Bounds) -> End:
        point, multipliers = start.clip(bounds.lower, bounds.upper), np.zeros(len(self._rows))
        with tempfile.TemporaryDirectory(prefix="pyomo_tsp-") as folder:
            problem = Path(folder, "extensive.nl")
            try:
                with _WatchedFile(problem.open("wb"), newline="") as stream:
                    written = self._write(stream, point, bounds)
            except InfeasibleConstraintException:
                return End("infeasible", "a constant row is violated", point, np.nan, multipliers)
            if not written.variables:
                return End("solved", "nothing is free", point, self._objective(point), multipliers)
            answer = self._answer(problem)

        if len(answer.primals or ()) == len(written.variables):
            point[[var.index() for var in written.variables]] = answer.primals
        if len(answer.duals or ()) == len(written.constraints):
            multipliers[[row.index() for row in written.constraints]] = np.negative(answer.duals)
        objective = self._objective(point)
        self._program.task.history.record(self._program.value(objective))
        status = _STATUSES.get(answer.solve_code // 100, "failed")
        return End(status, " ".join(answer.message.split()), point, objective, multipliers)

    def _write(self, stream: TextIO, point: Array, bounds: Bounds) -> Any:
        model = self._model
        columns = zip(model.x.values(), *(a.tolist() for a in (point, *bounds[:2])))
        for var, value, *ends in watched(columns):
            var.bounds, var.value, var.fixed = ends, value, ends[0] == ends[1]
        model.rows.clear()
        rows = zip(self._rows, *(a.tolist() for a in bounds[2:]))
        for k, (row, low, high) in enumerate(watched(rows)):
            if not isinstance(row, float) and (low > -np.inf or high < np.inf):
                model.rows[k] = (row, low) if low == high else (low, row, high)
        return NLWriter().write(model, stream, linear_presolve=False, scale_model=False)

    def _objective(self, point: Array) -> float:
        program, shared = self._program, self._program.z.numel()
        local = point[shared:].reshape(program.count, program.u.numel())
        return float(
            program.weights @ self._cost(point[:shared], local, program.table.values)[0][:, 0]
        )

    def _answer(self, problem: Path) -> Any:
        status, log = self._run(problem)
        if problem.with_suffix(".sol").exists():
            with problem.with_suffix(".sol").open() as stream:
                answer = parse_asl_sol_file(stream)
            if "invalid option" not in answer.message.casefold():
                return answer
        # An Ipopt that was built without MUMPS does not know its options.
        for name in ORDERING.keys() - self._given.keys():
            if name in log and self._options.pop(name, None) is not None:
                return self._answer(problem)
        said = _last_words(log)
        if self._given and re.search("option|keyword", log, re.I):
            raise OptionError(f"{self.name} rejected ipopt_options={self._given}: {said}")
        raise Termination(
            f"{self.name} ended with status {status} and wrote no solution. "
            f'{said} Try ipopt="embedded".'
        )

    def _run(self, problem: Path) -> tuple[int, str]:
        """Pyomo's own driver cannot be stopped early, so the process is watched here."""
        task, log, options = self._program.task, problem.with_suffix(".log"), self._options
        lines = [f"{name} {_quoted(options[name])}\n" for name in options if name not in _KEYWORDS]
        problem.with_name("ipopt.opt").write_text("".join(lines), encoding="utf-8")
        keywords = [f"{name}={options[name]}" for name in options if name in _KEYWORDS]
        with log.open("w") as output, log.open(errors="replace") as reading:
            process = subprocess.Popen(
                [self._path, problem, "-AMPL", "option_file_name=ipopt.opt", *keywords],
                stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT,
                cwd=problem.parent, env=environment(self._path),
            )  # fmt: skip
            try:
                while process.returncode is None:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(POLL)
                    if task.tee or self._given.get("print_level"):
                        print(reading.read(), end="", flush=True)
                    task.clock.check()
            finally:
                process.kill()
                process.wait()
        return process.returncode, log.read_text(errors="replace")


class _WatchedModel(pyo.ConcreteModel):
    """The NL writer watches no clock, so it is stopped where it reads and where it writes."""

    def component_data_objects(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        return watched(super().component_data_objects(*arguments, **options))


class _WatchedFile(io.TextIOWrapper):
    def write(self, text: str) -> int:
        check_alarm()
        return super().write(text)


def _pyomo_model(program: Program, first: Tape, each: Tape) -> tuple[Any, list[Any]]:
    """The model, and the bodies of its rows, which become constraints once they have bounds."""
    shared, local = program.z.numel(), program.u.numel()
    model = _WatchedModel()
    model.x, model.shared = pyo.Var(pyo.Any, dense=False), pyo.Expression(pyo.Any)
    x = [model.x[k] for k in watched(range(shared + program.count * local))]
    block, costs = Expressions(each, model.shared), []
    bodies = Expressions(first, model.shared)(x)
    height, terms = program.block.numel(), []
    for s, omega in enumerate(program.table.values.tolist()):
        check_clock()
        cost, *rows = block(x, x[shared + s * local : shared + (s + 1) * local], omega)
        costs.append(float(program.weights[s]) * cost)
        bodies += rows[:height]
        terms.append([float(program.weights[s]) * term for term in rows[height:]])
    bodies += [pyo.quicksum(watched(row)) for row in zip(*terms)]
    model.cost = pyo.Objective(expr=pyo.quicksum(watched(costs)))
    model.rows = pyo.Constraint(pyo.Any)
    return model, bodies


def _last_words(log: str) -> str:
    """The end of the log, without the lines that point into Ipopt's source."""
    lines = [line for line in log.splitlines() if line.strip() and ".cpp" not in line]
    return " ".join(" ".join(lines[-_QUOTED_LINES:]).split())


def _quoted(value: Any) -> str:
    text = str(value)
    return f'"{text}"' if not text or re.search(r"[\s#]", text) else text
