"""A plan's optimality gap, and what the stochastic model and perfect information are worth."""

import logging
import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.analysis.evaluate import Evaluation
from pyomo_tsp.analysis.intervals import half_width_of
from pyomo_tsp.analysis.plans import breaches, other_risk, plan_to_judge
from pyomo_tsp.analysis.standards import gauge_plan, missed, no_measures, table_of
from pyomo_tsp.analysis.wait_and_see import wait_and_see
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.errors import DomainError, ModelError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauged
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.measures import CVaR, Measure, check_risk
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.reading.reader import Reading, read
from pyomo_tsp.reporting import text
from pyomo_tsp.reporting.presentation import Presentable
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.cluster import check_client, spread
from pyomo_tsp.runtime.options import reject_unknown, whole_number
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import Draws, Purpose
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary
from pyomo_tsp.scenarios.source import Source, Table
from pyomo_tsp.search.perfect_information import can_sweep_apart
from pyomo_tsp.search.search import affordable_count
from pyomo_tsp.strategy.facts import Facts
from pyomo_tsp.strategy.rules import choose
from pyomo_tsp.strategy.runner import run, run_auto
from pyomo_tsp.task.history import History
from pyomo_tsp.task.task import Task

logger = logging.getLogger(__name__)

# Scenarios in one replication: as a rule, and where each is a search in several variables.
SAMPLE, SEARCHED_SAMPLE = 5000, 100
# Drawn scenarios that are each solved alone for EVPI: as a rule, and where each is a search.
SOLVED_APART, SEARCHED_APART = 4096, 256
# Where each scenario is a MILP: those two counts, and the gap at which a replication stops. Its
# bound stands in for its optimum, and sampling errs by far more.
INTEGER_SAMPLE, INTEGER_APART, SAMPLE_GAP = 20, 100, 1e-3
# Scenarios in one replication under standards, which join them all; and under a probability, which
# gives each a binary.
JOINED_SAMPLE, CHANCE_SAMPLE = 1000, 200


