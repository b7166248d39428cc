"""A two-stage program, read once and free of Pyomo."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.problem.cost_form import CostForm, Selection
from pyomo_tsp.problem.measures import Measure
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.stage import Curves, SecondStage
from pyomo_tsp.problem.standards import Standards
from pyomo_tsp.problem.symbols import depends, rows_using, symbols_used
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.layout import Layout


@dataclass(frozen=True)
class FirstStage:
    """lower <= x <= upper and row_lower <= rows(x) <= row_upper. `start` is NaN where unset."""

    names: list[str]
    lower: Array
    upper: Array
    start: Array
    row_names: list[str]
    row_lower: Array
    row_upper: Array
    linear: Array
    integer: Array


@dataclass(frozen=True)
class Problem:
    """min measure[cost(x, y, ω)]  where y solves the `stage` for the data q = shortfall(x, ω),
    and  side(x, y, ω) >= 0,  and the `standards` are met.

    A maximisation is stored negated, with `sense` -1. Every expression is an output of `function`,
    which unlike a bare expression can be pickled.
    """

    name: str
    objective_name: str
    sense: int
    first: FirstStage
    layout: Layout
    stage: SecondStage
    followers: list[str]
    # Whether the second stage is chosen for the model's own objective.
    classical: bool
    form: CostForm
    recourse_names: list[str]
    side_names: list[str]
    side_equalities: Array
    # The text and the owner of each operation that has a limited domain.
    guard_names: list[tuple[str, str]]
    function: ca.Function
    # Its levels are the last first-stage variables. No expression uses those.
    measure: Measure = Measure()
    # Whether the analyst wrote complementarity conditions. Only then do messages speak of them.
    paired: bool = False
    # Whether it only stands in for a problem with integer recourse.
    is_relaxation: bool = False
    standards: Standards = field(default_factory=Standards)
    # Of the cost without the CVaRs that the Objective adds to it, if it adds any.
    bare_form: CostForm | None = None

    @property
    def n(self) -> int:
        return len(self.first.names)

    @property
    def m(self) -> int:
        return self.stage.size

    @property
    def decisions(self) -> Array:
        """Which first-stage variables are the model's own: all but the measure's levels."""
        return np.arange(self.n) < self.n - self.measure.levels

    @property
    def integer_recourse(self) -> bool:
        return self.stage.integer is not None

    @property
    def nonlinear(self) -> bool:
        return isinstance(self.stage, Curves)

    @property
    def has_integers(self) -> bool:
        return bool(self.integer_recourse or self.first.integer.any() or self.standards.conditions)

    def relaxed(self) -> "Problem":
        """With a continuous second stage."""
        return replace(self, stage=self.stage.relaxed(), is_relaxation=True)

    @cached_property
    def linking(self) -> Array:
        """The variables whose best values depend on what the second stages cost."""
        x, _, omega = self.symbols
        seen = symbols_used(ca.vertcat(self.shortfall, self.theta, self.curves), x)
        # A random cost of its own helps to decide which scenarios lie in a measure's tail.
        return seen | (rows_using(ca.gradient(self.cost, x), omega) & bool(self.measure.levels))

    def under(self, measure: Measure) -> "Problem":
        """With this measure in place of the mean."""
        if not measure.levels:
            return self
        return replace(self.widened("level", measure.levels, -np.inf)[0], measure=measure)

    def widened(self, name: str, count: int, lower: float) -> tuple["Problem", ca.SX]:
        """With further continuous variables at the end of the plan, and their symbols."""
        old = self.first
        first = replace(
            old,
            names=old.names + [name] * count,
            lower=np.append(old.lower, [lower] * count),
            upper=np.append(old.upper, [np.inf] * count),
            start=np.append(old.start, [np.nan] * count),
            integer=np.append(old.integer, np.zeros(count, bool)),
        )
        wider = self.restated(x=ca.vertcat(self.symbols[0], ca.SX.sym(name, count)))
        wider = replace(wider, first=first)
        return wider, wider.symbols[0][self.n :, 0]

    def restated(self, **expressions: ca.SX) -> "Problem":
        """With some of its symbols or expressions replaced, by name."""
        known, names = (
            self._expressions | expressions,
            (self.function.name_in(), self.function.name_out()),
        )
        sides = ([ca.densify(known[name]) for name in side] for side in names)
        return replace(self, function=ca.Function("problem", *sides, *names))

    @cached_property
    def _expressions(self) -> dict[str, ca.SX]:
        inputs = self.function.sx_in()
        names = self.function.name_in() + self.function.name_out()
        return dict(zip(names, inputs + self.function.call(inputs)))

    @property
    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        return self._expressions["x"], self._expressions["y"], self._expressions["omega"]

    def _output(name: Any) -> Any:  # noqa: N805
        return property(lambda self: self._expressions[name])

    rows = _output("rows")
    shortfall = _output("shortfall")
    # The factors θ of the entries of P that vary.
    theta = _output("theta")
    cost = _output("cost")
    # Of a nonlinear stage: those terms of its rows, and where Newton's method starts.
    curves = _output("curves")
    start = _output("start")
    # Also the cost that each of its programs minimises.
    aims = _output("aims")
    relaxed_cost = _output("relaxed_cost")
    # The two forms of the `standards`. A pass adds up the outputs beside the cost.
    outputs = _output("outputs")
    measured = _output("measured")
    recourse = _output("recourse")
    side = _output("side")
    guard_arguments = _output("guard_arguments")
    guard_values = _output("guard_values")
    del _output

    @cached_property
    def planned(self) -> bool:
        """Whether P depends on the plan, if only through the solution."""
        return self.nonlinear or depends(self.theta, self.symbols[0])

    @cached_property
    def net_shortfall(self) -> ca.SX:
        """q, less the part of P y that varies. Its slope in x is what moves the second stage."""
        if self.nonlinear:
            return self.shortfall - self.curves
        return self.shortfall - self.stage.varying_supply(self.theta, self.symbols[1])

    @cached_property
    def slack(self) -> ca.SX:
        """P y - q"""
        return self.stage.supply(self.symbols[1]) - self.net_shortfall

    @cached_property
    def jacobian(self) -> ca.SX:
        """∂q/∂x"""
        return ca.jacobian(self.shortfall, self.symbols[0])

    @cached_property
    def varying_rows(self) -> tuple[Array, Array]:
        """Which rows of P vary at all, and which with the plan."""
        varying, planned = np.zeros((2, self.m), bool)
        if self.stage.variation:
            rows, _, factors, _ = self.stage.variation.terms
            varying[rows] = planned[rows[rows_using(self.theta, self.symbols[0])[factors]]] = True
        return varying, planned

    @cached_property
    def roughness(self) -> Roughness:
        """Of the expressions as the analyst wrote them."""
        parts = [self.rows, self.shortfall, self.theta, self.cost, self.outputs, self.curves]
        return roughness(Tape(self.symbols, parts), (True, True, False))

    @cached_property
    def in_cost(self) -> Array:
        """The first-stage variables that the cost mentions."""
        return symbols_used(self.cost, self.symbols[0])

    @property
    def own_measures(self) -> bool:
        """Whether the Objective has a CVaR or a probability that `measure` does not stand for."""
        return bool(self.standards.hidden) and bool(self.in_cost[self.standards.hidden].any())

    @property
    def jumps(self) -> bool:
        """Whether the cost can jump where the best solution of an LCP changes."""
        return self.form.selection is not Selection.ANY

    @property
    def smooth(self) -> bool:
        """Whether each scenario's cost has a continuous gradient."""
        penalty = self.form.penalty is not None and self.form.multiplier is not None
        return penalty and self.form.definite and self.roughness == Roughness.SMOOTH

    @property
    def always_compensated(self) -> bool:
        return self.stage.always_solvable and not self.side_names

    @property
    def polyhedral(self) -> bool:
        """Whether the second stage is an LP, whose cost has no curvature worth learning."""
        return not self.stage.curved and self.piecewise_linear

    @cached_property
    def piecewise_linear(self) -> bool:
        """Whether the deterministic equivalent is a linear program."""
        form, (x, y, _) = self.form, self.symbols
        if not (form.exact and self.first.linear.all()) or self.planned:
            return False
        both = ca.vertcat(x, y)
        curved = rows_using(ca.vertcat(self.shortfall, self.cost), both, order=2).any()
        return not curved and form.penalty is None and self.roughness == Roughness.SMOOTH

    @cached_property
    def effort(self) -> float:
        """About the microseconds that one scenario takes. Budgets count this, never the time."""
        effort = self.stage.effort(self.jumps)
        if self.stage.warm_starts:
            effort *= 2 if self.stage.variation and not self.planned else 1
            effort *= 5 if self.form.selection is Selection.FACES else 1
        return effort

    def is_integral(self, x: Array) -> bool:
        return bool((x[: self.n][self.first.integer] % 1 == 0).all())

    def default_start(self) -> Array:
        return np.nan_to_num(self.first.start).clip(self.first.lower, self.first.upper)

    def __getstate__(self) -> dict[str, Any]:
        """Without the distributions, which may be lambdas. Sources carry their own."""
        names = Layout([replace(group, distribution=None) for group in self.layout.groups])
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {"layout": names}
