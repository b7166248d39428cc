"""Read a model, run a method, evaluate its plan and load it back."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from inspect import cleandoc
from typing import Any, NamedTuple

from pyomo.core import is_constant

from pyomo_tsp.analysis.conclude import conclude, stop_in_pyomo
from pyomo_tsp.analysis.evaluate import REPLICATES
from pyomo_tsp.analysis.result import Result
from pyomo_tsp.claims.verdict import Outcome, Status, told_apart
from pyomo_tsp.methods.catalogue import OPTIONS
from pyomo_tsp.modeling.extensive_form import copy_of
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.shares import pass_work
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.measures import CVaR, Measure, check_risk
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.reading.own_recourse import own_recourse
from pyomo_tsp.reading.reader import Reading, read
from pyomo_tsp.reading.slips import hint_at_missing_recourse
from pyomo_tsp.reporting.tables import number
from pyomo_tsp.runtime.clock import GRACE, Clock, Stopped
from pyomo_tsp.runtime.cluster import check_client
from pyomo_tsp.runtime.options import one_of, reject_unknown
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.files.tables import to_frame
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.rules import Choice, choose
from pyomo_tsp.strategy.runner import Run, run
from pyomo_tsp.task.history import History
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

_COMMON_OPTIONS = ("scenarios", "seed", "sampler", "risk", "tee", "time_limit", "load_solutions")


class Request(NamedTuple):
    """The arguments of a solve."""

    model: Any
    method: str
    scenarios: Scenarios
    seed: int
    sampler: str | None
    risk: CVaR | None
    tee: bool
    clock: Clock
    options: dict[str, Any]
    # The scenarios as the user named them. A study has read them already.
    origin: Scenarios


class Attempt(NamedTuple):
    """A solve that has ended, before any of the checks that a Result adds."""

    reading: Reading
    task: Task
    ended: Run
    risk: CVaR | None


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
    clock = Clock.of(time_limit)
    request = Request(model, method, scenarios, seed, sampler, risk, tee, clock, options, scenarios)
    return result_of(request, attempt(request), load_solutions)


solve.__doc__ = cleandoc(solve.__doc__ or "") + "\n\nOther Parameters\n----------------"
solve.__doc__ += "".join(
    f"\n{name} : {each.meaning} ({', '.join(each.methods)})" for name, each in OPTIONS.items()
)


def attempt(request: Request, rerun: Callable[..., Run] | None = None) -> Attempt | None:
    """None if time ran out before the first step. A study runs the steps by its own `rerun`."""
    model, method, scenarios, seed, sampler, risk, tee, clock, options, _ = request
    one_of("method", method, ["auto", *METHODS])
    risk, options = check_risk(risk), dict(options)
    with single_blas_thread():
        try:
            with clock.reading():
                reading = read(model, scenarios, seed, sampler)
                problem = reading.problem.under(Measure.of(risk := reading.risk(risk)))
                choice, facts = _choose(problem, method, scenarios, seed, sampler, options)
                task = _task(facts, clock, int(seed), tee, options.pop("client", None))
                steps = choice.steps(facts)
        except Stopped:
            return None
        task.warnings += [*reading.warnings, *task.source.notes]
        take = partial(rerun, reading.problem) if rerun else run
        with naming_scenarios(task.source), clock.running():
            with progress(choice.method, None, "iterations") as task.history.on_row:
                ended = take(task, steps, facts, options)
            if ended.outcome.status == Status.infeasible:
                ended = ended._replace(outcome=_unless_unbounded(ended.outcome, reading, task))
            if ended.outcome.status == Status.infeasible:
                ended.outcome.message += hint_at_missing_recourse(reading.stages)
    return Attempt(reading, task, ended, risk)


def result_of(request: Request, found: Attempt | None, load_solutions: bool) -> Result:
    settings = {"time_limit": request.clock.limit} | request.options
    if found is None:
        return _logged(_without_a_start(request, settings))
    reading, task, ended, risk = found
    settings = summary(request.origin, task.source) | settings
    with single_blas_thread(), naming_scenarios(task.source), request.clock.running():
        result = conclude(reading, task, ended, risk, settings)
    if load_solutions and ended.outcome.z is not None:
        reading.load(ended.outcome.z, result.duals.to_numpy() if len(result.duals) else None)
    return _logged(result)


def _logged(result: Result) -> Result:
    text = "Ended %s after %.2f s, with objective %s. %s"
    logger.info(text, result.status, result.seconds, number(result.objective), result.message)
    return result


def _choose(
    problem: Problem, method: str, scenarios: Scenarios, seed: int, sampler: str | None,
    options: dict[str, Any],
) -> tuple[Choice, Facts]:  # fmt: skip
    """Where no count is given, the method comes first and then says how many scenarios to draw."""
    source = resolve(scenarios, problem.layout, 1, seed, sampler)
    open_ended = scenarios is None and isinstance(source, Draws)
    if method == "auto":
        reject_unknown(options, [*OPTIONS, *_COMMON_OPTIONS], "solve")
    facts = Facts(problem, source, None if open_ended else source.count, frozenset(options))
    chosen = METHODS[(choice := choose(method, facts)).method]
    logger.info("Chose the method %s: %s", chosen.name, choice.reason)
    reject_unknown(options, [*chosen.options, *_COMMON_OPTIONS], f'method="{chosen.name}"')
    chosen.require_valid(problem, count := facts.count or chosen.default_count(problem))
    if isinstance(source, Draws):
        fresh = open_ended and chosen.stochastic
        purpose = Purpose.PRICING if fresh else Purpose.SAMPLE
        replicates = REPLICATES if chosen.stochastic else 1
        source = Draws(problem.layout, count, source.seed, source.sampler, purpose, replicates)
        facts = replace(facts, source=source, count=count, beyond_sample=fresh)
    return choice, facts


def _task(facts: Facts, clock: Clock, seed: int, tee: bool, client: Any) -> Task:
    problem = facts.problem
    check_client(client)
    assert facts.source
    # Concluding needs it, when there may be no time left.
    _ = problem.roughness
    clock.owed = facts.source.count
    clock.note_pace(pass_work(problem, 1) / 1e6)
    return Task(
        Oracle(problem), facts.source, clock, History(clock, problem.sense, tee, main=True),
        facts.nonconvexity, seed, tee, facts.beyond_sample, client=client,
    )  # fmt: skip


def _unless_unbounded(outcome: Outcome, reading: Reading, task: Task) -> Outcome:
    stages = reading.stages
    if (own := own_recourse(stages)) is None or is_constant(stages.objective.expr):
        return outcome
    logger.info("Solving again without an objective, to tell infeasible from unbounded")
    _, costless = copy_of(stages.block)
    Stages(costless).objective.set_value(0)
    table = to_frame(task.source.subsample(task.source.count), stages.layout)
    limit = task.clock.limit and max(task.clock.remaining, GRACE)
    check = solve(costless, scenarios=table if stages.layout.width else None, time_limit=limit)
    value = None if math.isnan(check.objective) else check.objective
    return told_apart(outcome, own.name, Outcome(check.status, check.message, value=value))


def _without_a_start(request: Request, settings: dict[str, Any]) -> Result:
    clock = request.clock
    return Result(
        name=request.model.name, status=Status.limit, method=request.method,
        message=f"{clock.reason} The model was still being read and set up, so there is no plan.",
        history=History(clock, 1).table(), risk=check_risk(request.risk), seed=request.seed,
        options=settings, seconds=clock.elapsed, _termination=stop_in_pyomo(clock),
    )  # fmt: skip
