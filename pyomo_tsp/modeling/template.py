"""Copy expressions many times over with other leaves, walking them only once."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as E
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

# These are worked out where all their operands are numbers, as they can neither fail nor overflow.
_FOLDED = (E.NPV_SumExpression, E.NPV_ProductExpression, E.NPV_NegationExpression)


class Template(StreamBasedExpressionVisitor):
    """`add` gives an expression's place in what `fill` returns. Parts without a leaf are shared."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        super().__init__()
        self._slots = list(leaves)
        self._places = {id(leaf): k for k, leaf in enumerate(leaves)}
        self._steps: list[tuple[int, Any, list[int]]] = []

    def add(self, expression: Any) -> int:
        descend, place = self.beforeChild(None, expression, 0)
        place = self.walk_expression(expression) if descend else place
        return self._keep(expression) if place is None else int(place)

    def fill(self, leaves: Sequence[Any]) -> list[Any]:
        slots = [*leaves, *self._slots[len(leaves) :]]
        for place, node, operands in self._steps:
            arguments = [slots[k] for k in operands]
            if node.__class__ in _FOLDED and all(
                a.__class__ in native_numeric_types for a in arguments
            ):
                slots[place] = node._apply_operation(arguments)
            elif isinstance(node, E.SumExpression):
                slots[place] = node.__class__(arguments)
            else:
                slots[place] = node.create_node_with_local_data(tuple(arguments))
        return slots

    def beforeChild(self, parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if id(child) in self._places:
            return False, self._places[id(child)]
        return getattr(child, "is_expression_type", bool)(), None

    def exitNode(self, node: Any, places: list[int | None]) -> int | None:
        if all(place is None for place in places):
            return None
        if node.is_named_expression_type():
            return self._places.setdefault(id(node), places[0] or 0)
        operands = [
            self._keep(arg) if place is None else place for arg, place in zip(node.args, places)
        ]
        self._places[id(node)] = place = self._keep(node)
        self._steps.append((place, node, operands))
        return place

    def _keep(self, value: Any) -> int:
        self._slots.append(value)
        return len(self._slots) - 1