class Assessment(Presentable):
    """What `assess` returns. `gap`, `vss` and `evpi` are gains, so they are never negative.

    Under standards `evpi` is NaN, and so is `gap` unless the scenarios are a table.

    Attributes
    ----------
    gap : a 95% upper bound on what a better plan could gain; exact on a table
    vss : what the optimum gains over `mean_value_plan`, the best plan for the mean scenario
    evpi : what knowing the scenario beforehand would gain over the optimum
    objective, optimum : the plan's cost and the least cost, as means over the replications
    proved : whether every optimum is proved global; if not, `gap` may be too small
    replications : how many were done, which under a time limit may be fewer than were asked for
    exact : whether the scenarios were a table, so that no figure is an estimate
    x : the plan that was judged
    measures : its standards, as in an `Evaluation`
    warnings : what limits these figures, such as a solve that was cut short
    """

    kind = "assessment"
    _best: Array

    def __init__(self, name: str, risk: CVaR | None, clock: Clock, client: Any = None) -> None:
        """Every figure is NaN until `_judge` gets to it."""
        self.name, self.risk, self._clock, self._client = name, risk, clock, client
        self.x = self.mean_value_plan = pd.Series(dtype=float, name="x")
        self.objective = self.optimum = self.gap = self.vss = math.nan
        self.scenarios = self.replications = 0
        self.exact = self.proved = self._is_read = False
        self.measures = no_measures()
        self.warnings: list[str] = []
        self.settings: dict[str, Any] = {}

    def _judge(
        self, reading: Reading, x: Array, source: Source, samples: list[Source], seed: int
    ) -> None:
        problem, risk = reading.problem, self.risk
        self.x, self.scenarios = reading.plan(x), source.count
        self.exact = not isinstance(source, Draws)
        self._x, self._source, self._samples = x, source, samples
        self._oracle, self._is_read = Oracle(problem), True
        self._terms = reading.written, reading.legend
        self._neutral = self._task(self._oracle, seed)
        task = self._task(Oracle(problem.under(Measure.of(risk))), seed) if risk else self._neutral
        infeasible = breaches(self._neutral.region, x)
        self.warnings += [*source.notes, *infeasible]
        if self._is_measured:
            self._oracle, self._x, found = self._gauge(x, source)
            self.measures = table_of(found, source)
            if broken := missed(self.measures):
                self.warnings.append(f"On these scenarios the plan misses {broken}.")
        own, holds = self._values_and_holds(x)
        self.objective = float(problem.sense * own.mean())
        biased = (risk or problem.standards.tails) and not (self.exact or problem.standards)
        unbiased = self._at_fixed_levels() if biased else own
        logger.info("Gap: solving %d x %s scenarios", len(self._samples), f"{source.count:,}")
        least, bounds = self._solve_samples(task)
        own, unbiased, holds = (each[: len(least)] for each in (own, unbiased, holds))
        # A local solve can end above the plan itself, which is then the best that is known.
        self._least = least if infeasible else np.where(holds, np.minimum(least, own), least)
        self.objective = float(problem.sense * own.mean())
        self.optimum = float(problem.sense * self._least.mean())
        if np.isinf(own).any():
            self.warnings.append(
                f"The gap is infinite: the plan {text.failing(problem.paired)} in some scenarios."
            )
        if np.isinf(own).any() or infeasible or (self.exact and not holds.all()):
            self.gap = math.inf
        elif problem.standards and not self.exact:
            self.warnings.append(
                f"The gap has no bound: under standards, the optima of samples need not lie below "
                f"the true one on average. The plan meets the standards in {holds.sum()} of "
                f"{len(holds)} samples. On a table, such as tsp.sample gives, the gap is exact."
            )
        elif self.exact or len(least) > 1:
            gaps = unbiased - np.fmin(self._least, bounds)
            self.gap = float(gaps.mean() + (0 if self.exact else half_width_of(gaps, 0.95)))
        if self._is_measured:
            self.evpi = math.nan
            self.warnings.append(
                "EVPI is not found: the model's measures join the scenarios, so none can be solved "
                "on its own."
            )
        self._clock.check()
        logger.info("VSS: solving for the mean scenario")
        self.mean_value_plan, self.vss = self._against_the_mean(reading)

    def _cut_short(self, reason: str, replications: int) -> None:
        self.proved, self.evpi = False, math.nan
        figures = {"the gap": self.gap, "VSS": self.vss, "EVPI": self.evpi}
        missing = ", ".join(name for name, value in figures.items() if math.isnan(value))
        note = f"{reason} Not found: {missing}."
        if not self._is_read:
            note += " The model was still being read and set up."
        elif not self.exact and self.replications < replications:
            note += f" {self.replications} of {replications} replications were done."
        self.warnings.append(note)

    @cached_property
    def evpi(self) -> float:
        """Found on first use, since it takes one optimisation for each scenario."""
        task, source = self._neutral, self._source
        if isinstance(source, Draws):
            dear = task.problem.first.integer.any() or (
                task.nonconvexity and not self._sweeps_exactly
            )
            count = SEARCHED_APART if dear else SOLVED_APART
            count = INTEGER_APART if task.problem.integer_recourse else count
            source = Draws(source.layout, count, source.seed, "lhs", Purpose.CHECKING)
        table = source.subsample(source.count)
        logger.info("EVPI: solving each of %s scenarios alone", f"{table.count:,}")
        with single_blas_thread(), naming_scenarios(table):
            costs, unproved = wait_and_see(task, table)
            optimum = self._least.mean()
            if not self.exact:
                # The optimum of these very scenarios has the same luck in it as their own costs.
                luck = self._value(self._best, table) - self._values(self._best).mean()
                optimum += luck if math.isfinite(luck) else 0
        if unproved:
            self.warnings.append(
                f"EVPI is uncertain: {unproved:,} scenarios were not solved on their own."
            )
        if np.isneginf(costs[table.weights > 0]).any():
            self.warnings.append(
                "EVPI is infinite: with perfect information, some scenario is unbounded."
            )
            return math.inf
        return float(np.maximum(0.0, optimum - self._measure(costs, table.weights)))

    def __getstate__(self) -> dict[str, Any]:
        """With every figure found, and the scenarios drawn, since a lambda cannot be pickled."""
        if not self._is_read:
            return vars(self) | {"_client": None}
        table = self._source.subsample(self._source.count)
        return vars(self) | {
            "evpi": self.evpi,
            "_source": table,
            "_samples": [],
            "_neutral": None,
            "_client": None,
        }

    @property
    def _is_measured(self) -> bool:
        standards = self._oracle.problem.standards
        return bool(standards or standards.tails)

    @property
    def _sweeps_exactly(self) -> bool:
        return self._neutral.problem.n == 1 and can_sweep_apart(self._neutral)

    def _task(self, oracle: Oracle, seed: int) -> Task:
        history = History(self._clock, oracle.problem.sense)
        reason = nonconvexity(oracle.problem, self._source, not self.exact)
        return Task(
            oracle, self._source, self._clock, history, reason, seed,
            fresh_draws=not self.exact, start=np.resize(self._x, oracle.problem.n),
            client=self._client,
        )  # fmt: skip

    def _outcomes(self, task: Task) -> Iterator[Outcome]:
        """The first sample's optimum is found on its own, as the others may start from it."""
        first, *rest = self._samples
        yield (outcome := _optimise(None, task, first, task.client))
        yield from spread(task.client, task, partial(_optimise, outcome.z), rest)

    def _solve_samples(self, task: Task) -> tuple[Array, Array]:
        """The least costs that there is time for, and the bounds that fall short of them or NaN."""
        optima: list[float] = []
        bounds, unproved, proved = [], 0, 0
        with suppress(Stopped), progress("replications", len(self._samples), "samples") as advance:
            for outcome, sample in zip(self._outcomes(task), self._samples):
                late = not self._clock.remaining
                # A solve that was cut short still bounds the gap on a table, if it proved a bound.
                if late and not (self.exact and outcome.bound is not None):
                    break
                if (late or self._is_measured) and outcome.value is not None:
                    optima.append(outcome.value)
                elif outcome.z is not None:
                    best = outcome.z[: len(self._x)]
                    self._best = self._best if optima else best
                    optima.append(self._value(best, sample))
                else:
                    self._clock.check()
                    raise ModelError(
                        f"There is no optimum to compare the plan with: solving {self.name} ends "
                        f"{outcome.status}. {outcome.message}"
                    )
                unproved += not outcome.status.solved
                proved += outcome.status == Status.optimal
                loose = task.problem.integer_recourse and not self.exact
                short = outcome.bound is not None and (loose or outcome.status != Status.optimal)
                bounds.append(outcome.bound if short else np.nan)
                advance(1)
        if not optima:
            raise Stopped(self._clock.reason)
        self.replications = len(optima)
        self.proved = proved == len(optima)
        if task.nonconvexity and proved + np.isfinite(np.array(bounds, dtype=float)).sum() < len(
            optima
        ):
            self.warnings.append(
                f"These figures rest on local solves, so the true gap may be larger: "
                f"{task.nonconvexity}."
            )
        if unproved:
            self.warnings.append(
                f"{unproved} of the solves stopped short of an optimum, so the gap and VSS may be "
                f"far too small, and EVPI far too large."
            )
        return np.array(optima), np.array(bounds, dtype=float)

    def _against_the_mean(self, reading: Reading) -> tuple[pd.Series, float]:
        source = self._source
        if isinstance(source, Draws):
            mean = Draws(source.layout, 200_000, source.seed, "mc", Purpose.PRICING).mean()
        else:
            mean = np.sum([chunk.weights @ chunk.values for chunk in source.chunks()], axis=0)
        outcome = _optimise(None, self._neutral, Table.of_one(mean, "mean"))
        self._clock.check()
        if outcome.z is None:
            self.warnings.append(f"VSS is undefined: the mean-value problem is {outcome.status}.")
            return pd.Series(dtype=float, name="x"), math.nan
        try:
            values, holds = self._values_and_holds(outcome.z)
            cause = text.failing(reading.problem.paired)
        except DomainError:
            values, cause = np.array([np.inf]), "leaves the domain of the objective"
        else:
            if not holds.all():
                some = holds.any()
                self.warnings.append(
                    f"VSS is {'undefined' if some else 'infinite'}: the mean-value plan misses a "
                    f"standard{' in some samples' if some else ''}."
                )
                return reading.plan(outcome.z), math.nan if some else math.inf
        if np.isnan(values).any() and not np.isinf(values).any():
            self.warnings.append("VSS is undefined: some scenarios are undecided at that plan.")
            return reading.plan(outcome.z), math.nan
        if np.isinf(values).any():
            self.warnings.append(f"VSS is infinite: the mean-value plan {cause} in some scenarios.")
        return reading.plan(outcome.z), max(0.0, float(values.mean() - self._least.mean()))

    def _costs(self, x: Array, source: Source) -> tuple[Array, Array]:
        task, client = self._neutral, self._client if self.exact else None
        return Evaluator(task.oracle, source, task.clock, client, once=True).costs(
            x
        ), source.probabilities

    def _measure(self, costs: Array, weights: Array) -> float:
        if np.isposinf(costs).any():
            return math.inf
        costs, weights = costs[weights > 0], weights[weights > 0]
        return self.risk.measure(costs, weights) if self.risk else float(weights @ costs)

    def _value(self, x: Array, source: Source) -> float:
        return self._measure(*self._costs(x, source))

    def _values(self, x: Array) -> Array:
        return np.array([self._value(x, sample) for sample in self._samples])

    def _gauge(self, x: Array, source: Source) -> tuple[Oracle, Array, Gauged]:
        task, client = self._neutral, self._client if self.exact else None
        return gauge_plan(task.oracle, source, x, Measure.of(self.risk), task.clock, client)

    def _values_and_holds(self, x: Array) -> tuple[Array, Array]:
        """For each sample: the plan's value, and whether it meets the standards."""
        if not self._is_measured:
            return self._values(x), np.ones(len(self._samples), bool)
        found = [self._gauge(x, sample)[2] for sample in self._samples]
        values = [self._measure(each.costs, each.probabilities) for each in found]
        return np.array(values), np.array([each.holds.all() for each in found])

    def _at_fixed_levels(self) -> Array:
        """A sample's own CVaR is biased low. One at a level from other draws is not."""
        x = self._x
        if not self.risk:
            return self._values(x)
        level = self.risk.level(*self._costs(x, self._source))
        return np.array([self.risk.loss(self._costs(x, s)[0], level).mean() for s in self._samples])

    def __str__(self) -> str:
        return text.of_assessment(self)

    def _facts(self) -> text.Facts:
        return text.assessment_facts(self)

    def _costed(self) -> Evaluation | None:
        if not self._is_read:
            return None
        return Evaluation(self._oracle, self._source, self._x, self.x, self.risk, *self._terms)

    def _content(self) -> dict[str, Any]:
        names = "objective optimum gap vss evpi x mean_value_plan exact proved"
        names += " scenarios risk warnings"
        content = {"status": "assessed"} | {name: getattr(self, name) for name in names.split()}
        return content | {"measures": self.measures.to_dict("index")} | self.settings


