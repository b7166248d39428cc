"""A numba type for eight doubles in one SIMD register: one lane for each of eight scenarios.

Pivoting on a small matrix has loops too short and too irregular for a compiler to vectorise.
Across scenarios they are identical, because P is fixed. LLVM splits these vectors to fit whatever
registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)


class Lanes(types.Type):
    """Inside a kernel, values of this type take +, -, * and /."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """The signature and code generator of an intrinsic that receives arrays as bare pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def lower(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.intp)
            return value

        output = emit(builder, *map(lower, signature.args, values))
        return context.get_dummy_value() if result is types.void else output

    return result(*arguments), generate


def _row(builder: Any, data: Any, row: Any, lane: int = 0) -> Any:
    offset = builder.add(builder.mul(row, row.type(WIDTH)), row.type(lane))
    return builder.gep(data, [offset])


def _vector_at(builder: Any, data: Any, row: Any) -> Any:
    return builder.bitcast(_row(builder, data, row), _VECTOR.as_pointer())


def _assemble(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.VectorType(scalars[0].type, WIDTH)(ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _LANE(lane))
    return vector


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row, :] of a contiguous array with WIDTH columns."""
    return _instruction(_lanes, (array, row), lambda b, a, i: b.load(_vector_at(b, a, i), align=8))


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row, :] = value"""
    return _instruction(
        types.void, (array, row, value), lambda b, a, i, v: b.store(v, _vector_at(b, a, i), align=8)
    )


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One number in every lane."""
    return _instruction(_lanes, (types.float64,), lambda b, x: _assemble(b, [x] * WIDTH))


@intrinsic
def gather(_: Any, matrix: Any, starts: Any, i: Any, columns: Any, j: Any) -> Any:
    """matrix.flat[starts[i, :] + columns[j, :]]"""

    def emit(b: Any, matrix: Any, starts: Any, i: Any, columns: Any, j: Any) -> Any:
        def entry(lane: int) -> Any:
            row = b.gep(matrix, [b.load(_row(b, starts, i, lane))])
            return b.load(b.gep(row, [b.load(_row(b, columns, j, lane))]))

        return _assemble(b, [entry(lane) for lane in range(WIDTH)])

    return _instruction(_lanes, (matrix, starts, i, columns, j), emit)


def _cells(builder: Any, data: Any, starts: Any, offset: Any) -> list[Any]:
    column = builder.gep(data, [offset])
    firsts = [builder.load(builder.gep(starts, [offset.type(lane)])) for lane in range(WIDTH)]
    return [builder.gep(column, [first]) for first in firsts]


@intrinsic
def fetch(_: Any, array: Any, starts: Any, offset: Any) -> Any:
    """array.flat[starts + offset], of doubles or booleans."""

    def emit(b: Any, *place: Any) -> Any:
        vector = _assemble(b, [b.load(cell) for cell in _cells(b, *place)])
        return vector if vector.type == _VECTOR else b.uitofp(vector, _VECTOR)

    return _instruction(_lanes, (array, starts, offset), emit)


@intrinsic
def scatter(_: Any, array: Any, starts: Any, offset: Any, value: Any) -> Any:
    """array.flat[starts + offset] = value, or value > 0 for an array of booleans."""

    def emit(b: Any, data: Any, starts: Any, offset: Any, value: Any) -> None:
        if array.dtype == types.boolean:
            positive = b.fcmp_ordered(">", value, _VECTOR(None))
            value = b.zext(positive, ir.VectorType(ir.IntType(8), WIDTH))
        for lane, cell in enumerate(_cells(b, data, starts, offset)):
            b.store(b.extract_element(value, _LANE(lane)), cell)

    return _instruction(types.void, (array, starts, offset, value), emit)


@intrinsic
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane: then if left > right else otherwise. A NaN is never greater."""
    return _instruction(
        _lanes, (_lanes,) * 4, lambda b, x, y, u, v: b.select(b.fcmp_ordered(">", x, y), u, v)
    )


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    """abs, lane by lane."""

    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        fabs = builder.module.declare_intrinsic(f"llvm.fabs.v{WIDTH}f64", fnty=kind)
        return builder.call(fabs, [value])

    return _instruction(_lanes, (_lanes,), emit)


def _define_arithmetic(name: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _instruction(
            _lanes, (_lanes,) * 2, lambda b, x, y: getattr(b, name)(x, y, flags=("contract",))
        )

    def select(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # numba demands that this signature equal the lambda's, annotations included.
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None

    for function in operators:
        overload(function)(select)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul)
_define_arithmetic("fdiv", operator.truediv)
