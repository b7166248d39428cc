"""Read a second stage that optimises: its rows, its bounds and the slopes of its cost."""

import math
from typing import Any, NamedTuple

import casadi as ca
from pyomo.core import minimize

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.lcp.sparse.structure import is_semidefinite
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.stages import LowerLevel
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.symbols import depends, stack
from pyomo_tsp.problem.varying_class import prove_semidefinite
from pyomo_tsp.reading.coefficients import renumbered, split
from pyomo_tsp.reading.first_stage import WHOLE, require_intervals
from pyomo_tsp.reading.terms import Affine, Scalar, Sum, Unknowns, multiply, scalar, symbolic
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.clock import watched


class Range(NamedTuple):
    """low <= body <= high. An end may be None, and an equation has one object for both."""

    name: str
    low: Affine | None
    body: Affine
    high: Affine | None

    @property
    def straddles_zero(self) -> bool:
        """Measured from such a bound, however far, a value near zero would lose its digits."""
        return _reach(self.low, -1) > 0 and _reach(self.high, 1) > 0

    def name_of_end(self, sign: float) -> str:
        return f"{self.name} ({'lower' if sign > 0 else 'upper'} bound)"

    def slacks(self) -> list[tuple[float, Affine]]:
        """What must not be negative, with the sign of the body in it. The nearer end is first."""
        found = [(1.0, self.body.minus(self.low))] if self.low else []
        found += [(-1.0, self.high.minus(self.body))] if self.high else []
        high_first = abs(_reach(self.high, 1)) < abs(_reach(self.low, -1))
        return found[::-1] if high_first else found


def _reach(end: Affine | None, sign: int) -> float:
    """How far beyond zero a bound lies. One that varies is data, and so counts as near."""
    return math.inf if end is None else sign * end.rest if end.rest.__class__ is float else 0.0


class Optimiser(NamedTuple):
    """One LP, MILP or QP. `rows` are listed by their multipliers, the rest by their variables."""

    name: str
    text: str
    rows: dict[int, Range]
    bounds: dict[int, Range]
    # 1 if it minimises, and the gradient of its cost as minimised.
    sense: float
    slopes: dict[int, Affine]
    integers: frozenset[int]
    # As it was written, for proofs about a nonlinear one.
    cost: Scalar = 0.0


def read_level(level: LowerLevel, translator: Translator) -> Optimiser:
    def between(name: str, lower: Any, body: Affine, upper: Any, equal: bool = False) -> Range:
        high = translator.affine(upper, name) if equal or not is_absent(upper) else None
        low = high if equal else None if is_absent(lower) else translator.affine(lower, name)
        return Range(name, low, body, high)

    sense = 1.0 if level.objective.sense == minimize else -1.0
    variables, faults = [var for var in level.variables if not var.fixed], translator.faults
    own = {translator.positions[id(var)]: var for var in variables}
    slopes, rows = {}, {}
    cost: Scalar = 0.0
    integers = frozenset(j for j, var in own.items() if not var.is_continuous())
    with faults.noted():
        require_intervals(variables)
    with faults.noted():
        cost = translator.scalar(level.objective, level.objective.name)
        slopes = gradient(cost, sense, list(own), translator, level.objective.name, level.name)
    for constraint in watched(level.constraints):
        name, asked = translator.name_of(constraint), level.duals.get(id(constraint))
        k = translator.positions.get(id(asked))
        k = translator.add_variable(f"dual({name})") if k is None else k
        try:
            lower, body, upper = bounded(constraint)
            rows[k] = between(
                name, lower, translator.affine(body, name), upper, constraint.equality
            )
        except ModelError as error:
            faults.add(error)
    bounds = {
        j: between(translator.names[j], own[j].lower, Affine({j: 1.0}), own[j].upper)
        for j in watched(slopes)
    }
    bounds |= {j: _rounded_in(bounds[j]) for j in integers & bounds.keys()}
    curved = any(j in slopes for slope in slopes.values() for j in slope.coefficients)
    if curved and integers:
        text = (
            f"{level.objective.name} is quadratic in the variables of {level.name}, and "
            f"{listing(own[j].name for j in sorted(integers))} must be whole. A second stage with "
            f"integers must be linear: state quadratic terms by their tangents or by Piecewise."
        )
        faults.add(ModelError(text))
    kind = "a QP" if curved else "a MILP" if integers else "an LP"
    kind = "a nonlinear program" if translator.takes_curves else kind
    aim = f"{'minimises' if sense > 0 else 'maximises'} {level.objective.name}"
    return Optimiser(level.name, f"{kind} that {aim}", rows, bounds, sense, slopes, integers, cost)