def _optimise(near: Array | None, task: Task, source: Source, client: Any = None) -> Outcome:
    """A search that is `near` the optimum of a like sample climbs from there alone."""
    part, facts = task.on(source), Facts(task.problem, source, source.count)
    part.client = client
    if task.problem.integer_recourse and isinstance(source, Draws):
        return run_auto(part, tolerance=SAMPLE_GAP)
    if near is None or choose("auto", facts).method != "search":
        return run_auto(part)
    part.start = near
    return run(part, choose("search", facts).steps(facts), facts, {"starts": 1}).outcome


def assess(
    model: Any,
    scenarios: Scenarios = None,
    seed: int = 0,
    *,
    replications: int = 20,
    sampler: str | None = None,
    risk: CVaR | None = None,
    plan: Any = None,
    client: Any = None,
    time_limit: float | None = None,
    **unknown: Any,
) -> Assessment:
    """Bound what a better plan could gain, find the VSS and EVPI, and return an `Assessment`.

    It judges the plan that is now in the Vars, or `plan`. The model does not change.

    On a table the figures are exact for that table. With distributions, each of `replications`
    fresh samples is solved and the plan is costed on it (Mak, Morton and Wood's procedure).
    `scenarios` is then the size of one sample: by default 5,000, or 100 for a search in several
    variables, or 20 with integers in the second stage. After `time_limit` seconds, the figures that
    are still missing are NaN, and a warning says so. The other arguments are those of `evaluate`.
    """
    valid = "scenarios seed replications sampler risk plan client time_limit"
    reject_unknown(unknown, valid.split(), "assess")
    check_client(client)
    replications = whole_number("replications", replications, least=2)
    clock, risk = Clock.of(time_limit), check_risk(risk)
    judged = Assessment(getattr(model, "name", ""), risk, clock, client)
    options: dict[str, Any] = {"replications": replications}
    if limited := clock.limit is not None:
        options["time_limit"] = clock.limit
    try:
        # Without a limit, Ctrl-C raises as usual.
        with single_blas_thread(), clock.running() if limited else nullcontext():
            reading = read(model, None if isinstance(scenarios, Real) else scenarios, seed)
            judged.name, judged.risk = reading.problem.name, reading.risk(risk)
            x, notes = plan_to_judge(reading, plan)
            judged.warnings += reading.warnings + notes + other_risk(plan, judged.risk)
            source, samples = _samples(reading.problem, scenarios, seed, sampler, replications)
            options = summary(scenarios, source) | options
            with naming_scenarios(source):
                judged._judge(reading, x, source, samples, int(seed))
            if limited or client is not None:
                # The time, or the cluster, may be gone when it is read.
                _ = judged.evpi
    except Stopped as reason:
        judged._cut_short(str(reason), replications)
    logger.info("The gap is %.4g, and the VSS %.6g", judged.gap, judged.vss)
    judged.settings = {"seed": seed, "options": options}
    return judged


def _samples(
    problem: Problem, scenarios: Scenarios, seed: int, sampler: str | None, replications: int
) -> tuple[Source, list[Source]]:
    """The scenarios that price the plan, and those of each replication."""
    layout, searched = problem.layout, problem.jumps or problem.side_names
    default = SEARCHED_SAMPLE if searched and problem.n > 1 else SAMPLE
    default = min(default, affordable_count(problem)) if searched else default
    if problem.standards or problem.standards.steered:
        default = min(default, CHANCE_SAMPLE if problem.standards.conditions else JOINED_SAMPLE)
    count = INTEGER_SAMPLE if problem.integer_recourse else problem.stage.affordable(default)
    source = resolve(scenarios, layout, count, seed, sampler or "mc", Purpose.PRICING)
    if not isinstance(source, Draws):
        return source, [source]
    purposes = range(Purpose.REPLICATION, Purpose.REPLICATION + replications)
    return source, [Draws(layout, source.count, source.seed, source.sampler, p) for p in purposes]
