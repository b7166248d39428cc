"""What `solve` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
from pyomo.core import maximize, minimize
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_tsp.analysis.activity import Activity
from pyomo_tsp.analysis.evaluate import Evaluation
from pyomo_tsp.analysis.favour import Favour
from pyomo_tsp.analysis.standards import no_measures
from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.errors import TspError
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.reporting import text
from pyomo_tsp.reporting.presentation import Presentable

_IN_PYOMO = {
    Status.optimal: (SolverStatus.ok, TerminationCondition.optimal),
    Status.locally_optimal: (SolverStatus.ok, TerminationCondition.locallyOptimal),
    Status.converged: (SolverStatus.ok, TerminationCondition.optimal),
    Status.limit: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Status.infeasible: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.unbounded: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.failed: (SolverStatus.error, TerminationCondition.solverFailure),
}


@dataclass(repr=False, eq=False)
class Result(Presentable):
    """The outcome of a solve. Where there is no plan, `x` is empty and `objective` is NaN.

    Attributes
    ----------
    status, message : how the solve ended, and why
    objective : the true cost of `x` on all the scenarios; NaN if a limit left no time to find it
    bound : no plan is better than this on these scenarios; None if no bound is proved
    gap : the distance from `objective` to `bound`, as a share of the objective; or None
    favour : None, unless the objective rests on ties in the second stage being broken its way
    x : the plan, indexed by Pyomo names
    interval : for SQG, a 95% interval for the plan's cost; otherwise None
        It is widened by each standard's own interval, at that standard's price.
    duals : the objective's change for each unit added to a first-stage constraint's bound
    uncompensated : the probability of a scenario with no compensation, estimated on fresh draws
        where the scenarios were drawn
    measures : for each Constraint with a measure, its `value`, `lower` and `upper` bound, whether
        it `holds`, and a 95% interval from `low` to `high`
    fresh_measures, fresh_scenarios : where the scenarios were drawn, the same table on so many
        fresh ones
    history : one row an iteration
    method, seconds : the method that gave the answer, and the wall time of the solve
    steps : the steps that the solve took, in order
    scenarios, seed, risk, options : the number of scenarios, and how the solve was set up
    name, maximise : the block's name, and the objective's sense
    warnings : notes on the table, the model and the plan
    """

    kind = "result"

    name: str
    status: Status
    message: str
    method: str
    objective: float = math.nan
    x: pd.Series = field(default_factory=lambda: pd.Series(dtype=float, name="x"))
    interval: tuple[float, float] | None = None
    duals: pd.Series = field(default_factory=lambda: pd.Series(dtype=float, name="dual"))
    uncompensated: float = math.nan
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: list[str] = field(default_factory=list)
    scenarios: int = 0
    maximise: bool = False
    risk: CVaR | None = None
    seed: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    _termination: TerminationCondition | None = None
    _evaluate: Callable[..., Evaluation] | None = field(default=None)
    bound: float | None = None
    favour: Favour | None = None
    gap: float | None = None
    _find_activity: Callable[..., Activity] | None = None
    steps: list[str] = field(default_factory=list)
    measures: pd.DataFrame = field(default_factory=no_measures)
    fresh_measures: pd.DataFrame = field(default_factory=no_measures)
    fresh_scenarios: int = 0
    _own_measures: bool = False

    @property
    def shadow_prices(self) -> pd.Series:
        """The same as `duals`."""
        return self.duals

    @cached_property
    def evaluation(self) -> Evaluation:
        """The plan on the scenarios of this solve: costs, quantiles and the second stage."""
        if self._evaluate is None:
            raise TspError(f"There is no plan to evaluate: the status is {self.status}.")
        return self._evaluate()

    def recourse(self) -> pd.DataFrame:
        """The second-stage variables, one row a scenario."""
        return self.evaluation.recourse()

    def value(self, expr: Any) -> Any:
        """Any expression of the model in each scenario, as `Evaluation.value` gives it."""
        return self.evaluation.value(expr)

    def prices(self, constraint: Any = None) -> Any:
        """A second-stage Constraint's price in each scenario, as `Evaluation.prices` gives it.

        At a convex optimum they are the deterministic equivalent's duals, divided by the
        probability.
        """
        table = self.evaluation.prices(constraint)
        if (note := table.attrs.get("note")) and note not in self.warnings:
            self.warnings.append(note)
        return table

    @property
    def solver(self) -> Any:
        """The status in Pyomo's terms, as `check_optimal_termination` reads it."""
        return self._in_pyomo.solver

    @property
    def solution(self) -> Any:
        """The plan in Pyomo's terms, as ``model.solutions.load_from(result)`` reads it."""
        return self._in_pyomo.solution

    @property
    def problem(self) -> Any:
        """The sense and the bounds on the optimum, in Pyomo's terms."""
        return self._in_pyomo.problem

    Solver, Solution, Problem = solver, solution, problem

    def __getitem__(self, section: str) -> Any:
        return self._in_pyomo[section]

    # Python would otherwise take it for a sequence.
    __iter__ = None

    def write(self, **options: Any) -> None:
        """As the `write` of any Pyomo solver's results."""
        self._in_pyomo.write(**options)

    @property
    def _in_pyomo(self) -> SolverResults:
        results = SolverResults()
        solver = results.solver
        solver.status, condition = _IN_PYOMO[self.status]
        solver.termination_condition = self._termination or condition
        solver.name, solver.message, solver.time = f"tsp.{self.method}", self.message, self.seconds
        problem, endless = results.problem, math.inf if self.maximise else -math.inf
        problem.name, problem.sense = self.name, maximize if self.maximise else minimize
        ends = [endless if self.bound is None else self.bound]
        ends.append(-endless if math.isnan(self.objective) else self.objective)
        problem.lower_bound, problem.upper_bound = ends[::-1] if self.maximise else ends
        problem.number_of_variables, problem.number_of_objectives = len(self.x), 1
        if len(self.x):
            solution = results.solution.add()
            solution.status, solution._cuid = SolutionStatus.feasible, False
            solution.variable = {name: {"Value": value} for name, value in self.x.items()}
            solution.constraint = {name: {"Dual": value} for name, value in self.duals.items()}
        return results

    def __str__(self) -> str:
        # A run that was cut short must not take up the scenarios again merely to be printed.
        return text.of_result(self, self._activity if self.status.solved else None)

    @cached_property
    def _activity(self) -> Activity | None:
        """Apart from `evaluation`, which would visit every one of however many scenarios."""
        if self._find_activity is None:
            return None
        return self._find_activity(lambda rows: self.evaluation._prices.listed(rows))

    def _facts(self) -> text.Facts:
        return text.result_facts(self)

    def _costed(self) -> Evaluation | None:
        return self.evaluation if self._evaluate else None

    def _content(self) -> dict[str, Any]:
        names = (
            "status message method objective interval x duals uncompensated scenarios maximise "
            "risk warnings seed options seconds bound gap favour steps fresh_scenarios"
        )
        content = {name: getattr(self, name) for name in names.split()}
        return content | {
            name: getattr(self, name).to_dict("index") for name in ("measures", "fresh_measures")
        }
