"""Restate SOS constraints of the first stage with binaries.

A set of level k allows k neighbours to be nonzero. One binary picks each such window, and a member
is held to zero unless a window that holds it is picked.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Binary
from pyomo.core.base.var import IndexedVar

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.stages import Stages, members_of
from pyomo_tsp.reading.ranges import bounds_of
from pyomo_tsp.reading.terms import Atom, Scalar, Sum
from pyomo_tsp.reading.translate import Translator

# A name, a lower bound, a body and an upper bound.
Row = tuple[str, Scalar, Scalar, Scalar]
# Each pass carries bounds one row further. They need only be finite, not the tightest.
PASSES = 10


class _Picks(IndexedVar):
    """It lies in no block, and Pyomo would put its dotted name in quotes."""

    def getname(self, *arguments: Any, **options: Any) -> str:
        return str(self.doc)


@dataclass
class SpecialSet:
    name: str
    level: int
    members: list[Any]
    # An indexed Var, with a binary for each window.
    picks: Any

    def picked(self, values: dict[int, float]) -> list[float]:
        """The binaries that fit best. `values` are by id, and other members keep their own."""
        sizes = [abs(values.get(id(var), var.value or 0.0)) for var in self.members]
        best = np.convolve(sizes, np.ones(self.level), "valid").argmax()
        return [float(k == best) for k in range(len(self.picks))]


def add_binaries(stages: Stages) -> list[SpecialSet]:
    """They become the last first-stage variables, and are no part of the model."""
    found = []
    for each in stages.special_sets:
        members = members_of(each)
        if (windows := len(members) - each.level + 1) > 1:
            picks = _Picks(range(windows), within=Binary, doc=f"{each.name}.window")
            picks.construct()
            found.append(special := SpecialSet(each.name, each.level, members, picks))
            picks.set_values(dict(enumerate(special.picked({}))))
            stages.first_vars += picks.values()
            stages.dormant.update(map(id, picks.values()))
    return found


def rows_of_sets(sets: list[SpecialSet], rows: list[Row], translator: Translator) -> Iterator[Row]:
    """`rows` are the model's own, which may be all that bounds a member."""
    if not sets:
        return
    atoms = dict(zip(map(id, translator.first_vars), translator.outside))
    bounds = {atoms[id(var)]: list(bounds_of(var)) for var in translator.first_vars}
    tighten(bounds, rows)
    for each in sets:
        name, picks = each.name, list(each.picks.values())
        yield name, 1.0, translator.scalar(sum(picks), name), 1.0
        for k, var in enumerate(each.members):
            value = translator.scalar(var, name)
            low, high = bounds[atoms[id(var)]] if id(var) in atoms else (value, value)
            if math.isinf(high - low):
                raise ModelError(
                    f"{var.name} is in the SOSConstraint {name}, and so needs finite bounds."
                )
            held = sum(picks[max(k - each.level + 1, 0) : k + 1])
            if high > 0:
                yield name, -math.inf, translator.scalar(var - high * held, name), 0.0
            if low < 0:
                yield name, 0.0, translator.scalar(var - low * held, name), math.inf


def tighten(bounds: dict[Atom, list[float]], rows: list[Row]) -> None:
    """By what each linear row leaves to one variable when the others take their least."""
    limits = [
        ({each: sign * w for each, w in body.weights.items()}, sign * (end - body.constant))
        for _, lower, body, upper in rows
        if isinstance(body, Sum) and body.weights.keys() <= bounds.keys()
        for sign, end in ((1, upper), (-1, lower))
        if end.__class__ is float and math.isfinite(end)
    ]
    for _ in range(PASSES):
        for weights, most in limits:
            least = {each: w * bounds[each][w < 0] for each, w in weights.items()}
            endless = [each for each, term in least.items() if math.isinf(term)]
            finite = [term for term in least.values() if math.isfinite(term)]
            room = most - math.fsum(finite)
            # Rounding must not cut off a value that the row allows.
            if size := max(map(abs, [most, *finite])):
                room += 4 * math.ulp(size)
            for each in () if len(endless) > 1 else endless or weights:
                w, ends = weights[each], bounds[each]
                end = (room + (0 if endless else least[each])) / w
                ends[w > 0] = min(ends[1], end) if w > 0 else max(ends[0], end)
