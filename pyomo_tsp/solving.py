"""Read a model, run a method, price its plan and load it back."""

import math
from functools import partial
from typing import Any

import pandas as pd
from pyomo.opt import TerminationCondition
from scipy import special

from pyomo_tsp.analysis.evaluate import REPLICATES
from pyomo_tsp.analysis.evaluation import Evaluation
from pyomo_tsp.analysis.result import Result
from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.choice import METHODS, fastest, objection, require_valid
from pyomo_tsp.methods.driver import optimise, optimise_somehow, options_of
from pyomo_tsp.methods.task import History, Outcome, Status, Task
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.hessian import Hessian
from pyomo_tsp.problem.oracle import Oracle
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.reader import Reading, read
from pyomo_tsp.problem.risk import CVaR, check_risk
from pyomo_tsp.problem.roughness import Roughness
from pyomo_tsp.problem.sweep import Sweep
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.options import one_of, positive_number, reject_unknown
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary

_COMMON_OPTIONS = ("scenarios", "seed", "sampler", "risk", "tee", "time_limit", "load_solutions")
# Seconds allowed for pricing the plan once time is up.
GRACE = 1.0
CHECKING_DRAWS = 100_000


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
    """Find the best plan, and load it into the first-stage Vars. Nothing else in the model changes.

    Parameters
    ----------
    model : a TwoStageBlock, or the model that holds it
    method : "auto", "reduced", "extensive" or "sqg"
    scenarios : a count to draw, a DataFrame or a file's path
        By default "reduced" draws 100,000, "extensive" 1,000, and "sqg" as many as it needs.
    seed : the same seed gives the same answer
    tee : print a table of iterations
    time_limit : seconds, after which the best plan so far is returned with status "limit"
    sampler : "mc", "lhs" or "sobol"
        By default a given count is drawn by "mc", and a default count by "lhs" where it can be.
    risk : CVaR, optional
    **options : `starts` for any method, and
        reduced: client, tolerance, max_iterations;
        extensive: ipopt, ipopt_options;
        sqg: draws, batch_size, step, direction, tolerance.
    """
    one_of("method", method, ["auto", *METHODS])
    clock = Clock(None if time_limit is None else positive_number("time_limit", time_limit, True))
    risk, automatic = check_risk(risk), method == "auto"
    with single_blas_thread():
        reading = read(model)
        problem = reading.problem
        source = resolve(scenarios, problem.layout, 1, seed, sampler)
        open_ended = scenarios is None and isinstance(source, Draws)
        if automatic:
            method = _choose(problem, None if open_ended else source.count, options)
        reject_unknown(options, [*options_of(method), *_COMMON_OPTIONS], f'method="{method}"')
        require_valid(problem, method)
        fresh = open_ended and method == "sqg"
        if isinstance(source, Draws):
            count = METHODS[method].DEFAULT_SCENARIOS if open_ended else source.count
            purpose = Purpose.PRICING if fresh else Purpose.SAMPLE
            replicates = REPLICATES if method == "sqg" else 1
            source = Draws(problem.layout, count, source.seed, source.sampler, purpose, replicates)

        oracle, history = Oracle(problem, risk), History(clock, problem.sense, tee)
        task = Task(
            oracle,
            Hessian(oracle),
            source,
            clock,
            history,
            int(seed),
            tee,
            fresh,
            list(source.notes),
        )
        with clock.catching_interrupts(), naming_scenarios(source):
            with progress(method, None, "iterations") as history.on_row:
                if automatic:
                    method, outcome = optimise_somehow(task, method, options)
                else:
                    outcome = optimise(task, method, options)
            settings = summary(scenarios, source) | {"time_limit": time_limit}
            result = _conclude(reading, task, method, outcome, settings | options)

    if load_solutions and outcome.z is not None:
        reading.load(outcome.z[: problem.n], result.duals.to_numpy() if len(result.duals) else None)
    return result


def _choose(problem: Problem, count: int | None, options: dict[str, Any]) -> str:
    """The fastest valid method, unless the options given belong to another."""
    best = fastest(problem, count)
    fitting = [name for name in (best, *METHODS) if options.keys() <= set(options_of(name))]
    if not fitting:
        every = {option for name in METHODS for option in options_of(name)}
        reject_unknown(options, [*every, *_COMMON_OPTIONS], "solve")
    return next((name for name in fitting if not objection(problem, name)), best)


