"""Find the second-stage Vars that equations give in terms of the plan and the scenario alone."""

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.limits import bounded
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.reading.terms import Affine, multiply
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.clock import watched


def find_definitions(stages: Stages, translator: Translator) -> bool:
    """Fill `translator.definitions`, and say if there are any. One may rest on others."""
    # An equation outside a Follower does not bind that Follower's choice.
    theirs = {id(var) for each in stages.followers for var in each.variables}
    theirs.update(id(var) for var, _ in stages.duals)
    waiting, count = [each for each in stages.second_constraints if each.equality], None
    while count != (count := len(translator.definitions)):
        equations, waiting = waiting, []
        for equation in watched(equations):
            try:
                _, body, side = bounded(equation)
                gap = Affine.of(translator.resolved(translator.affine(body - side, equation.name)))
            except ModelError:
                gap = Affine({})
            if (j := gap.lone) is None or id(translator.second_vars[j]) in theirs:
                waiting.append(equation)
            else:
                translator.definitions[j] = multiply(-1 / gap.coefficients[j], gap.rest)
    return bool(translator.definitions)
