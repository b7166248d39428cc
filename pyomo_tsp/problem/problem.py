"""A two-stage program, read once and free of Pyomo."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import Engine
from pyomo_tsp.problem.cost_form import CostForm, Selection
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, rows_using, times, varying_supply
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.layout import Layout

# Up to this many pairs a sparse scenario takes microseconds. Beyond, time grows as their square.
LIGHT = 100
FEWEST_BY_DEFAULT = 1000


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
    """min E[cost(x, y, ω)]  with  0 <= y ⊥ P y - shortfall(x, ω) >= 0  and  side(x, y, ω) >= 0.

    A maximisation is stored negated, with `sense` -1. Every expression is an output of `function`,
    which unlike a bare expression can be pickled.
    """

    name: str
    objective_name: str
    sense: int
    first: FirstStage
    layout: Layout
    lcp: Engine
    lcp_names: list[str]
    # For each coordinate, what it means if a certificate of no solution rests on it.
    faults: list[str]
    # Where that fault is an unbounded program, and not an infeasible one.
    unbounded: Array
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
    # A CVaR, whose level is then the last first-stage variable. No expression uses that one.
    risk: Any = None
    # Whether the analyst wrote complementarity conditions. Only then do messages speak of them.
    paired: bool = False

    @property
    def n(self) -> int:
        return len(self.first.names)

    @property
    def m(self) -> int:
        return self.lcp.size

    def with_level(self, risk: Any) -> "Problem":
        """With a CVaR, whose level is one more first-stage variable."""
        old, function = self.first, self.function
        first = replace(
            old,
            names=[*old.names, "level"],
            lower=np.append(old.lower, -np.inf),
            upper=np.append(old.upper, np.inf),
            start=np.append(old.start, np.nan),
            integer=np.append(old.integer, False),
        )
        x, y, omega = self.symbols
        inputs = [ca.vertcat(x, ca.SX.sym("level")), y, omega]
        outputs = [self._expressions[name] for name in function.name_out()]
        function = ca.Function("problem", inputs, outputs, function.name_in(), function.name_out())
        return replace(self, first=first, function=function, risk=risk)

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
    relaxed_cost = _output("relaxed_cost")
    recourse = _output("recourse")
    side = _output("side")
    guard_arguments = _output("guard_arguments")
    guard_values = _output("guard_values")
    del _output

    @cached_property
    def planned(self) -> bool:
        """Whether P depends on the plan."""
        return depends(self.theta, self.symbols[0])

    @cached_property
    def net_shortfall(self) -> ca.SX:
        """q, less the part of P y that varies. Its slope in x is what moves the second stage."""
        if (variation := self.lcp.variation) is None:
            return self.shortfall
        return self.shortfall - varying_supply(variation.terms, self.theta, self.symbols[1])

    @cached_property
    def slack(self) -> ca.SX:
        """P y - q"""
        fixed = self.lcp.variation.base if self.lcp.variation else self.lcp.P
        return times(fixed, self.symbols[1]) - self.net_shortfall

    @cached_property
    def varying_rows(self) -> tuple[Array, Array]:
        """Which rows of P vary at all, and which with the plan."""
        varying, planned = np.zeros((2, self.m), bool)
        if self.lcp.variation:
            rows, _, factors, _ = self.lcp.variation.terms
            varying[rows] = planned[rows[rows_using(self.theta, self.symbols[0])[factors]]] = True
        return varying, planned

    @cached_property
    def roughness(self) -> Roughness:
        """Of the expressions as the analyst wrote them."""
        tape = Tape(self.symbols, [self.rows, self.shortfall, self.theta, self.cost])
        return roughness(tape, (True, True, False))

    @property
    def jumps(self) -> bool:
        """Whether the cost can jump where the best solution of an LCP changes."""
        return self.form.selection is not Selection.ANY

    @property
    def smooth(self) -> bool:
        """Whether each scenario's cost has a continuous gradient."""
        penalty = self.form.penalty is not None and self.form.multiplier is not None
        return penalty and self.lcp.kind.definite and self.roughness == Roughness.SMOOTH

    @property
    def always_compensated(self) -> bool:
        return self.lcp.kind.always_solvable and not self.side_names

    @property
    def polyhedral(self) -> bool:
        """Whether the second stage is an LP, whose cost has no curvature worth learning."""
        return not self.lcp.P.diagonal().any() and self.piecewise_linear

    @cached_property
    def piecewise_linear(self) -> bool:
        """Whether the deterministic equivalent is a linear program."""
        form, (x, y, _) = self.form, self.symbols
        if not (form.exact and self.first.linear.all()) or self.planned:
            return False
        both = ca.vertcat(x, y)
        curved = rows_using(ca.vertcat(self.shortfall, self.cost), both, order=2).any()
        return not curved and form.penalty is None and self.roughness == Roughness.SMOOTH

    @property
    def failing(self) -> str:
        """What a plan does in a scenario whose second stage has no solution."""
        return (
            "cannot be compensated" if self.paired else "leaves the second stage with no solution"
        )

    def cause(self, certificate: Array) -> str:
        """Which followers a certificate of no solution shows to be infeasible or unbounded."""
        return " and ".join(
            sorted({self.faults[k] for k in np.flatnonzero(certificate)} - {""})[:3]
        )

    def is_ray(self, certificate: Array) -> bool:
        """Whether it shows a program to be unbounded, and none to be infeasible."""
        blamed = [k for k in np.flatnonzero(certificate) if self.faults[k]]
        return bool(blamed and self.unbounded[blamed].all())

    @cached_property
    def effort(self) -> float:
        """About the microseconds that one scenario takes. Budgets count this, never the time."""
        m, P = self.m, self.lcp.P
        if not self.lcp.sparse:
            return 5.0 + m**3 / 10 if self.jumps else 0.2 + m * (0.03 + m / 1000)
        # Sparse factors of a P that is in fact dense take far longer.
        effort = 0.5 + m * (0.2 if P.diagonal().any() else 0.04) + (P.nnz / m) ** 3 / 1000
        effort *= 2 if self.lcp.variation and not self.planned else 1
        return float(effort * (5 if self.form.selection is Selection.FACES else 1))

    def affordable(self, count: int) -> int:
        """A default number of scenarios, cut down where each is a large sparse program."""
        if not self.lcp.sparse:
            return count
        return min(count, max(FEWEST_BY_DEFAULT, int(count * (LIGHT / self.m) ** 2)))

    def is_whole(self, x: Array) -> bool:
        return bool((x[: self.n][self.first.integer] % 1 == 0).all())

    def default_start(self) -> Array:
        return np.nan_to_num(self.first.start).clip(self.first.lower, self.first.upper)

    def __getstate__(self) -> dict[str, Any]:
        """Without the distributions, which may be lambdas. Sources carry their own."""
        names = Layout([replace(group, distribution=None) for group in self.layout.groups])
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {"layout": names}
