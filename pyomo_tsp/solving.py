"""Read a model, run a method, evaluate its plan and load it back."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from inspect import cleandoc
from typing import Any

import pandas as pd
from pyomo.core import is_constant
from pyomo.opt import TerminationCondition

from pyomo_tsp.analysis.conclude import conclude
from pyomo_tsp.analysis.evaluate import REPLICATES
from pyomo_tsp.analysis.result import Result
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.methods.auto import METHODS, automatic_choice, optimise_with_fallback, require_valid
from pyomo_tsp.methods.catalogue import OPTIONS
from pyomo_tsp.methods.driver import optimise
from pyomo_tsp.methods.method import Method
from pyomo_tsp.modeling.extensive_form import copy_of
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.oracle.domain import naming_scenarios
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.risk import CVaR, check_risk
from pyomo_tsp.reading.own_recourse import own_recourse
from pyomo_tsp.reading.reader import Reading, read
from pyomo_tsp.reporting.tables import number
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.runtime.cluster import check_client
from pyomo_tsp.runtime.options import one_of, reject_unknown
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.files.tables import to_frame
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary
from pyomo_tsp.task.task import History, Task

logger = logging.getLogger(__name__)

_COMMON_OPTIONS = ("scenarios", "seed", "sampler", "risk", "tee", "time_limit", "load_solutions")


def solve(
    model: Any,
    method: str = "auto",
    scenarios: Scenarios = None,
    seed: int = 0,
    tee: bool = False,
    time_limit: float | None = None,
    load_solutions: bool = True,
    *,
    sampler: str | None = None,
    risk: CVaR | None = None,
    **options: Any,
) -> Result:
    """Find the best plan, load it into the first-stage Vars, and return a `Result`.

    A `dual` Suffix receives the shadow prices. Nothing else in the model changes.

    Parameters
    ----------
    model : a TwoStageBlock, or the model that holds it
    method : "auto", "reduced", "direct", "search", "extensive", "sqg" or "global"
    scenarios : a count to draw, a DataFrame or a file's path
        By default each method draws as many as it handles well, up to 100,000.
    seed : the same seed gives the same answer
    tee : print a table of iterations
    time_limit : seconds, after which the best plan so far is returned with status "limit"
        Reading the model counts, and compiling kernels does not.
    load_solutions : if False, the model does not change at all
    sampler : "mc", "lhs" or "sobol"
        By default a given count is drawn by "mc", and a default count by "lhs" where it can be.
    risk : a `CVaR` to optimise in place of the mean
    **options : those below. If only one method has an option, "auto" takes that method
    """
    one_of("method", method, ["auto", *METHODS])
    clock, risk, automatic = Clock.of(time_limit), check_risk(risk), method == "auto"
    settings = {"time_limit": clock.limit} | options
    try:
        with single_blas_thread():
            with clock.reading():
                reading = read(model, scenarios, seed, sampler)
                problem = reading.problem
                source = resolve(scenarios, problem.layout, 1, seed, sampler)
                open_ended = scenarios is None and isinstance(source, Draws)
                count = None if open_ended else source.count
                shape = problem.with_level(risk) if risk else problem
                if automatic:
                    reject_unknown(options, [*OPTIONS, *_COMMON_OPTIONS], "solve")
                    chosen, why = automatic_choice(shape, count, source, options)
                else:
                    chosen, why = METHODS[method], "it was asked for"
                logger.info("Chose the method %s: %s", chosen.name, why)
                valid = [*chosen.options, *_COMMON_OPTIONS]
                reject_unknown(options, valid, f'method="{chosen.name}"')
                fresh = open_ended and chosen.stochastic
                count = count or chosen.default_count(problem)
                require_valid(problem, chosen, count)
                if isinstance(source, Draws):
                    purpose = Purpose.PRICING if fresh else Purpose.SAMPLE
                    replicates = REPLICATES if chosen.stochastic else 1
                    source = Draws(
                        problem.layout, count, source.seed, source.sampler, purpose, replicates
                    )
                # Concluding needs it, when there may be no time left.
                _ = problem.roughness
                oracle = Oracle(shape)

            history = History(clock, problem.sense, tee, main=True)
            task = Task(oracle, source, clock, history, int(seed), tee, fresh)
            task.warnings += [*reading.warnings, *source.notes]
            task.client = options.pop("client", None)
            check_client(task.client)
            with naming_scenarios(source):
                result, outcome = _run(
                    reading, task, chosen, automatic, options, summary(scenarios, source) | settings
                )
    except Stopped as reason:
        return _logged(_without_a_start(model, method, risk, seed, settings, clock, str(reason)))

    if result.status == Status.infeasible:
        return _logged(_unless_unbounded(result, reading.stages, task))
    if load_solutions and outcome.z is not None:
        reading.load(outcome.z, result.duals.to_numpy() if len(result.duals) else None)
    return _logged(result)


solve.__doc__ = cleandoc(solve.__doc__ or "") + "\n\nOther Parameters\n----------------"
solve.__doc__ += "".join(
    f"\n{name} : {each.meaning} ({', '.join(each.methods)})" for name, each in OPTIONS.items()
)


def _logged(result: Result) -> Result:
    text = "Ended %s after %.2f s, with objective %s. %s"
    logger.info(text, result.status, result.seconds, number(result.objective), result.message)
    return result


def _run(
    reading: Reading, task: Task, method: Method, automatic: bool, options: dict[str, Any],
    settings: dict[str, Any],
) -> tuple[Result, Outcome]:  # fmt: skip
    with task.clock.running():
        with progress(method.name, None, "iterations") as task.history.on_row:
            if automatic:
                method, outcome = optimise_with_fallback(task, method, options)
            else:
                outcome = optimise(task, method, options)
        with suppress(Stopped):
            return conclude(reading, task, method, outcome, settings), outcome
    # A plan must not be lost because a tape that evaluates it had yet to be built.
    return conclude(reading, task, method, outcome, settings), outcome


def _unless_unbounded(result: Result, stages: Stages, task: Task) -> Result:
    """The KKT system of a leader's own recourse also has no solution where its cost has no end."""
    if (own := own_recourse(stages)) is None or is_constant(stages.objective.expr):
        return result
    logger.info("Solving again without an objective, to tell infeasible from unbounded")
    _, costless = copy_of(stages.block)
    Stages(costless).objective.set_value(0)
    table = to_frame(task.source.subsample(task.source.count), stages.layout)
    limit = task.clock.limit and max(task.clock.remaining, GRACE)
    check = solve(costless, scenarios=table if stages.layout.width else None, time_limit=limit)
    if check.status == Status.infeasible:
        return result
    if math.isnan(check.objective):
        status, text = check.status, f"{own.name} is infeasible or unbounded. {check.message}"
    else:
        status, text = Status.unbounded, f"In some scenario {own.name} has ever better solutions."
    return replace(result, status=status, message=text)


def _without_a_start(
    model: Any, method: str, risk: CVaR | None, seed: int, settings: dict[str, Any], clock: Clock,
    reason: str,
) -> Result:  # fmt: skip
    ending = TerminationCondition.maxTimeLimit
    return Result(
        name=model.name, status=Status.limit, method=method,
        message=f"{reason} The model was still being read and set up, so there is no plan.",
        objective=math.nan, x=pd.Series(dtype=float, name="x"), interval=None,
        duals=pd.Series(dtype=float, name="dual"), uncompensated=math.nan,
        history=History(clock, 1).table(), warnings=[], scenarios=0, maximise=False, risk=risk,
        seed=seed, options=settings, seconds=clock.elapsed,
        _termination=TerminationCondition.userInterrupt if clock.interrupted else ending,
    )  # fmt: skip
