"""Run a CasADi function over many scenarios at once.

CasADi's own interpreter takes one scenario at a time. Here each instruction runs over a block of
scenarios, in SIMD registers. One cached kernel serves every model, so a new model compiles nothing.
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any

import casadi as ca
import numpy as np
from casadi import (
    OP_ACOS, OP_ACOSH, OP_ADD, OP_AND, OP_ASIN, OP_ASINH, OP_ATAN, OP_ATANH, OP_CEIL, OP_CONST,
    OP_CONSTPOW, OP_COS, OP_COSH, OP_DIV, OP_EQ, OP_EXP, OP_FABS, OP_FLOOR, OP_FMAX, OP_FMIN,
    OP_IF_ELSE_ZERO, OP_INPUT, OP_INV, OP_LE, OP_LOG, OP_LT, OP_MUL, OP_NE, OP_NEG, OP_NOT, OP_OR,
    OP_OUTPUT, OP_POW, OP_SIGN, OP_SIN, OP_SINH, OP_SQ, OP_SQRT, OP_SUB, OP_TAN, OP_TANH, OP_TWICE,
)  # fmt: skip

from pyomo_tsp.problem.instructions import instructions
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import watched
from pyomo_tsp.runtime.kernels import inlined, kernel
from pyomo_tsp.runtime.lanes import WIDTH, load, splat, store
from pyomo_tsp.runtime.uncompiled import is_small

ROWS = 8
BLOCK = ROWS * WIDTH
# Inputs are padded to this many, so that the kernel is compiled once.
INPUTS = 4
# Added to the number of an operation, this puts an arbitrary function in its place.
RIPPLE = 1000
_BINARY = (OP_ADD, OP_SUB, OP_MUL, OP_DIV)
_PLAIN = (*_BINARY, OP_INPUT, OP_OUTPUT, OP_CONST, OP_NEG, OP_SQ, OP_TWICE, OP_INV)
# NumPy rounds these just as the kernel does. For exp and the like it has code of its own.
_EXACT = (*_PLAIN, OP_FABS, OP_SQRT, OP_FMIN, OP_FMAX, OP_LT, OP_LE, OP_EQ, OP_NE)
# What NumPy takes for an instruction, and for each of its scenarios. Both count four times over,
# since this kernel is quick to compile.
SECONDS_A_STEP, SECONDS_A_VALUE = 4 * 1e-6, 4 * 1e-9


class Tape:
    """The nonzeros of `outputs`, side by side, as a function of `inputs`.

    Row k of `code` is (operation, target slot, first operand, second operand). An input's operands
    are its argument and entry, and an output's target is its column.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        columns = [ca.sparsity_cast(out, ca.Sparsity.dense(out.nnz())) for out in outputs]
        function = ca.Function("tape", inputs, [ca.vertcat(*columns)])
        self.sizes = [each.numel() for each in inputs]
        self.ends = np.cumsum([0] + [out.nnz() for out in outputs]).tolist()
        self.slots = function.sz_w() + 1
        self.code, self.constants = instructions(function)

    def __call__(self, *inputs: Array) -> list[Array]:
        """An input is a vector that all scenarios share, or has a row for each."""
        count = next((len(each) for each in inputs if each.ndim == 2), 1)
        rows = [np.ascontiguousarray(each if each.ndim == 2 else each[None]) for each in inputs]
        rows = [each if each.flags.writeable else each.copy() for each in rows]
        result = np.empty((count, self.ends[-1]))
        seconds = len(self.code) * (SECONDS_A_STEP + SECONDS_A_VALUE * count)
        if is_small(seconds) and np.isin(self.code[:, 0], _EXACT).all():
            with np.errstate(all="ignore"):
                for k, column in enumerate(self.interpret([each.T for each in rows], _Columns)):
                    result[:, k] = column
        else:
            padded = (*rows, *[result] * (INPUTS - len(rows)))
            _run(self.code, self.constants, self.slots, padded, result)
        return [result[:, first:end] for first, end in zip(self.ends, self.ends[1:])]

    def rippled(self) -> "Tape":
        """With a ripple, never flat, in place of every function but + - * /."""
        other = copy(self)
        other.code = self.code.copy()
        other.code[~np.isin(self.code[:, 0], _PLAIN), 0] += RIPPLE
        return other

    def interpret(self, inputs: Sequence[Any], algebra: Any) -> list[Any]:
        """Run once on any objects: `algebra` has constant(value) and apply(operation, a, b)."""
        slots: list[Any] = [None] * self.slots
        result: list[Any] = [None] * self.ends[-1]
        steps = zip(self.code.tolist(), self.constants.tolist())
        for (operation, target, a, b), constant in watched(steps):
            if operation == OP_INPUT:
                slots[target] = inputs[a][b]
            elif operation == OP_OUTPUT:
                result[target] = slots[a]
            elif operation == OP_CONST:
                slots[target] = algebra.constant(constant)
            else:
                slots[target] = algebra.apply(operation, slots[a], slots[b])
        return result


