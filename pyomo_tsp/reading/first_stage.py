"""Read the first stage's constraints and bounds."""

import math
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.problem import FirstStage
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, rows_using, stack, symbols_used
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array

# A bound or a value this near to a whole number is that number.
WHOLE = 1e-6


def first_stage_rows(stages: Stages, translator: Translator) -> tuple[ca.SX, Array]:
    symbols = stack([*translator.v, *translator.omega.values()])
    read = []
    for constraint in stages.first_constraints:
        with stages.faults.noted():
            name, (lower, body, upper) = constraint.name, bounded(constraint)
            ends = [_translated_bound(end, sign, name, translator)
                    for end, sign in ((lower, -1), (upper, 1))]  # fmt: skip
            read.append((name, translator.general(body, name), *ends))
    if depends(stack([part for _, *parts in read for part in parts]), symbols):
        per_scenario = [*translator.names, *(entry.name for entry in stages.random_entries())]
        for name, *parts in read:
            if (mentioned := symbols_used(stack(parts), symbols)).any():
                text = (
                    f"The first-stage constraint {name} mentions "
                    f"{per_scenario[mentioned.argmax()]}, which differs by scenario.\nThe "
                    f"plan is fixed before the scenario is known. To make the constraint hold in "
                    f"every scenario, move it into the Recourse."
                )
                stages.faults.add(ModelError(text))
    bounds = np.array([[float(end) for end in each[2:]] for each in read]).reshape(-1, 2)
    return stack([each[1] for each in read]), bounds


def _translated_bound(bound: Any, sign: int, owner: str, translator: Translator) -> ca.SX:
    return ca.SX(sign * math.inf) if is_absent(bound) else translator.general(bound, owner)


def first_stage(
    variables: list[Any],
    stages: Stages,
    translator: Translator,
    x: ca.SX,
    rows: ca.SX,
    bounds: Array,
) -> FirstStage:
    integer = np.array([not var.is_continuous() for var in variables], bool)
    if odd := [var.name for var in variables if not (var.is_continuous() or var.is_integer())]:
        raise ModelError(
            f"The domain of {listing(odd)} is neither an interval nor a range of whole numbers. "
            f"Write it with integer or binary Vars."
        )
    ends = np.empty((len(variables), 2))
    for var, pair in zip(variables, ends):
        for k, (bound, sign) in enumerate(((var.lower, -1), (var.upper, 1))):
            end = _translated_bound(bound, sign, f"A bound of {var.name}", translator)
            if not end.is_constant():
                raise ModelError(
                    f"A bound of the first-stage variable {var.name} is random. The plan is fixed "
                    f"before the scenario is known; use a Constraint inside the Recourse."
                )
            pair[k] = float(end)
    ends[integer] = (
        np.c_[np.ceil(ends[integer, 0] - WHOLE), np.floor(ends[integer, 1] + WHOLE)] + 0.0
    )
    linear = ~rows_using(rows, x, order=2)
    if roughness(Tape([x], [rows]), (True,)) > Roughness.SMOOTH:
        linear &= [
            roughness(Tape([x], [r]), (True,)) == Roughness.SMOOTH for r in ca.vertsplit(rows)
        ]
    start = np.array([np.nan if var.value is None else var.value for var in variables], float)
    start[np.isinf(start)] = np.nan
    start = np.where(integer & (np.abs(start - start.round()) <= WHOLE), start.round(), start)
    row_names = [constraint.name for constraint in stages.first_constraints]
    names = [var.name for var in variables]
    (lower, upper), (row_lower, row_upper) = ends.T.copy(), bounds.T.copy()
    return FirstStage(names, lower, upper, start, row_names, row_lower, row_upper, linear, integer)


def require_continuous(variables: list[Any]) -> None:
    if discrete := [var.name for var in variables if not var.is_continuous()]:
        raise ModelError(
            f"{listing(discrete)} must be continuous: only first-stage variables may be integer or "
            f"binary. Fix them, or relax their domain."
        )
