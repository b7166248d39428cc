"""The steps of each method, for a model with constraints on measures."""

from pyomo_tsp.strategy.steps import Step, step_of

_DIRECT = step_of("direct")

UNDER_STANDARDS: dict[str, tuple[Step, ...]] = {
    "reduced": (_DIRECT,),
    "direct": (_DIRECT,),
    "search": (step_of("search"),),
    "sqg": (step_of("sqg"),),
    "extensive": (step_of("extensive"),),
    "global": (step_of("global"),),
}
