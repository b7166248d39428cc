"""Restate SOS constraints of the second stage with binaries, as `special_sets` does for the plan.

The binaries and their rows join the program alone. They have no symbol, so no table lists them.
"""

import math
from typing import Any

import casadi as ca

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.stages import members_of
from pyomo_tsp.problem.symbols import depends
from pyomo_tsp.reading.optimisers import Optimiser, Range
from pyomo_tsp.reading.ranges import bounds_of
from pyomo_tsp.reading.special_sets import tighten
from pyomo_tsp.reading.terms import Affine, Atom, Scalar, Sum, multiply, symbolic, total
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.clock import watched


def with_sets(program: Optimiser, sets: list[Any], translator: Translator) -> Optimiser:
    if any(slope.coefficients for slope in program.slopes.values()):
        raise ModelError(
            f"{program.name} is {program.text}, and has the SOSConstraint "
            f"{listing(each.name for each in sets)}. A second stage with such a set must be "
            f"linear: state quadratic terms by their tangents or by Piecewise."
        )
    reach, zero, one = _Reach(program, translator), Affine({}), Affine({}, 1.0)
    rows: list[Range] = []
    picks: dict[int, Range] = {}
    for each in watched(sets):
        name, members = each.name, members_of(each)
        labels = [f"{name}.window[{k}]" for k in range(len(members) - each.level + 1)]
        own = list(map(translator.add_variable, labels))
        picks |= {j: Range(label, zero, Affine({j: 1.0}), one) for j, label in zip(own, labels)}
        rows.append(Range(name, one, Affine(dict.fromkeys(own, 1.0)), one))
        for k, var in enumerate(members):
            held = Affine(dict.fromkeys(own[max(k - each.level + 1, 0) : k + 1], 1.0))
            for sign in (1.0, -1.0):
                value = translator.affine(var, name).times(sign)
                if (most := reach.most(value)) is None:
                    raise ModelError(
                        f"{var.name} is in the SOSConstraint {name}, and so needs finite bounds."
                    )
                if isinstance(most, Sum):
                    most = translator.factors.coefficient(symbolic(most))
                elif most <= 0:
                    continue
                rows.append(Range(name, None, value.minus(held.times(most)), zero))
    return program._replace(
        rows=program.rows | {translator.add_variable(f"dual({row.name})"): row for row in rows},
        bounds=program.bounds | picks,
        slopes=program.slopes | dict.fromkeys(picks, zero),
        integers=program.integers | frozenset(picks),
    )


class _Reach:
    """How far the bounds and linear rows let a variable go, whatever the plan."""

    def __init__(self, program: Optimiser, translator: Translator) -> None:
        self._flatten, self._chosen = translator.flatten, ca.vertcat(translator.x, translator.v)
        plan = zip(translator.outside, translator.first_vars)
        self._bounds = {atom: list(bounds_of(var)) for atom, var in plan}
        self._bounds |= {atom: [-math.inf, math.inf] for atom in translator.inside}
        for j, ends in program.bounds.items():
            for side, end in enumerate((ends.low, ends.high)):
                if end and end.rest.__class__ is float:
                    self._bounds[translator.inside[j]][side] = end.rest
        limits = watched([*program.bounds.values(), *program.rows.values()])
        slacks = [translator.flatten(slack) for each in limits for _, slack in each.slacks()]
        tighten(self._bounds, [("", 0.0, slack, math.inf) for slack in slacks])
        self._uses: dict[Atom, list[Sum]] = {}
        for slack in slacks:
            for atom in slack.weights if isinstance(slack, Sum) else ():
                self._uses.setdefault(atom, []).append(slack)

    def most(self, value: Affine) -> Scalar | None:
        """Of plus or minus one Var: a number if possible, or else a function of the scenario."""
        if not isinstance(flat := self._flatten(value), Sum):
            return flat
        ((atom, sign),) = flat.weights.items()
        if math.isfinite(most := sign * self._bounds[atom][sign > 0]):
            return float(most)
        for slack in self._uses.get(atom, ()):
            weight = -sign * slack.weights[atom]
            if weight > 0 and (room := self._room(slack, atom)) is not None:
                return multiply(1 / weight, room)
        return None

    def _room(self, slack: Sum, own: Atom) -> Scalar | None:
        """The most that the other terms of a slack add up to."""
        terms: list[Scalar] = [slack.constant]
        for atom, weight in slack.weights.items():
            if atom is own:
                continue
            if atom in self._bounds and math.isfinite(end := self._bounds[atom][weight > 0]):
                terms.append(float(weight * end))
            elif depends(atom.expression, self._chosen):
                return None
            else:
                terms.append(Sum({atom: weight}))
        return total(terms)
