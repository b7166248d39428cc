"""Tell the second-stage bounds that a condition already states from those that add to it."""

import math
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.modeling.limits import is_absent
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.reading.conditions import Conditions, Requirement
from pyomo_tsp.reading.translate import Translator, symbolic


def require_bounds(conditions: Conditions, used: list[int], translator: Translator) -> None:
    """A bound on a second-stage Var that no condition implies is a side constraint."""
    implied: dict[tuple[int, int], float] = {}

    def note(j: int, coefficient: float, rest: Any) -> None:
        if rest.__class__ is float:
            key = (j, -1 if coefficient > 0 else 1)
            implied[key] = min(implied.get(key, math.inf), rest / abs(coefficient))

    for pair in conditions.pairs:
        for side in (pair.a, pair.b) if pair.width is None else (pair.a,):
            if side.lone is not None:
                ((j, c),) = side.coefficients.items()
                note(j, c, side.rest)
                if pair.width.__class__ is float and side.rest.__class__ is float:
                    note(j, -c, pair.width - side.rest)

    for j in used:
        var = translator.second_vars[j]
        for bound, sign, word in ((var.lower, -1, "lower"), (var.upper, 1, "upper")):
            if is_absent(bound):
                continue
            name = f"the {word} bound of {var.name}"
            end = translator.general(bound, name)
            if end.is_constant():
                if implied.get((j, sign), math.inf) <= sign * float(end) + 1e-14 * abs(float(end)):
                    continue
            elif _is_a_side(sign * (end - translator.v[j]), j, conditions, translator):
                continue
            conditions.requirements.append(Requirement(name, sign * (end - translator.v[j])))


def _is_a_side(slack: ca.SX, j: int, conditions: Conditions, translator: Translator) -> bool:
    """Whether a condition states this very bound, which here is random."""
    sides = [s for p in conditions.pairs if p.width is None for s in (p.a, p.b)]
    stated = [symbolic(translator.flatten(s)) for s in sides if s.coefficients.keys() == {j}]
    for pair in conditions.pairs:
        if pair.width is not None and pair.a.coefficients.keys() == {j}:
            body = symbolic(translator.flatten(pair.a))
            stated += [body, pair.width - body]
    gaps = stack([slack - each for each in stated])
    symbols = stack(ca.symvar(gaps))
    points = np.random.default_rng(0).uniform(0.1, 10, (8, symbols.numel()))
    return bool((np.abs(Tape([symbols], [gaps])(points)[0]) < 1e-11).all(axis=0).any())
