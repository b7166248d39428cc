"""Price a plan."""

from typing import Any

from pyomo_tsp.analysis.evaluation import Evaluation
from pyomo_tsp.analysis.plans import breaches, plan_to_judge
from pyomo_tsp.errors import ModelError
from pyomo_tsp.problem.oracle import Oracle
from pyomo_tsp.problem.reader import read
from pyomo_tsp.problem.risk import CVaR, check_risk
from pyomo_tsp.problem.verdicts import Unbounded
from pyomo_tsp.runtime.options import reject_unknown
from pyomo_tsp.scenarios.draws import Purpose
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary

DEFAULT_SCENARIOS = 100_000
# Stratified points are not independent, so their interval comes from this many separate designs.
REPLICATES = 32


def evaluate(
    model: Any,
    scenarios: Scenarios = None,
    seed: int = 0,
    *,
    sampler: str | None = None,
    risk: CVaR | None = None,
    plan: Any = None,
    client: Any = None,
    **unknown: Any,
) -> Evaluation:
    """Price the plan that is now in the Vars, by exact LCP solves. The model does not change.

    Parameters
    ----------
    model : a TwoStageBlock, or the model that holds it
    scenarios : a count to draw, a DataFrame or a file's path
        By default 100,000 draws, independent of those that `solve` takes with the same seed.
    sampler : "mc", "lhs" or "sobol", with the default of `solve`
    risk : CVaR, optional
    plan : a Result, a mapping from names to values or a saved result's path, optional
        Priced in place of the Vars' values.
    client : dask.distributed.Client, optional
    """
    reject_unknown(unknown, ("scenarios", "seed", "sampler", "risk", "plan", "client"), "evaluate")
    reading, risk = read(model), check_risk(risk)
    problem = reading.problem
    x, notes = plan_to_judge(reading, plan)
    purpose = Purpose.PRICING if scenarios is None else Purpose.SAMPLE
    source = resolve(
        scenarios, problem.layout, DEFAULT_SCENARIOS, seed, sampler, purpose, REPLICATES
    )
    try:
        priced = Evaluation(Oracle(problem), source, x, reading.plan(x), risk, client)
    except Unbounded as verdict:
        raise ModelError(f"{problem.objective_name} is unbounded at this plan. {verdict}") from None
    priced.warnings += notes + breaches(problem, x)
    priced.settings = {
        "seed": seed,
        "options": summary(scenarios, source),
    }
    return priced
