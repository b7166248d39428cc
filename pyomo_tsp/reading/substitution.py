"""Substitute away the variables that equations merely define."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

from pyomo_tsp.reading.coefficients import is_fixed
from pyomo_tsp.reading.conditions import Pair
from pyomo_tsp.reading.terms import Affine


class Substitution:
    """`pairs` are what is left, and `definitions` give the other variables in terms of the rest."""

    def __init__(self, pairs: list[Pair]) -> None:
        self.pairs = dict(enumerate(pairs))
        self.definitions: list[tuple[int, Affine]] = []

    @cached_property
    def _uses(self) -> dict[int, set[int]]:
        uses = defaultdict(set)
        for k, pair in self.pairs.items():
            for j in _variables(pair):
                uses[j].add(k)
        return uses

    def remove_slacks(self) -> None:
        """A pair of two lone variables, one of which an equation defines, is one usual pair.

        So are the bound multipliers of a KKT system with its stationarity written as equations.
        """
        for k, original in list(self.pairs.items()):
            sides = [original.a.coefficients, original.b.coefficients]
            if original.variable is not None or original.is_equality or max(map(len, sides)) > 1:
                continue
            for j in (j for side in sides for j in side):
                others = self._uses[j] - {k}
                if len(others) != 1 or not self._can_define(j, equation := others.pop()):
                    continue
                pair = _rewritten(self.pairs[k], j, self._solved_for(j, equation))
                if (pair.a.lone, pair.b.lone) != (None, None):
                    self._eliminate(j, equation)

    def remove_definitions(self, spare: set[int]) -> None:
        """Of the `spare` variables, those alone in an equation, or in no other equation."""
        count = None
        while count != (count := len(self.definitions)):
            for k in list(self.pairs):
                if not (k in self.pairs and self._is_open_equation(k)):
                    continue
                inside = sorted(spare & self.pairs[k].a.coefficients.keys())
                for j in (j for j in inside if self._can_define(j, k)):
                    if len(inside) == 1 or sum(map(self._is_open_equation, self._uses[j])) == 1:
                        self._eliminate(j, k)
                        break

    def _is_open_equation(self, k: int) -> bool:
        return self.pairs[k].is_equality and self.pairs[k].variable is None

    def _can_define(self, j: int, k: int) -> bool:
        """A coefficient that varies may be zero."""
        return self._is_open_equation(k) and is_fixed(self.pairs[k].a.coefficients[j])

    def _solved_for(self, j: int, equation: int) -> Affine:
        body = self.pairs[equation].a
        rest = Affine({i: c for i, c in body.coefficients.items() if i != j}, body.rest)
        return rest.times(-1 / body.coefficients[j])

    def _eliminate(self, j: int, equation: int) -> None:
        value = self._solved_for(j, equation)
        self.definitions.append((j, value))
        for i in _variables(self.pairs.pop(equation)):
            self._uses[i].discard(equation)
        for k in self._uses.pop(j):
            self.pairs[k] = _rewritten(self.pairs[k], j, value)
            remaining = _variables(self.pairs[k])
            for i in value.coefficients:
                (self._uses[i].add if i in remaining else self._uses[i].discard)(k)


def _variables(pair: Pair) -> set[int]:
    """An equation's partner is only a hint."""
    return {*pair.a.coefficients, *(() if pair.is_equality else pair.b.coefficients)}


def _rewritten(pair: Pair, j: int, value: Affine) -> Pair:
    def side(old: Affine) -> Affine:
        rest = {i: c for i, c in old.coefficients.items() if i != j}
        factor = old.coefficients.get(j)
        return Affine(rest, old.rest).plus(value.times(factor)) if factor else old

    return replace(pair, a=side(pair.a), b=pair.b if pair.is_equality else side(pair.b))
