"""Derive the KKT conditions of a second stage that optimises.

With f its objective as minimised, each constraint gets a multiplier λ, and each variable v the pair

    lower <= v <= upper  ⊥  ∂f/∂v - Σ λ ∂body/∂v.

λ is the change in f for each unit added to the bound, so `dual` is λ, negated when maximising.
"""

import math
from collections import defaultdict
from typing import Any

import casadi as ca
from pyomo.core import minimize

from pyomo_tsp.errors import ModelError
from pyomo_tsp.lcp.sparse.structure import is_semidefinite
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.stages import LowerLevel
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.varying_class import prove_semidefinite
from pyomo_tsp.reading.coefficients import renumbered, split
from pyomo_tsp.reading.conditions import Pair
from pyomo_tsp.reading.first_stage import require_continuous
from pyomo_tsp.reading.translate import Affine, Translator, scalars, symbolic


def kkt_pairs(level: LowerLevel, translator: Translator) -> list[Pair]:
    sense = 1.0 if level.objective.sense == minimize else -1.0
    variables, faults = [var for var in level.variables if not var.fixed], translator.faults
    own, slopes = [translator.positions[id(var)] for var in variables], []
    with faults.noted():
        require_continuous(variables)
    with faults.noted():
        cost = translator.general(level.objective.expr, level.objective.name)
        slopes = _gradient(level, sense * cost, own, translator)
    infeasible, unbounded = f"{level.name} is infeasible", f"{level.name} is unbounded"

    pairs = []
    prices: dict[int, dict[int, float]] = defaultdict(dict)
    for constraint in level.constraints:
        asked = level.duals.get(id(constraint))
        if asked is None:
            k = translator.add_variable(f"dual({constraint.name})")
        else:
            k = translator.positions[id(asked)]
        with faults.noted():
            pair, row = _slackness(constraint, Affine({k: sense}, 0.0), translator)
            for j, coefficient in row.items():
                prices[j][k] = -sense * coefficient
            pair.variable, pair.faults = k, (infeasible, infeasible)
            pairs.append(pair)

    for var, j, slope in zip(variables, own, slopes):
        name, margin = translator.names[j], slope.plus(Affine(prices[j], 0.0))
        alone, (low, high) = Affine({j: 1.0}, 0.0), _ends(name, var.lower, var.upper, translator)
        if _reach(low, -1) > 0 and _reach(high, 1) > 0:
            # Measured from a far bound, a value near zero would lose its digits. So it stays free.
            for end, sign, word in ((low, 1.0, "lower"), (high, -1.0, "upper")):
                if end:
                    k = translator.add_variable(f"{name} ({word} bound)")
                    room, rent = alone.minus(end).times(sign), Affine({k: 1.0}, 0.0)
                    pairs.append(Pair(name, room, rent, None, k, (infeasible, infeasible)))
                    margin = margin.minus(rent.times(sign))
            low = high = None
        pair = _between(name, low, alone, high, margin)
        pair.variable, pair.faults = j, (unbounded, infeasible)
        pairs.append(pair)
    return pairs


def _slackness(
    constraint: Any, multiplier: Affine, translator: Translator
) -> tuple[Pair, dict[int, float]]:
    """The constraint's pair, and the coefficients by which its multiplier prices the variables."""
    name, (lower, body, upper) = constraint.name, bounded(constraint)
    row = translator.affine(body, name)
    if constraint.equality:
        balance = row.minus(translator.affine(upper, name))
        return Pair(name, balance, multiplier, 0.0), row.coefficients
    low, high = _ends(name, lower, upper, translator)
    if not (low or high):
        return Pair(name, multiplier, multiplier, 0.0), {}
    return _between(name, low, row, high, multiplier), row.coefficients


def _ends(name: str, lower: Any, upper: Any, translator: Translator) -> list[Affine | None]:
    return [None if is_absent(end) else translator.affine(end, name) for end in (lower, upper)]


def _reach(end: Affine | None, sign: int) -> float:
    """How far beyond zero a bound lies. One that varies is data, and so counts as near."""
    return math.inf if end is None else sign * end.rest if end.rest.__class__ is float else 0.0


def _between(
    name: str, low: Affine | None, body: Affine, high: Affine | None, partner: Affine
) -> Pair:
    """low <= body <= high ⊥ partner, from the nearer bound. With neither, that is partner = 0."""
    # A width that is the number zero would stand for an equation.
    width = symbolic(high.minus(low).rest) if low and high else None
    if high and abs(_reach(high, 1)) < abs(_reach(low, -1)):
        return Pair(name, high.minus(body), partner.times(-1.0), width)
    return Pair(name, body.minus(low), partner, width) if low else Pair(name, partner, body, 0.0)


def _gradient(
    level: LowerLevel, cost: ca.SX, own: list[int], translator: Translator
) -> list[Affine]:
    """Of the objective in the level's own variables, once it is shown to be convex quadratic."""
    if not own:
        return []
    name, everything = level.objective.name, stack(translator.v)
    mine = everything[own, 0]
    gradient = ca.densify(ca.gradient(cost, mine))
    hessian = ca.jacobian(gradient, everything)
    others = stack([*translator.x.values(), *translator.omega.values()])
    rough = False
    if translator.has_corners:
        outside = stack(
            [others, *(translator.v[j] for j in sorted(set(range(len(translator.v))) - set(own)))]
        )
        rough = roughness(Tape([mine, outside], [cost]), (True, False)) > Roughness.SMOOTH
        rough |= roughness(Tape([everything, others], [gradient]), (True, False)) > Roughness.SMOOTH
    if rough or depends(hessian, everything):
        raise ModelError(
            f"{name} is not linear or quadratic in the variables of {level.name}. A second stage "
            f"that optimises must be an LP or a convex QP; model abs and max with a further "
            f"variable and two constraints, and another convex term by its tangents."
        )
    rows: list[dict[int, float]] = [{} for _ in own]
    column = ca.sparsity_cast(hessian, ca.Sparsity.dense(hessian.nnz()))
    entries = ca.evalf(column).nonzeros() if hessian.is_constant() else scalars(column)
    for i, j, entry in zip(*hessian.sparsity().get_triplet(), entries):
        if entry := entry if entry.__class__ is float else translator.factors.coefficient(entry):
            rows[i][j] = entry
    if not _is_convex(rows, own, translator):
        shape = "convex" if level.objective.sense == minimize else "concave"
        everywhere = " for every scenario and every plan within its bounds" * (
            not hessian.is_constant()
        )
        flipped = _is_convex([{j: -c for j, c in row.items()} for row in rows], own, translator)
        raise ModelError(
            f"{name} is not {shape} in the variables of {level.name}{everywhere}, so its KKT "
            f"conditions do not describe its optimum. A second stage that optimises must be an LP "
            f"or a convex QP." + " Is its sense the wrong way round?" * flipped
        )
    at_zero = scalars(ca.substitute(gradient, everything, ca.SX.zeros(everything.numel())))
    return list(map(Affine, rows, at_zero))


def _is_convex(rows: list[dict[int, float]], own: list[int], translator: Translator) -> bool:
    place = {j: k for k, j in enumerate(own)}
    block = [{place[j]: c for j, c in row.items() if j in place} for row in rows]
    base, terms = split(block, len(own))
    base.eliminate_zeros()
    if not len(terms.rows):
        return is_semidefinite(base)
    terms, used = renumbered(terms)
    return prove_semidefinite(base, terms, translator.factors.ranges(used)) is not None
