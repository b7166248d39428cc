"""Trace each group of blocks alone, as a problem in one variable."""

from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.parametric import Lines, Tracer
from pyomo_tsp.oracle.pieces import Pieces
from pyomo_tsp.problem.cost_form import CostForm
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.problem import FirstStage, Problem
from pyomo_tsp.problem.stage import SecondStage
from pyomo_tsp.problem.symbols import pick, stack, symbols_used
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.layout import Layout, RandomGroup
from pyomo_tsp.scenarios.source import Chunk, Table
from pyomo_tsp.search.separable.forms import Forms
from pyomo_tsp.task.task import Task

_NO_ROWS = np.zeros(0)
_ONE_FORM = FirstStage(
    ["u"], np.array([-np.inf]), np.array([np.inf]), np.zeros(1), [], _NO_ROWS, _NO_ROWS,
    _NO_ROWS > 0, np.zeros(1, bool),
)  # fmt: skip


def trace_groups(task: Task, forms: Forms, sizes: Array, ends: Array) -> list[Pieces]:
    """For u = sizes t between the `ends` of t, each group's cost less that at y = 0.

    Groups that differ in their random numbers alone are traced as more scenarios of one problem.
    """
    splitter, alike = _Splitter(task.problem, forms), dict[Any, tuple[Problem, list, list]]()
    whole = task.source.subsample(task.source.count).whole()
    for group in range(forms.groups.max() + 1):
        task.clock.check()
        part, columns = splitter.part(group)
        assert part.form.watched is not None
        key = id(part.stage), part.function.serialize(), part.form.watched.tobytes()
        _, members, values = alike.setdefault(key, (part, [], []))
        members.append(group)
        values.append(whole.values[:, columns])
    found, count = dict[int, Pieces](), len(whole.rows)
    for part, members, values in alike.values():
        weights = np.tile(whole.weights, len(members))
        table = Table(np.vstack(values), weights, np.arange(len(weights)))
        visit = partial(_trace, Tracer(part), np.c_[sizes, ends][members], count)
        pieces = Pieces.joined(Evaluator(Oracle(part), table, task.clock, task.client).visit(visit))
        cuts = np.searchsorted(pieces.scenario, count * np.arange(len(members) + 1))
        pieces.scenario[:] %= count
        found |= {k: pieces.take(np.arange(a, b)) for k, a, b in zip(members, cuts, cuts[1:])}
    return [found[group] for group in sorted(found)]


def _trace(
    tracer: Tracer, lines: Array, count: int, oracle: Oracle, chunk: Chunk, guess: Array | None
) -> tuple[list[Pieces], None]:
    sizes, low, high = lines[chunk.rows // count].T
    along = Lines(np.zeros((1, 1)), sizes[:, None], low, high)
    pieces = Pieces.joined(tracer.trace(along, True, oracle, chunk, guess)[0])
    return [pieces._replace(scenario=chunk.rows[pieces.scenario])], None


class _Splitter:
    def __init__(self, problem: Problem, forms: Forms) -> None:
        self._problem, self._forms, y = problem, forms, problem.symbols[1]
        slope = ca.densify(ca.gradient(problem.cost, y))
        # The cost is quadratic, so the mean of its slopes at 0 and at y gives its rise.
        self._costs = y * (slope + ca.substitute(slope, y, ca.SX.zeros(problem.m))) / 2
        self._stages: dict[Any, SecondStage] = {}

    def part(self, group: int) -> tuple[Problem, Array]:
        """Its problem, and the columns of a scenario that this has."""
        problem, matrix, inside = self._problem, self._forms.matrix, self._forms.groups == group
        (x, y, omega), places = problem.symbols, np.flatnonzero(inside)
        used = [pick(problem.shortfall, inside), ca.sum1(pick(self._costs, inside)), problem.theta]
        columns = symbols_used(stack(used), omega)
        # Symbols with the same names, so that equal groups have equal functions.
        counts = {"x": 1, "y": len(places), "omega": int(columns.sum())}
        symbols = [ca.SX.sym(name, count) for name, count in counts.items()]
        plan = ca.SX.zeros(problem.n)
        if matrix.indptr[group] < matrix.indptr[group + 1]:
            plan[int(matrix.indices[matrix.indptr[group]])] = symbols[0]
        inputs = [x, pick(y, inside), pick(omega, columns)]
        shortfall, cost, theta = ca.Function("part", inputs, used).call([plan, *symbols[1:]])
        known = {"shortfall": shortfall, "cost": cost, "relaxed_cost": cost, "theta": theta}
        names = problem.function.name_in(), problem.function.name_out()
        outputs = [ca.densify(known.get(name, ca.SX(0, 1))) for name in names[1]]
        form, subscripts = problem.form, tuple(f"[{k}]" for k in range(counts["omega"]))
        watched = inside if form.watched is None else form.watched
        masks = form.rows[places], form.variables[places]
        return replace(
            problem, first=_ONE_FORM, layout=Layout([RandomGroup("omega", "omega", subscripts)]),
            stage=problem.stage.within(places, self._stages),
            form=CostForm(form.text, form.selection, *masks, watched=watched[places]),
            recourse_names=[], guard_names=[], measure=Measure(),
            function=ca.Function("problem", symbols, outputs, *names),
        ), columns  # fmt: skip