def on_numbers(operation: int, a: float, b: float) -> float:
    """One instruction, as the tape runs it: a value that does not exist is NaN or infinite."""
    return float(ca.DM.binary(operation, ca.DM(a), ca.DM(b)))


class _Columns:
    """The algebra of arrays with an entry for each scenario."""

    constant = np.float64

    @staticmethod
    def apply(operation: int, u: Any, v: Any) -> Any:
        return (_arithmetic if operation in _BINARY else _other).py_func(operation, u, v)


@kernel
def _run(
    code: Array, constants: Array, slots: int, inputs: tuple[Array, ...], result: Array
) -> None:
    # A slot is often both operand and target, which stops the compiler from vectorising by itself.
    height = min(ROWS, -(-len(result) // WIDTH))
    work = np.zeros((slots, height * WIDTH))
    for first in range(0, len(result), BLOCK):
        size = min(BLOCK, len(result) - first)
        for k in range(len(code)):
            operation, t, a, b = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
            if operation == OP_INPUT:
                source = inputs[a]
                stride = 1 if len(source) > 1 else 0
                for s in range(size):
                    work[t, s] = source[(first + s) * stride, b]
            elif operation == OP_OUTPUT:
                for s in range(size):
                    result[first + s, t] = work[a, s]
            elif operation == OP_CONST:
                for row in range(-(-size // WIDTH)):
                    store(work, t * height + row, splat(constants[k]))
            elif operation in _BINARY:
                for row in range(-(-size // WIDTH)):
                    u, v = load(work, a * height + row), load(work, b * height + row)
                    store(work, t * height + row, _arithmetic(operation, u, v))
            else:
                for s in range(size):
                    work[t, s] = _other(operation, work[a, s], work[b, s])


@inlined
def _arithmetic(operation: int, u: Any, v: Any) -> Any:
    if operation == OP_MUL:
        return u * v
    if operation == OP_ADD:
        return u + v
    return u - v if operation == OP_SUB else u / v


@inlined
def _other(operation: int, u: float, v: float) -> float:
    # fmt: off
    if operation == OP_NEG: return -u
    if operation == OP_SQ: return u * u
    if operation == OP_TWICE: return 2 * u
    if operation == OP_INV: return 1 / u
    if operation == OP_SQRT: return np.sqrt(u)
    if operation == OP_EXP: return np.exp(u)
    if operation == OP_LOG: return np.log(u)
    if operation in (OP_POW, OP_CONSTPOW): return u**v
    if operation == OP_FABS: return abs(u)
    if operation == OP_SIGN: return np.sign(u)
    if operation == OP_FMIN: return np.minimum(u, v)
    if operation == OP_FMAX: return np.maximum(u, v)
    if operation == OP_IF_ELSE_ZERO: return v if u != 0 else 0.0
    if operation == OP_LT: return 1.0 * (u < v)
    if operation == OP_LE: return 1.0 * (u <= v)
    if operation == OP_EQ: return 1.0 * (u == v)
    if operation == OP_NE: return 1.0 * (u != v)
    if operation == OP_NOT: return 1.0 * (u == 0)
    if operation == OP_AND: return 1.0 * (u != 0 and v != 0)
    if operation == OP_OR: return 1.0 * (u != 0 or v != 0)
    if operation == OP_FLOOR: return np.floor(u)
    if operation == OP_CEIL: return np.ceil(u)
    if operation == OP_SIN: return np.sin(u)
    if operation == OP_COS: return np.cos(u)
    if operation == OP_TAN: return np.tan(u)
    if operation == OP_ASIN: return np.arcsin(u)
    if operation == OP_ACOS: return np.arccos(u)
    if operation == OP_ATAN: return np.arctan(u)
    if operation == OP_SINH: return np.sinh(u)
    if operation == OP_COSH: return np.cosh(u)
    if operation == OP_TANH: return np.tanh(u)
    if operation == OP_ASINH: return np.arcsinh(u)
    if operation == OP_ACOSH: return np.arccosh(u)
    if operation == OP_ATANH: return np.arctanh(u)
    if operation >= RIPPLE: return 2 + np.sin(operation + np.arcsinh(u) + 0.3 * np.arcsinh(v))
    # fmt: on
    return math.nan
