"""Lift abs, max and min out of a cost: each becomes a variable that lies above its two sides.

That changes no optimum where the cost rises with the variable, which the scenarios' signs decide.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, pick, rows_using, stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array, rms
from pyomo_tsp.scenarios.source import Source, Table

# Scenarios from which the size of a kink's sides is taken.
PROBE = 64


class Epigraphs(NamedTuple):
    """`gaps` must not be negative: each height less its first side, and then less its second."""

    heights: ca.SX
    cost: ca.SX
    slack: ca.SX
    gaps: ca.SX
    outputs: ca.SX


class _Lifting:
    """Values are pairs of an expression and whether the plan moves it. Equal ones are shared."""

    def __init__(self) -> None:
        self.kinks: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self._known: dict[Any, tuple[ca.SX, bool]] = {}

    def constant(self, value: float) -> tuple[ca.SX, bool]:
        return self._known.setdefault(value, (ca.SX(value), False))

    def apply(self, operation: int, a: Any, b: Any) -> tuple[ca.SX, bool]:
        if (key := (operation, id(a), id(b))) not in self._known:
            moves, sign = a[1] or b[1], -1 if operation == ca.OP_FMIN else 1
            if moves and operation in (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN):
                other = -a[0] if operation == ca.OP_FABS else sign * b[0]
                self.kinks.append((height := ca.SX.sym("height"), sign * a[0], other))
                value = sign * height
            else:
                value = (
                    ca.SX.binary(operation, a[0], b[0])
                    if operation in _BINARY
                    else ca.SX.unary(operation, a[0])
                )
            self._known[key] = value, moves
        return self._known[key]


_BINARY = (
    ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_FMIN, ca.OP_FMAX,
    ca.OP_IF_ELSE_ZERO, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR,
)  # fmt: skip


def lift(problem: Problem) -> Epigraphs | None:
    """None unless the kinks are all that keeps the constraints from being linear."""
    if problem.roughness != Roughness.KINKED or not problem.form.exact or problem.nonlinear:
        return None
    inputs = [
        [(each, moves) for each in (ca.vertsplit(column) if column.numel() else [])]
        for column, moves in zip(problem.symbols, (True, False, False))
    ]
    tape, algebra = (
        Tape(problem.symbols, [problem.relaxed_cost, ca.densify(problem.slack), problem.outputs]),
        _Lifting(),
    )
    cost, *rest = (value for value, _ in tape.interpret(inputs, algebra))
    heights, first, second = (stack([kink[k] for kink in algebra.kinks]) for k in range(3))
    gaps = stack([heights - first, heights - second])
    found = Epigraphs(heights, cost, stack(rest[: problem.m]), gaps, stack(rest[problem.m :]))
    (x, y, omega), form = problem.symbols, problem.form
    moving, rows = ca.vertcat(x, y, heights), stack([found.slack, found.gaps, found.outputs])
    smooth = (
        roughness(Tape([moving, omega], [stack([cost, rows])]), (True, False)) == Roughness.SMOOTH
    )
    one_sided = not depends(pick(found.slack, ~form.rows | problem.stage.free), heights)
    linear = not (rows_using(rows, moving, 2).any() or depends(ca.gradient(cost, heights), moving))
    return found if smooth and one_sided and linear else None


def degree(problem: Problem) -> int:
    """Of the cost, with linear constraints: 1, 2, or 3 for anything else."""
    if problem.nonlinear:
        return 3
    lifted, both = lift(problem), ca.vertcat(*problem.symbols[:2])
    rows = stack([problem.shortfall, problem.outputs])
    if not lifted and (problem.roughness > Roughness.SMOOTH or rows_using(rows, both, 2).any()):
        return 3
    cost = lifted.cost if lifted else problem.relaxed_cost
    if not rows_using(cost, both, 2).any():
        return 1
    return 2 + int(rows_using(ca.gradient(cost, both), both, 2).any())


def is_tight(problem: Problem, lifted: Epigraphs, source: Source) -> bool:
    """Whether in every scenario a lower height costs no more, and breaks no other row."""
    sides = ca.repmat(lifted.heights, 2) - lifted.gaps
    rising = ca.jacobian(stack([lifted.cost, -lifted.slack, sides, lifted.outputs]), lifted.heights)
    tape = Tape(problem.symbols[2:], [rising])
    return all((tape(chunk.values)[0] >= 0).all() for chunk in source.chunks())


def kink_sizes(problem: Problem, lifted: Epigraphs, sizes: Array, table: Table) -> Array:
    (x, _, omega), count = problem.symbols, lifted.heights.numel()
    tape, values = Tape([x, lifted.heights, omega], [lifted.gaps]), table.subsample(PROBE).values
    sides = [rms(tape(plan, np.zeros(count), values)[0]) for plan in (0 * sizes, sizes)]
    return np.reshape(sides, (4, count)).max(axis=0)
