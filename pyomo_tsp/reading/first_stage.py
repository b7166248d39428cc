"""Read the first stage's constraints and bounds."""

import math
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.problem import FirstStage
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.symbols import rows_using, symbols_used
from pyomo_tsp.reading.special_sets import Row, SpecialSet, rows_of_sets
from pyomo_tsp.reading.terms import Scalar, column
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import watched

# A bound or a value this near to a whole number is that number.
WHOLE = 1e-6


def first_stage_rows(
    stages: Stages, sets: list[SpecialSet], translator: Translator
) -> tuple[list[str], ca.SX, Array]:
    """Their names, their bodies, and their bounds as two rows."""
    found: list[Row] = []
    for constraint in watched(stages.first_constraints):
        with stages.faults.noted():
            name, (lower, body, upper) = translator.name_of(constraint), bounded(constraint)
            low, high = _ends(lower, upper, name, translator)
            found.append((name, low, translator.scalar(body, name), high))
    found += list(rows_of_sets(sets, found, translator))
    names, ends = [row[0] for row in found], [end for row in found for end in row[1::2]]
    rows, limits = column([row[2] for row in found]), column(ends)
    symbols = ca.vertcat(translator.v, translator.omega)
    wrong = rows_using(rows, symbols) | rows_using(limits, symbols).reshape(-1, 2).any(axis=1)
    per_scenario = [*translator.second_vars, *stages.random_entries()]
    for k in np.flatnonzero(wrong).tolist():
        j = symbols_used(ca.vertcat(rows[k], limits[2 * k : 2 * k + 2]), symbols).argmax()
        culprit = translator.names[j] if j < translator.v.numel() else per_scenario[j].name
        text = (
            f"The first-stage constraint {names[k]} mentions {culprit}, which differs by "
            f"scenario.\nThe plan is fixed before the scenario is known. To make the constraint "
            f"hold in every scenario, move it into the Recourse. To make it hold on average, "
            f"write tsp.expectation(...) around what differs."
        )
        stages.faults.add(ModelError(text))
    bounds = [end if end.__class__ is float else math.nan for end in ends]
    return names, rows, np.reshape(bounds, (-1, 2)).T.copy()


def _ends(lower: Any, upper: Any, owner: str, translator: Translator) -> list[Scalar]:
    return [
        -math.inf if is_absent(lower) else translator.scalar(lower, owner),
        math.inf if is_absent(upper) else translator.scalar(upper, owner),
    ]


def first_stage(
    variables: list[Any], translator: Translator, row_names: list[str], rows: ca.SX, bounds: Array
) -> FirstStage:
    integer = np.array([not var.is_continuous() for var in variables], bool)
    require_intervals(variables)
    names, pairs = list(map(translator.name_of, variables)), []
    for var, name in watched(zip(variables, names)):
        pairs.append(_ends(var.lower, var.upper, f"A bound of {name}", translator))
        if any(end.__class__ is not float for end in pairs[-1]):
            raise ModelError(
                f"A bound of the first-stage variable {name} is random. The plan is fixed "
                f"before the scenario is known; use a Constraint inside the Recourse."
            )
    ends: Array = np.reshape(pairs, (-1, 2))
    ends[integer] = (
        np.c_[np.ceil(ends[integer, 0] - WHOLE), np.floor(ends[integer, 1] + WHOLE)] + 0.0
    )
    linear = ~rows_using(rows, translator.x, order=2)
    if translator.has_functions:
        linear &= are_smooth(rows, translator.x, translator.omega)
    start = np.array([np.nan if var.value is None else var.value for var in variables], float)
    start[np.isinf(start)] = np.nan
    start = np.where(integer & (np.abs(start - start.round()) <= WHOLE), start.round(), start)
    (lower, upper), (row_lower, row_upper) = ends.T.copy(), bounds
    return FirstStage(names, lower, upper, start, row_names, row_lower, row_upper, linear, integer)


def require_intervals(variables: list[Any]) -> None:
    if odd := [var.name for var in variables if not (var.is_continuous() or var.is_integer())]:
        raise ModelError(
            f"The domain of {listing(odd)} is neither an interval nor a range of whole numbers. "
            f"Write it with integer or binary Vars."
        )


def require_continuous(variables: list[Any]) -> None:
    """Of a second stage that has Followers or complementarity conditions."""
    if discrete := [var.name for var in variables if not var.is_continuous()]:
        raise ModelError(
            f"{listing(discrete)} must be continuous: a Follower, or a second stage with "
            f"complementarity conditions, cannot have integer or binary Vars. The plan can have "
            f"them, and so can a Recourse that is chosen for the model's own Objective, with no "
            f"Follower beside it. Move them there, or fix them."
        )
