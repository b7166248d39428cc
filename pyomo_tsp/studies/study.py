"""Solve one model many times."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint

from pyomo_tsp.analysis.result import Result
from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.errors import DomainError, LimitError, ModelError, OptionError
from pyomo_tsp.modeling.measures import cvar
from pyomo_tsp.modeling.sampling import table_layout
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.cluster import check_client
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import single_blas_thread
from pyomo_tsp.scenarios.resolve import Scenarios, lifted_columns, resolve
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.solving import Attempt, Request, attempt, result_of
from pyomo_tsp.studies.frontier import Point, Tracing
from pyomo_tsp.studies.resolving import Resolver
from pyomo_tsp.studies.tables import Frontier, Sensitivity, with_plans
from pyomo_tsp.studies.varying import Varied

logger = logging.getLogger(__name__)

_NO_PLAN = pd.Series(dtype=float)


class Study:
    """Solves of one model on the same scenarios, each of which builds on the earlier ones.

    Change the model in any way between solves. The study finds what has changed, and keeps only
    the bases, cuts and sweeps that still hold. Its status and objective are those of a fresh
    `solve`. Where several plans are optimal, it may return another of them.

    Parameters
    ----------
    model : a TwoStageBlock, or the model that holds it
    scenarios, seed, sampler, client : as for `solve`
        A table is read once. Later changes to the DataFrame or the file have no effect.
    """

    def __init__(
        self, model: Any, scenarios: Scenarios = None, seed: int = 0, sampler: str | None = None,
        client: Any = None,
    ) -> None:  # fmt: skip
        check_client(client)
        self._model, self._seed, self._sampler, self._client = model, seed, sampler, client
        self._given = scenarios.copy() if isinstance(scenarios, pd.DataFrame) else scenarios
        self._table: tuple[list[str], Source] | None = None
        self._resolver = Resolver()
        self._scenarios()

    def solve(self, method: str = "auto", *, load_solutions: bool = True, **options: Any) -> Result:
        """As `solve`, for the model as it now stands."""
        request = self._request(method, **options)
        return result_of(request, attempt(request, self._resolver), load_solutions)

    def vary(self, component: Any, values: Iterable[Any], **options: Any) -> Sensitivity:
        """Solve for each value of a mutable Param, or with a Var fixed at each value.

        The DataFrame has a row for each value: `status`, `objective`, and then the plan. Its
        `figure()` plots them. The model is left as it was. Ctrl-C returns the rows so far.

        Parameters
        ----------
        component : a mutable Param or a Var, or one entry of either
        values : numbers; for an indexed component also dicts, from indices to numbers
        **options : as for `solve`. A `time_limit` is for each solve
        """
        varied = Varied(self._model, component)
        values, rows, errors = varied.checked(values), [], []
        with suppress(KeyboardInterrupt), progress(varied.name, len(values), "solves") as advance:
            for value in values:
                try:
                    with varied.at(value):
                        rows.append(_row(self._attempt(**options)))
                except (ModelError, DomainError) as error:
                    errors.append((value, error))
                    rows.append((Status.failed, math.nan, _NO_PLAN))
                advance(1)
        if len(errors) == len(values):
            raise errors[0][1]
        for value, reason in errors:
            logger.warning("With %s at %s the solve failed: %s", varied.name, value, reason)
        head = {"status": [row[0] for row in rows], "objective": [row[1] for row in rows]}
        index = varied.index(values[: len(rows)])
        return Sensitivity(with_plans(head, [row[2] for row in rows], index))

    def frontier(self, alpha: float = 0.8, points: int = 8, **options: Any) -> Frontier:
        """Distinct efficient plans, from the best mean to the best CVaR.

        The DataFrame has a row for each plan: `status`, `mean`, `cvar`, and then the plan. Its
        `figure()` plots them. The model is left as it was. Ctrl-C returns the rows so far.

        Parameters
        ----------
        alpha : the CVaR is the mean of the worst 1 - alpha of the objective's outcomes
        points : how many plans; there are fewer rows if no more distinct ones are found
        **options : as for `solve`, but for `risk`. A `time_limit` is for each solve
        """
        tail, points = CVaR(alpha), whole_number("points", points, least=2)
        if "risk" in options:
            raise OptionError(
                "frontier takes no risk=, since it chooses the CVaR's weights itself."
            )
        reading = read(self._model, self._scenarios(), self._seed, self._sampler)
        reading.measures.check_beside_risk()
        sense = reading.problem.sense
        first: list[Attempt] = []

        def solved(**more: Any) -> Point:
            found = self._attempt(**options, **more, like=first[0] if first else None)
            first.extend([found] if found and not first else [])
            return _point(found, tail)

        def limited(limit: float) -> Point | None:
            refused = ModelError, LimitError, OptionError
            with suppress(*refused), _limit(reading.stages, sense, alpha, limit):
                return solved()
            return None

        tracing, shown = Tracing(lambda weight: solved(risk=CVaR(alpha, weight)), limited), 0
        with suppress(KeyboardInterrupt), progress("frontier", points, "plans") as advance:
            for count in tracing.run(points):
                advance(count - shown)
                shown = count
        found = tracing.points
        head = {
            "status": [each.status for each in found],
            "mean": [sense * each.mean + 0.0 for each in found],
            "cvar": [sense * each.cvar + 0.0 for each in found],
        }
        index = pd.RangeIndex(len(found), name="point")
        return Frontier(with_plans(head, [each.plan for each in found], index))

    def _scenarios(self) -> Scenarios:
        """A table is read again only if the model now makes something else of it."""
        layout, given = table_layout(Stages(self._model)), self._given
        if not isinstance(given, pd.DataFrame | str | os.PathLike):
            return given
        known = self._table
        if not known or known[0] != layout.columns or lifted_columns(known[1], layout):
            self._table = known = layout.columns, resolve(given, layout, 1, self._seed)
        return known[1]

    def _request(
        self, method: str = "auto", *, tee: bool = False, time_limit: float | None = None,
        risk: CVaR | None = None, **options: Any,
    ) -> Request:  # fmt: skip
        if fixed := sorted(options.keys() & {"scenarios", "seed", "sampler"}):
            raise OptionError(f"A study keeps its scenarios. Give {fixed[0]}= to Study itself.")
        if self._client is not None:
            options = {"client": self._client} | options
        clock = Clock.of(time_limit)
        return Request(
            self._model, method, self._scenarios(), self._seed, self._sampler, risk, tee, clock,
            options, self._given,
        )  # fmt: skip

    def _attempt(self, like: Attempt | None = None, **options: Any) -> Attempt | None:
        """On the scenarios of `like`, since a default count depends on the method."""
        if options.pop("load_solutions", False):
            raise OptionError("vary and frontier load no plan. Set the model, and call solve.")
        request = self._request(**options)
        if like and not like.task.fresh_draws:
            request = request._replace(scenarios=like.task.source)
        found = attempt(request, self._resolver)
        if request.clock.interrupted:
            raise KeyboardInterrupt
        return found


def _row(found: Attempt | None) -> tuple[Status, float, pd.Series]:
    if found is None:
        return Status.limit, math.nan, _NO_PLAN
    outcome, problem = found.ended.outcome, found.reading.problem
    value = math.nan if outcome.value is None else problem.sense * outcome.value + 0.0
    plan = _NO_PLAN if outcome.z is None else found.reading.plan(outcome.z[: problem.n] + 0.0)
    return outcome.status, value, plan


def _point(found: Attempt | None, tail: CVaR) -> Point:
    status, value, plan = _row(found)
    if found is None or math.isnan(value) or (z := found.ended.outcome.z) is None:
        return Point(status, math.nan, math.nan, plan)
    with single_blas_thread():
        costs, weights = found.task.costs(z, Clock()), found.task.source.probabilities
    return Point(status, float(weights @ costs), tail.measure(costs, weights), plan)


@contextmanager
def _limit(stages: Stages, sense: int, alpha: float, limit: float) -> Iterator[None]:
    """With a Constraint on the CVaR of the cost."""
    block, cost = stages.block, sense * stages.objective.expr
    name = unique_component_name(block, "risk_limit")
    block.add_component(name, Constraint(expr=cvar(cost, alpha) <= limit))
    try:
        yield
    finally:
        block.del_component(name)
