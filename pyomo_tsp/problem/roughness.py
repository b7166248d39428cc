"""Whether a function has kinks or steps, which its derivatives do not show."""

from enum import IntEnum

import casadi as ca
import numpy as np

from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_STEPS = (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT)


class Roughness(IntEnum):
    CONSTANT = 0
    SMOOTH = 1
    KINKED = 2
    STEPPED = 3


def roughness(tape: Tape, varying: tuple[bool, ...]) -> Roughness:
    """The worst among the outputs, as functions of the inputs marked `varying`; at best SMOOTH."""
    return Roughness(_by_output(tape, varying).max(initial=Roughness.SMOOTH))


def are_smooth(column: ca.SX, symbols: ca.SX, held: ca.SX | None = None) -> Array:
    """Which entries have neither kink nor step in the symbols. By default all others are `held`."""
    if held is None:
        known = {each.element_hash() for each in symbols.nonzeros()}
        held = stack([each for each in ca.symvar(column) if each.element_hash() not in known])
    tape = Tape([symbols, held], [ca.densify(column)])
    return _by_output(tape, (True, False)) <= Roughness.SMOOTH


def _by_output(tape: Tape, varying: tuple[bool, ...]) -> Array:
    if not np.isin(tape.code[:, 0], (*_KINKS, *_STEPS, ca.OP_IF_ELSE_ZERO)).any():
        return np.full(tape.ends[-1], Roughness.SMOOTH)
    inputs = [[Roughness(int(flag))] * size for flag, size in zip(varying, tape.sizes)]
    return np.array(tape.interpret(inputs, _Rules))


class _Rules:
    @staticmethod
    def constant(value: float) -> Roughness:
        return Roughness.CONSTANT

    @staticmethod
    def apply(operation: int, a: Roughness, b: Roughness) -> Roughness:
        worst = max(a, b)
        if worst and (operation in _STEPS or (operation == ca.OP_IF_ELSE_ZERO and a)):
            return Roughness.STEPPED
        return max(worst, Roughness.KINKED) if worst and operation in _KINKS else worst
