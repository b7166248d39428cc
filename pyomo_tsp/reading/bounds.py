"""Tell the second-stage bounds that a condition already states from those that add to it."""

from pyomo_tsp.modeling.limits import is_absent
from pyomo_tsp.reading.conditions import Conditions, Requirement, same
from pyomo_tsp.reading.terms import Affine, multiply
from pyomo_tsp.reading.translate import Translator


def require_bounds(conditions: Conditions, used: list[int], translator: Translator) -> None:
    """A bound on a second-stage Var that no condition implies is a side constraint."""
    for j in used:
        var = translator.second_vars[j]
        for bound, sign, word in ((var.lower, 1.0, "lower"), (var.upper, -1.0, "upper")):
            if is_absent(bound):
                continue
            name = f"the {word} bound of {translator.names[j]}"
            slack = Affine({j: 1.0}).minus(translator.affine(bound, name)).times(sign)
            if not any(_implies(side, slack, j) for side in conditions.sides.get((j,), ())):
                conditions.requirements.append(Requirement(name, translator.expression(slack)))


def _implies(side: Affine, slack: Affine, j: int) -> bool:
    """Whether slack >= 0 follows from side >= 0, where v_j is the only variable of both."""
    ratio = side.coefficients[j] * slack.coefficients[j]
    if side.lone is None or ratio <= 0:
        return False
    rest = multiply(1 / ratio, side.rest)
    weaker = rest.__class__ is slack.rest.__class__ is float and rest <= slack.rest
    return weaker or same(rest, slack.rest)
