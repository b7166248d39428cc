"""The instructions of a CasADi function, as arrays."""

import struct

import casadi as ca
import numpy as np

from pyomo_tsp.runtime import clock
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import watched

# So many instructions are asked for one by one, to find and to check those that are read in bulk.
SAMPLED = 12


def instructions(function: ca.Function) -> tuple[Array, Array]:
    """The `code` and the `constants` of a Tape."""
    count = function.n_instructions()
    if count >= clock.STRIDE:
        clock.check_clock()
    packed = _in_bulk(function, count) if count > SAMPLED else None
    packed = packed or b"".join(_record(function, k) for k in watched(range(count)))
    code = np.frombuffer(packed, np.int32).reshape(count, 4).astype(np.int64)
    constant, output = code[:, 0] == ca.OP_CONST, code[:, 0] == ca.OP_OUTPUT
    code[constant, 2:] = 0
    code[output] = code[output][:, [0, 3, 2, 2]]
    return code, np.where(constant, np.frombuffer(packed, float)[1::2], 0.0)


def _record(function: ca.Function, k: int) -> bytes:
    """One instruction, laid out as CasADi stores it."""
    operation, target = function.instruction_id(k), function.instruction_output(k)
    if operation == ca.OP_CONST:
        return struct.pack("iid", operation, target[0], function.instruction_constant(k))
    operands = function.instruction_input(k)
    last = target[-1] if operation == ca.OP_OUTPUT else operands[-1]
    return struct.pack("iiii", operation, target[0], operands[0], last)


def _in_bulk(function: ca.Function, count: int) -> bytes | None:
    """From the serialised function. Its format is not promised, so None if a sample differs."""
    letters = np.frombuffer(function.serialize().encode(), np.uint8) - ord("a")
    stream = (letters[:-1:2] + 16 * letters[1::2]).tobytes()
    places = np.linspace(0, count - 1, SAMPLED).astype(int).tolist()
    records = [_record(function, k) for k in places]
    start, size = -1, len(records[0])
    while (start := stream.find(records[0], start + 1)) >= 0:
        if all(stream.startswith(each, start + k * size) for k, each in zip(places, records)):
            return stream[start : start + count * size]
    return None
