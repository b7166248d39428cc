"""Price a plan on a set of scenarios."""

import logging
import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.analysis.activity import Activity, activity
from pyomo_tsp.analysis.balance import Optimum
from pyomo_tsp.analysis.intervals import half_width, half_width_of
from pyomo_tsp.analysis.plans import breaches, other_risk, plan_to_judge
from pyomo_tsp.analysis.prices import Prices
from pyomo_tsp.analysis.sections import sections
from pyomo_tsp.analysis.standards import (
    half_width_with_chances,
    missed,
    no_measures,
    table_of,
    under_standards,
)
from pyomo_tsp.analysis.statistics import Accumulator, Statistics
from pyomo_tsp.analysis.values import Values, labelled, members_of
from pyomo_tsp.errors import LimitError, ModelError, OptionError, listing
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.gauge import Gauge
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.sums import costs_of
from pyomo_tsp.problem.domain import naming_scenarios
from pyomo_tsp.problem.measures import CVaR, Measure, quantiles
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.problem.uniqueness import notes_on_ambiguity
from pyomo_tsp.reading.as_written import AsWritten
from pyomo_tsp.reading.legend import Legend
from pyomo_tsp.reading.reader import read
from pyomo_tsp.region.region import Region
from pyomo_tsp.reporting import text
from pyomo_tsp.reporting.presentation import Presentable
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.options import reject_unknown
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.draws import MAX_VALUES_IN_MEMORY, Purpose
from pyomo_tsp.scenarios.resolve import Scenarios, resolve, summary
from pyomo_tsp.scenarios.source import Chunk, Source

logger = logging.getLogger(__name__)

DEFAULT_SCENARIOS = 100_000
# Where the Recourse is chosen under standards, an evaluation is a solve.
STEERED_SCENARIOS = 10_000
# Stratified points are not independent, so their interval comes from this many separate designs.
REPLICATES = 32
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
LOCAL_TIES = (
    "Where a second stage has several solutions, the objective may not be that of the best one: "
    "the cost or a side constraint is not proved convex over them, so they were searched locally."
)