def _conclude(
    reading: Reading, task: Task, method: str, outcome: Outcome, options: dict[str, Any]
) -> Result:
    problem, risk = task.problem, task.oracle.risk
    objective, interval, plan, missed = math.nan, None, pd.Series(dtype=float, name="x"), math.nan
    evaluate = None
    if outcome.z is not None:
        x = outcome.z[: problem.n] + 0.0
        oracle = Oracle(problem) if risk else task.oracle
        price = partial(Evaluation, oracle, x=x, plan=reading.plan(x), risk=risk)
        if outcome.value is not None and not risk:
            objective, evaluate = problem.sense * outcome.value, partial(price, task.source)
        elif priced := _price(task, price, outcome, options.get("client")):
            objective, evaluate = priced.mean, partial(_known, priced)
            interval = priced.interval if method == "sqg" else None
        if evaluate:
            plan, missed = reading.plan(x), _chance_of_no_compensation(task, outcome)
    if problem.roughness == Roughness.STEPPED and method != "sqg":
        task.warnings.append(
            "A floor, ceil or Expr_if depends on a variable. If it makes the cost jump, this "
            'method may stop at the first step; method="sqg" looks across jumps.'
        )

    duals = pd.Series(dtype=float, name="dual")
    if evaluate and outcome.multipliers is not None:
        rows = problem.first.row_names
        duals = pd.Series(
            -problem.sense * outcome.multipliers[: len(rows)] + 0.0, rows, name="dual"
        )
    return Result(
        problem.name, outcome.status, outcome.message, method, objective, plan, interval, duals,
        missed, pd.DataFrame(task.history.rows, columns=None if task.history.rows else ["iteration", "objective", "seconds"]),
        task.warnings, task.source.count, problem.sense < 0, risk, task.seed, options,
        task.clock.elapsed, _termination(task, outcome), evaluate,
    )  # fmt: skip


def _known(priced: Evaluation) -> Evaluation:
    return priced


def _price(task: Task, price: Any, outcome: Outcome, client: Any) -> Evaluation | None:
    """None, and no plan in the outcome, if a plan cut short proves to be infeasible."""
    source, clock = task.source, task.clock
    try:
        try:
            priced = price(source, client=client, clock=clock if clock.remaining else Clock(GRACE))
        except Stopped:
            part = source.subsample(max(16, min(4096, 40_000 // task.problem.m)))
            priced = price(part)
            if outcome.status.solved:
                outcome.status, outcome.message = Status.limit, f"{clock.reason} {outcome.message}"
            task.warnings.append(
                f"There was time to price the plan on only {part.count:,} of the {source.count:,} "
                f"scenarios. evaluate() gives its cost on all of them."
            )
    except DomainError:
        if clock.remaining:
            raise
        priced = None
    if priced is not None and not priced.unsolved:
        return priced
    outcome.z, outcome.status = None, Status.limit
    cause = "The run ended early." if clock.remaining else clock.reason
    outcome.message = f"{cause} No plan that compensates every scenario had been found."
    return None


def _chance_of_no_compensation(task: Task, outcome: Outcome) -> float:
    """The plan compensates the scenarios that it was fitted to. Fresh ones may differ."""
    source = task.source
    if task.problem.always_compensated or not isinstance(source, Draws):
        return 0.0
    assert outcome.z is not None
    count = CHECKING_DRAWS // (50 if task.problem.jumps else 1)
    fresh = Draws(source.layout, count, source.seed, "mc", Purpose.CHECKING)
    try:
        missed = Sweep(task.oracle, fresh, task.clock, once=True).sums(outcome.z).unsolved
    except (Stopped, DomainError) as reason:
        task.warnings.append(f"The plan was not checked on fresh scenarios: {reason}")
        return math.nan
    if missed or task.region.cuts:
        bound = special.betaincinv(missed + 1, count - missed, 0.95) if missed < count else 1.0
        task.warnings.append(
            f"The estimated probability that the plan cannot be compensated is {missed / count:.2g}: "
            f"{missed:,} of {count:,} fresh scenarios, and at most {bound:.2g} with 95% confidence. "
            f"The objective covers the {source.count:,} scenarios of the solve, all compensated."
        )
    return missed / count


def _termination(task: Task, outcome: Outcome) -> TerminationCondition | None:
    """Where Pyomo tells more cases apart than the status does."""
    if outcome.status == Status.limit and not task.clock.remaining:
        return (
            TerminationCondition.userInterrupt
            if task.clock.interrupted
            else TerminationCondition.maxTimeLimit
        )
    local = outcome.status == Status.converged and task.doubt
    return TerminationCondition.locallyOptimal if local else None