def _rounded_in(ends: Range) -> Range:
    def rounded(end: Affine | None, sign: int) -> Affine | None:
        if end is None or end.rest.__class__ is not float:
            return end
        return Affine({}, float(sign * math.floor(sign * end.rest + WHOLE)))

    return ends._replace(low=rounded(ends.low, -1), high=rounded(ends.high, 1))


def gradient(
    cost: Scalar, sense: float, own: list[int], unknowns: Unknowns, name: str, owner: str
) -> dict[int, Affine]:
    """Of the cost as minimised, in the `own` variables, once it is shown to be convex quadratic."""
    slopes, places = {j: Affine({}) for j in own}, unknowns.places
    weights = multiply(sense, cost).weights if isinstance(cost, Sum) else {}
    for each, weight in weights.items():
        if (j := places.get(each)) in slopes:
            slopes[j].rest = weight
    curved = symbolic(Sum({each: w for each, w in weights.items() if each not in places}))
    found = (unknowns.by_hash.get(each.element_hash()) for each in ca.symvar(curved))
    used = sorted(j for j in found if j is not None)
    if not (moving := [j for j in used if j in slopes]):
        return slopes
    mine, everything = (stack([unknowns.inside[j].expression for j in js]) for js in (moving, used))
    slope = ca.densify(ca.gradient(curved, mine))
    hessian = ca.jacobian(slope, everything)
    smooth = are_smooth(curved, mine).all() and are_smooth(slope, everything).all()
    if smooth and unknowns.takes_curves:
        rests = map(scalar, ca.vertsplit(slope))
        return slopes | {j: Affine({}, rest).plus(slopes[j]) for j, rest in zip(moving, rests)}
    if not smooth or depends(hessian, everything):
        unknowns.refused_curves |= bool(smooth)
        raise ModelError(
            f"{name} is not linear, quadratic or smooth in the variables of {owner}. State abs and "
            f"max by a further variable and two constraints."
        )
    rows: list[dict[int, float]] = [{} for _ in moving]
    fixed = hessian.is_constant()
    entries = ca.evalf(hessian).nonzeros() if fixed else hessian.nonzeros()
    for i, j, entry in zip(*hessian.sparsity().get_triplet(), entries):
        if entry := entry if fixed else unknowns.factors.coefficient(entry):
            rows[i][used[j]] = entry
    if not _is_convex(rows, moving, unknowns):
        shape = "convex" if sense > 0 else "concave"
        everywhere = " for every scenario and every plan within its bounds" if not fixed else ""
        flipped = _is_convex([{j: -c for j, c in row.items()} for row in rows], moving, unknowns)
        raise ModelError(
            f"{name} is not {shape} in the variables of {owner}{everywhere}, so its KKT "
            f"conditions do not describe its optimum. A second stage that optimises must be an LP "
            f"or a convex QP." + (" Is its sense the wrong way round?" if flipped else "")
        )
    at_zero = ca.vertsplit(ca.substitute(slope, everything, ca.SX.zeros(len(used))))
    for j, row, rest in zip(moving, rows, at_zero):
        slopes[j] = Affine(row, scalar(rest)).plus(slopes[j])
    return slopes


def _is_convex(rows: list[dict[int, float]], own: list[int], unknowns: Unknowns) -> bool:
    place = {j: k for k, j in enumerate(own)}
    block = [{place[j]: c for j, c in row.items() if j in place} for row in rows]
    base, terms = split(block, len(own))
    base.eliminate_zeros()
    if not len(terms.rows):
        return is_semidefinite(base)
    terms, used = renumbered(terms)
    return prove_semidefinite(base, terms, unknowns.factors.ranges(used)) is not None
