"""Judge a plan."""

from typing import Any

from pyomo_tsp.analysis.assessment import Assessment
from pyomo_tsp.analysis.plans import plan_to_judge
from pyomo_tsp.methods.choice import objection
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.reader import read
from pyomo_tsp.problem.risk import CVaR, check_risk
from pyomo_tsp.runtime.options import reject_unknown, whole_number
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary


def assess(
    model: Any,
    scenarios: Scenarios = None,
    seed: int = 0,
    *,
    replications: int = 20,
    sampler: str | None = None,
    risk: CVaR | None = None,
    plan: Any = None,
    **unknown: Any,
) -> Assessment:
    """Judge the plan that is now in the Vars. The model does not change.

    On a table the figures are exact for that table. With distributions, each of `replications`
    fresh samples is solved and the plan is priced on it (Mak, Morton and Wood's procedure).
    `scenarios` is then the size of one sample: by default 5,000, or 100 if "reduced" cannot be
    used. The other arguments are those of `evaluate`.
    """
    reject_unknown(
        unknown, ("scenarios", "seed", "replications", "sampler", "risk", "plan"), "assess"
    )
    replications = whole_number("replications", replications, least=2)
    reading, risk = read(model), check_risk(risk)
    layout = reading.problem.layout
    x, notes = plan_to_judge(reading, plan)
    default = 100 if objection(reading.problem, "reduced") else 5000
    source = resolve(scenarios, layout, default, seed, sampler or "mc", Purpose.PRICING)
    samples = [source]
    if isinstance(source, Draws):
        purposes = range(Purpose.REPLICATION, Purpose.REPLICATION + replications)
        samples = [
            Draws(layout, source.count, source.seed, source.sampler, purpose)
            for purpose in purposes
        ]
    with single_blas_thread(), naming_scenarios(source):
        judged = Assessment(reading, x, source, samples, risk, int(seed))
    judged.warnings[:0] = notes
    options = summary(scenarios, source) | {"replications": replications}
    judged.settings = {"seed": seed, "options": options}
    return judged
