"""Translate a model's measures."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.stages import LowerLevel
from pyomo_tsp.modeling.standards import Measures
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.standards import Standards, Tail
from pyomo_tsp.problem.symbols import rows_using, stack, symbols_used, times
from pyomo_tsp.reading.translate import Translator


class Translated(NamedTuple):
    """`Problem.measured`, what each standard averages with its tails restated, and their names."""

    measured: ca.SX
    losses: ca.SX
    owners: list[str]


def translate_measures(measures: Measures, translator: Translator) -> Translated:
    standards, objective = measures.standards, "the Objective"

    def owner(part: Any) -> str:
        return next((s.name for s in standards if part in s.tails or part in s.chances), objective)

    parts = [(each.plain, each.name) for each in standards]
    parts += [(tail.quantity, owner(tail)) for tail in measures.tails.values()]
    parts += [(slack, owner(each)) for each in measures.chances.values() for slack in each.slacks]
    measured = [translator.general(*part) for part in parts]
    losses = [
        translator.general(each.loss, each.name) if each.tails else plain
        for each, plain in zip(standards, measured)
    ]
    return Translated(stack(measured), stack(losses), [name for _, name in parts])


def is_steered(found: Translated, levels: list[LowerLevel], translator: Translator) -> bool:
    """Whether a Recourse can change a measure. Raises ModelError where it could not be told to."""
    own = [level for level in levels if level.block is None]
    places = [translator.positions[id(v)] for each in own for v in each.variables if not v.fixed]
    v = translator.v[places, 0]
    for k in np.flatnonzero(uses := rows_using(found.measured, v)).tolist():
        part, name = found.measured[k], found.owners[k]
        if len(levels) > 1:
            names = [translator.names[places[j]] for j in np.flatnonzero(symbols_used(part, v))]
            raise ModelError(
                f"A measure in {name} uses {listing(names)}, which the leader chooses after its "
                f"Followers have answered. Beside a Follower, a measure can use the plan, "
                f"RandomParams, and the Followers' Vars and duals."
            )
        if rows_using(part, v, order=2).any() or not are_smooth(part, v).all():
            raise ModelError(
                f"A measure in {name} is not linear in the Vars of {own[0].name}. State abs or "
                f"max by a further Var of the Recourse and two constraints, and measure that Var."
            )
    return bool(uses.any())


def standards_of(measures: Measures, variables: list[Any], steered: bool) -> Standards:
    """`variables` are those of the plan."""
    found, places = measures.standards, {id(var): j for j, var in enumerate(variables)}
    tails, chances = list(measures.tails.values()), list(measures.chances.values())
    in_tails = [[each.tails.get(tail, 0.0) for tail in tails] for each in found]
    in_chances = [[each.chances.get(chance, 0.0) for chance in chances] for each in found]
    return Standards(
        names=[each.name for each in found],
        lower=np.array([each.lower for each in found], float),
        upper=np.array([each.upper for each in found], float),
        tails=tuple(Tail(t.alpha, places[id(t.level)], t.excess is not None) for t in tails),
        conditions=tuple(len(each.slacks) for each in chances),
        tail_weights=np.reshape(in_tails, (len(found), len(tails))),
        chance_weights=np.reshape(in_chances, (len(found), len(chances))),
        ceiling=places.get(id(found[-1].ceiling)) if found else None,
        steered=steered,
    )


def outputs_of(standards: Standards, found: Translated) -> ca.SX:
    if not len(standards.limits):
        return ca.SX(0, 1)
    met = standards.miss_weights.sum(axis=1)
    return times(standards.sides, found.losses) - (standards.limits + met)
