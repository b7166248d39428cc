"""The second stage."""

import inspect
from collections.abc import Callable
from typing import Any

from pyomo.core import Expression, NonNegativeReals, Set, Var
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.set import SetData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.mpec import Complementarity, complements

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.matrix import default_indices, flat, nonzeros


class RecourseData(BlockData):
    """One second stage. Its Vars and conditions have one copy in each scenario."""


class Recourse(Block):
    """A Block of second-stage Vars and Constraints, which have one copy in each scenario.

    With Constraints alone it is classical recourse: its Vars are chosen for the model's Objective,
    and may be integer or in an SOSConstraint. Instead it may hold Complementarity conditions that
    are affine in the second-stage Vars, or build ``0 <= y ⊥ P y - q >= 0`` from these keywords.

    Parameters
    ----------
    over : Set or iterable, optional
        Indexes y, q and both sides of P.
    matrix : nested lists, array, sparse matrix, DataFrame, dict or Param, optional
        P. A DataFrame is aligned by label, and what a dict or Param lacks is zero.
    residual : callable ``(block, *index)``, optional
        The shortfall q. `block` is the block that holds this Recourse.

    With these it builds `y`, `q`, `lcp` (the Complementarity conditions) and `penalty` (y·q).
    Without them it is an empty Block, to be filled by hand or by ``rule=``.
    """

    _ComponentDataClass = RecourseData

    def __new__(cls, *sets: Any, **options: Any) -> "Recourse":
        if cls is Recourse:
            scalar = not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)
            cls = ScalarRecourse if scalar else IndexedRecourse
        return object.__new__(cls)

    def __init__(
        self,
        *sets: Any,
        over: Any = None,
        matrix: Any = None,
        residual: Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        if over is not None or matrix is not None or residual is not None:
            if matrix is None or not callable(residual) or "rule" in options:
                raise ModelError(
                    "Recourse in matrix form needs both matrix= and residual=, a function "
                    "(block, *index) that returns the shortfall, and takes no rule=."
                )
            options["rule"] = _build
        if not (over is None or isinstance(over, Set | SetData) or hasattr(over, "ctype")):
            over = list(over)
        # In a tuple, so that Pyomo does not take a Set or a Param for a component of this block.
        self._matrix_form = (over, matrix, residual)
        super().__init__(*sets, **options)


class ScalarRecourse(RecourseData, Recourse):
    def __init__(self, *sets: Any, **options: Any) -> None:
        BlockData.__init__(self, component=self)
        Recourse.__init__(self, *sets, **options)
        self._data[None] = self
        self._index = UnindexedComponent_index


class IndexedRecourse(Recourse):
    pass


def _build(block: Any, *own_index: Any) -> None:
    over, matrix, residual = block.parent_component()._matrix_form
    if over is None:
        over = default_indices(matrix, block.name)
    indices = list(over)
    if len(set(indices)) < len(indices):
        raise ModelError(f"The set that {block.name} is over has a member twice.")
    rows = nonzeros(matrix, indices, block.name)
    prefix = own_index if block.parent_component().is_indexed() else ()
    if indices:
        _require_arguments(residual, [None, *prefix, *flat(indices[0])], block)
    shortfalls = {i: residual(block.parent_block(), *prefix, *flat(i)) for i in indices}
    for i, shortfall in shortfalls.items():
        if shortfall is None or getattr(shortfall, "is_logical_type", bool)():
            raise ModelError(
                f"The residual of {block.name} returned {shortfall} at {i!r}. It must return the "
                f"shortfall as a numeric expression."
            )

    block.y = Var(over, within=NonNegativeReals)
    block.q = Expression(over, initialize=shortfalls)
    y, q = [block.y[i] for i in indices], [block.q[i] for i in indices]
    supply = [
        LinearExpression([MonomialTermExpression((entry, y[j])) for j, entry in row])
        if all(isinstance(entry, float) for _, entry in row)
        else sum(entry * y[j] for j, entry in row)
        for row in rows
    ]
    block.lcp = Complementarity(over)
    for k, i in enumerate(indices):
        block.lcp.add(i, complements(y[k] >= 0, supply[k] - q[k] >= 0))
    block.penalty = Expression(expr=sum(price * short for price, short in zip(y, q)))


def _require_arguments(residual: Callable[..., Any], arguments: list[Any], block: Any) -> None:
    try:
        inspect.signature(residual).bind(*arguments)
    except ValueError:
        return  # It has no signature to check.
    except TypeError:
        indexed = block.parent_component().is_indexed()
        raise ModelError(
            f"The residual of {block.name} must take {len(arguments)} arguments: the block, then "
            f"the index."
            + (
                " A set given by position makes one Recourse for each member; for the set that "
                "indexes y, write over=."
                if indexed
                else ""
            )
        ) from None