class Evaluation(Presentable):
    """What `evaluate` returns.

    Attributes
    ----------
    mean : float
        The objective: the mean cost or, with `risk`, the blend of mean and CVaR. It is infinite
        if some scenario has no compensation, and else NaN if one is undecided.
    interval : (float, float)
        A 95% interval for `mean`. It has no width for a table that gives probabilities.
    expected : float
        The plain mean over the scenarios that have a compensation.
    gradient : Series
        The slope of `mean` in each first-stage variable. It does not see jumps, and it holds the
        second stage's integers where they are, as the prices in `constraints` do. It is NaN where
        standards have changed the Recourse.
    compensations : DataFrame
        For each second-stage variable: how often it is not zero, its mean, and its mean then.
    constraints : DataFrame
        For each constraint of an LP, MILP or QP second stage: whether it is an `equality`, whether
        its price is used `in_model`, how often it `binds`, and its price's mean and quantiles.
    variables : DataFrame
        For each variable of one: its mean, min and max, and how often it is at each bound.
        Both tables are found on first use, on a subsample if the scenarios are very many.
    measures : DataFrame
        For each Constraint with a measure: its `value`, its `lower` and `upper` bound, whether it
        `holds`, and a 95% interval from `low` to `high`.
    unsolved : list
        The labels of the scenarios with no compensation; `uncompensated` is their probability.
    undecided : list
        The labels of those for which neither a compensation nor a proof of none was found.
    x, scenarios : the plan that was priced, and the number of scenarios
    warnings : notes on the table, the model and the plan
    """

    kind = "evaluation"

    def __init__(
        self, oracle: Oracle, source: Source, x: Array, plan: pd.Series, risk: CVaR | None,
        written: AsWritten | None, legend: Legend, client: Any = None, clock: Clock | None = None,
        optimum: Optimum | None = None,
    ) -> None:  # fmt: skip
        self.measures = no_measures()
        if oracle.is_held:
            source = source.subsample(source.count)
        if oracle.problem.standards or oracle.problem.standards.tails:
            with single_blas_thread(), naming_scenarios(source):
                once = Evaluator(oracle, source, clock or Clock(), client, once=True)
                x, gauged = Gauge(oracle.problem)(once, x)
            self.measures = table_of(gauged, source)
        self._oracle, self._source, self._x, self._written = oracle, source, x, written
        self._legend, self._optimum = legend, optimum
        self._problem = problem = oracle.problem
        self._weights = source.probabilities
        self.x, self.risk, self.scenarios = plan, risk, source.count
        self.name, self.maximise = problem.name, problem.sense < 0
        self.objective_name, self._own_measures = problem.objective_name, problem.own_measures
        self.settings: dict[str, Any] = {}
        self.warnings = list(source.notes)
        if broken := missed(self.measures):
            nearest = " The Recourse comes as near as it can." if oracle.is_held else ""
            self.warnings.append(f"On these scenarios the plan misses {broken}.{nearest}")
        self._recourse = Tape(problem.symbols, [problem.recourse])
        evaluator = Evaluator(oracle, source, clock or Clock(), client, once=risk is None)
        with single_blas_thread(), naming_scenarios(source):
            level = 0.0
            if risk:
                self._costs = self._gather(evaluator, costs_of, 1)
                level = float(np.nan_to_num(risk.level(self._costs, self._weights), posinf=0))
            first = next(source.subsample(8).whole().batches(1))
            reference = level if risk else float(oracle.evaluate(x, first, slopes=False).cost[0])
            job = Accumulator(
                self._recourse, risk, level, reference, source.replicates, source.count
            )
            # A sparse engine's adjoint takes a second pass, which waits until it is asked for.
            at_once = (
                bool(client) or not problem.stage.warm_starts or problem.form.multiplier is not None
            )
            self._job, self._totals = job, evaluator.run(job, x, slopes=at_once)
            self._summarise(self._totals, reference)
        if problem.standards.ceiling is not None and not source.exact and math.isfinite(self.mean):
            half = half_width_with_chances(gauged)
            self.interval = self.mean - half, self.mean + half

    @property
    def objective(self) -> float:
        """The same as `mean`."""
        return self.mean

    @property
    def constraints(self) -> pd.DataFrame:
        return self._activity.constraints

    @property
    def variables(self) -> pd.DataFrame:
        return self._activity.variables

    @cached_property
    def _activity(self) -> Activity:
        return activity(self._written, self._oracle, self._source, self._x, self._prices.listed)

    @property
    def _paired(self) -> pd.DataFrame:
        """The `compensations` that the analyst's own complementarity conditions settle."""
        table, written = self.compensations, self._written
        if written is None:
            return table
        prices = [f"dual({name})" for name in written.constraints]
        return table[~table.index.isin([*written.variables, *prices]) & self._problem.paired]

    @cached_property
    def gradient(self) -> pd.Series:
        problem, totals = self._problem, self._totals
        if self._oracle.is_held:
            names = problem.first.names[: problem.n - len(problem.standards.hidden)]
            return pd.Series(math.nan, names, name="gradient")
        if len(totals.gradient) < problem.n:
            with single_blas_thread(), naming_scenarios(self._source):
                totals = self._local_evaluator().run(self._job, self._x)
        gradient, weight = totals.gradient, totals.moments[0] or math.nan
        if self.risk and totals.edge:
            gradient = gradient + (weight - totals.tail) * totals.edge_gradient / totals.edge
        slopes = pd.Series(problem.sense * gradient / weight, problem.first.names, name="gradient")
        return slopes.iloc[: problem.n - len(problem.standards.hidden)]

    @cached_property
    def costs(self) -> pd.Series:
        """The objective in each scenario; infinite where there is no compensation.

        A CVaR or a probability in the Objective is spread so that these average to `mean`.
        """
        values = self._problem.sense * self._costs
        return pd.Series(values, self._source.labels(np.arange(len(values))), name="cost")

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario, indexed like `costs`."""
        return pd.Series(self._weights, self.costs.index, name="probability")

    @cached_property
    def quantiles(self) -> pd.Series:
        """The objective's quantiles at 1, 5, 25, 50, 75, 95 and 99 percent."""
        return self.quantile(LEVELS)

    def quantile(self, levels: float | Sequence[float]) -> Any:
        """The least cost that is not exceeded with this probability; a Series for several."""
        if not all(0 <= level <= 1 for level in np.atleast_1d(levels)):
            raise OptionError(f"A quantile's level lies in [0, 1], as 0.99 does; got {levels!r}.")
        values = quantiles(self._problem.sense * self._costs, self._weights, np.atleast_1d(levels))
        return float(values[0]) if np.ndim(levels) == 0 else pd.Series(values, levels, name="cost")

    def sections(self) -> dict[str, pd.DataFrame]:
        """For each of up to six first-stage variables, the objective as that one alone changes."""
        if self._problem.standards.steered or self._problem.standards.hidden:
            # Each point would take a solve of its own.
            return {}
        with single_blas_thread():
            return sections(self._oracle, self._source, self._x, Measure.of(self.risk), self.mean)

    def recourse(self) -> pd.DataFrame:
        """The second-stage variables, one row a scenario; NaN where there is no compensation."""

        def rows(oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> list[Array]:
            (v,) = self._recourse(x, costed.response.y, chunk.values)
            return [np.where(costed.response.solved[:, None], v, np.nan)]

        names = self._problem.recourse_names
        values = self._gather(self._local_evaluator(), rows, len(names))
        return pd.DataFrame(values, self._source.labels(np.arange(len(values))), names, copy=False)

    def value(self, expr: Any) -> Any:
        """Any expression of the model in each scenario, with the plan and Params of this run.

        It is a Series by scenario, a DataFrame with a column for each member of an indexed
        component or a slice, or a number for a measure. A Constraint gives its body. The value is
        NaN where the second stage has no solution. A pickled copy has only `recourse`.
        """
        legend, source = self._legend, self._source
        random = cache(lambda: np.concatenate([chunk.values for chunk in source.chunks()]))

        def leaf(component: Any) -> Any:
            kind, place = legend.place_of(component)
            if kind == "second":
                return self._second.get(place, np.full(self.scenarios, np.nan))
            if kind == "price":
                return self._prices.of(self._prices.columns([place], legend))[:, 0]
            if kind == "random":
                return random()[:, place]
            return self._x[place] if kind == "plan" else place

        weights = self._weights * np.isfinite(self._costs)
        return Values(leaf, weights).table(expr, self.costs.index)

    def prices(self, constraint: Any = None) -> Any:
        """A second-stage Constraint's price in each scenario, shaped as by `value`.

        A price is the change in the objective for each unit added to the bound, divided by the
        scenario's probability. A Follower's is the change in its own objective. If a price is one
        of several, `attrs["note"]` and `warnings` say so. Without a Constraint it gives all
        prices by name, as a pickled copy still can.
        """
        prices = self._prices
        if constraint is None:
            columns, index = list(range(len(prices.names))), pd.Index(prices.names)
        else:
            members, index = members_of(constraint)
            columns = prices.columns(members, self._legend)
        table = labelled(prices.of(columns), self.costs.index, index, constraint)
        if note := prices.note(columns):
            table.attrs["note"] = note
            if note not in self.warnings:
                logger.warning(note)
                self.warnings.append(note)
        return table

    @property
    def _price_note(self) -> str:
        """Of all the prices. Figures that are estimated have a note of their own."""
        every = list(range(len(self._prices.names)))
        return "" if self._activity.note else self._prices.note(every)

    @cached_property
    def _second(self) -> pd.DataFrame:
        return self.recourse()

    @cached_property
    def _prices(self) -> Prices:
        costs = self._costs if self.risk else None
        given = self._written, self._oracle, self._source, self._x
        return Prices(*given, self.risk, costs, self._optimum)

    @cached_property
    def _costs(self) -> Array:
        return self._gather(self._local_evaluator(), costs_of, 1)

    def _local_evaluator(self) -> Evaluator:
        return Evaluator(self._oracle, self._source, Clock(), once=True)

    def _gather(self, evaluator: Evaluator, job: Any, width: int) -> Array:
        if self.scenarios * width > MAX_VALUES_IN_MEMORY:
            raise LimitError(
                f"Listing {self.scenarios:,} scenarios takes more than {MAX_VALUES_IN_MEMORY:,} "
                f"values. Call evaluate with fewer scenarios."
            )
        with single_blas_thread():
            return np.concatenate(evaluator.run(job, self._x, slopes=False))

    def _summarise(self, totals: Statistics, reference: float) -> None:
        problem, source = self._problem, self._source
        weight = totals.moments[0] or math.nan
        shift, square, cube = (totals.moments[1:] / weight).tolist()
        if source.exact:
            half = 0.0
        elif source.replicates and not totals.unsolved:
            half = half_width_of(totals.by_replicate[1] / totals.by_replicate[0])
        else:
            half = half_width(
                source.count, square - shift**2, cube - 3 * shift * square + 2 * shift**3
            )
        known = (
            Measure.of(self.risk).value(self._costs, self._weights)
            if self.risk
            else reference + shift
        )
        known = math.nan if totals.undecided else known
        self.mean = problem.sense * (math.inf if totals.unsolved else known)
        self.interval = (
            (self.mean, self.mean) if totals.unsolved else (self.mean - half, self.mean + half)
        )
        self.expected = float(problem.sense * totals.cost / weight)

        when_active = totals.sizes / np.where(totals.active > 0, totals.active, np.nan)
        self.compensations = pd.DataFrame(
            {
                "active": totals.active / weight,
                "mean": totals.sizes / weight,
                "mean_when_active": when_active,
            },
            problem.recourse_names,
        )

        self.unsolved, self.undecided = (
            source.labels(np.concatenate([np.zeros(0, int), *rows])).tolist()
            for rows in (totals.unsolved, totals.undecided)
        )
        self.uncompensated = totals.missed
        if self.unsolved:
            cause, culprits = totals.causes[0]
            if cause or culprits:
                cause = cause or "the second stage has no solution"
                cause = f" In scenario {self.unsolved[0]}, {cause}.{culprits}"
            self.warnings.append(
                f"The plan {text.failing(problem.paired)} in {len(self.unsolved):,} of "
                f"{source.count:,} scenarios (probability {totals.missed:.3g}): "
                f"{listing(self.unsolved, 5)}.{cause}"
            )
        if self.undecided:
            self.warnings.append(
                f"The second stage is undecided in {len(self.undecided):,} of {source.count:,} "
                f"scenarios: {listing(self.undecided, 5)}. Neither a solution nor a proof of none "
                f"was found. Coefficients of very different sizes are the usual cause."
            )
        if totals.unproved:
            self.warnings.append(
                f"The second stage is not proved optimal in {totals.unproved:,} of "
                f"{source.count:,} scenarios, so the plain mean may be better than shown by up to "
                f"{totals.gap / weight:.3g}. A hard MILP or a very big M is the usual cause."
            )

    def __str__(self) -> str:
        return text.of_evaluation(self)

    def _facts(self) -> text.Facts:
        return text.evaluation_facts(self)

    def _costed(self) -> "Evaluation":
        return self

    def _content(self) -> dict[str, Any]:
        return {
            "status": "uncompensated"
            if self.unsolved
            else "undecided"
            if self.undecided
            else "evaluated",
            "objective": self.mean,
            "mean": self.mean,
            "interval": self.interval,
            "expected": self.expected,
            "x": self.x,
            "gradient": self.gradient,
            "quantiles": self.quantiles if self.scenarios <= text.MOST_SORTED else None,
            "compensations": self.compensations.to_dict("index"),
            "constraints": self.constraints.to_dict("index"),
            "variables": self.variables.to_dict("index"),
            "measures": self.measures.to_dict("index"),
            "uncompensated": self.uncompensated,
            "unsolved": self.unsolved[:1000],
            "undecided": self.undecided[:1000],
            "scenarios": self.scenarios,
            "risk": self.risk,
            "warnings": self.warnings,
        } | self.settings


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
    """Price the plan that is now in the Vars, and return an `Evaluation`.

    Each scenario's second stage is solved exactly. A Recourse is chosen so that it meets the
    constraints on measures, or else comes as near as it can. The model does not change.

    Parameters
    ----------
    model : a TwoStageBlock, or the model that holds it
    scenarios : a count to draw, a DataFrame or a file's path
        By default 100,000 draws, independent of those that `solve` takes with the same seed.
        With integers in the second stage the default is 1,000.
    seed : the same seed gives the same draws
    sampler : "mc", "lhs" or "sobol", with the default of `solve`
    risk : a `CVaR` to report in place of the mean
    plan : a Result, a mapping from names to values or a saved result's path, optional
        Priced in place of the Vars' values.
    client : a Dask client, over which the scenarios are spread
    """
    reject_unknown(unknown, ("scenarios", "seed", "sampler", "risk", "plan", "client"), "evaluate")
    reading = read(model, scenarios, seed, sampler)
    problem, risk = reading.problem, reading.risk(risk)
    x, notes = plan_to_judge(reading, plan)
    purpose = Purpose.PRICING if scenarios is None else Purpose.SAMPLE
    source = resolve(
        scenarios,
        problem.layout,
        problem.stage.affordable(
            STEERED_SCENARIOS if problem.standards.steered else DEFAULT_SCENARIOS
        ),
        seed,
        sampler,
        purpose,
        REPLICATES,
    )
    try:
        oracle = Oracle(problem)
        with single_blas_thread(), naming_scenarios(source):
            x, policy = under_standards(oracle, source, x, Measure.of(risk), Clock(), client)
        oracle = oracle.holding(policy)
        costed = Evaluation(
            oracle, source, x, reading.plan(x), risk, reading.written, reading.legend, client
        )
    except Unbounded as reason:
        raise ModelError(
            f"{problem.objective_name} is unbounded at this plan. {reason.message(source)}"
        ) from None
    logger.info("The objective on %s scenarios is %.8g", f"{source.count:,}", costed.mean)
    costed.warnings += reading.warnings + notes
    costed.warnings += other_risk(plan, risk) + breaches(Region(problem, source), x)
    costed.warnings += [LOCAL_TIES] if not oracle.solver.exact_ties else []
    costed.warnings += notes_on_ambiguity(problem, source)
    costed.settings = {
        "seed": seed,
        "options": summary(scenarios, source),
    }
    return costed
