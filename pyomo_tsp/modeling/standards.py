"""Find the measures in a model, and restate each CVaR as a level and an expected excess.

A standard is a first-stage Constraint with a measure. What is added here is no part of the model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Constraint, Objective, Var, quicksum, value
from pyomo.core import expr as E
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_tsp.errors import ModelError, OptionError
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.modeling.measures import (
    Cvar,
    Expectation,
    MeasureExpression,
    Probability,
    checked_alpha,
    first_measure,
)
from pyomo_tsp.modeling.random_param import RandomParam
from pyomo_tsp.modeling.stages import Stages

# Weights and what they multiply, by the id of that. The constant is under None.
Terms = dict[int | None, tuple[float, Any]]


@dataclass(eq=False)
class Tail:
    """A CVaR of `quantity`: the least mean of `loss` over the `level`."""

    quantity: Any
    alpha: float
    level: Any
    loss: Any
    # Where the Recourse can change the quantity: its Var for the excess, and the row of that.
    excess: Any = None
    row: Any = None


@dataclass(eq=False)
class Chance:
    """The probability that no slack is negative."""

    slacks: list[Any]


@dataclass
class Standard:
    """lower <= the mean of `plain`, plus the weighted tails and chances, <= upper."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    plain: Any = 0
    tails: dict[Tail, float] = field(default_factory=dict)
    chances: dict[Chance, float] = field(default_factory=dict)
    # The model's Constraint. Or else the Var that stands for the chances in the Objective.
    constraint: Any = None
    ceiling: Any = None

    @property
    def loss(self) -> Any:
        """What is averaged, but for the chances."""
        return self.plain + sum(weight * tail.loss for tail, weight in self.tails.items())


class Measures:
    """It takes the standards out of `stages`, and gives those an Objective without a measure.

    `rarest` gives the least probability of a scenario, in whose tail the worst case lies alone.
    """

    def __init__(self, stages: Stages, rarest: Callable[[], float]) -> None:
        self._stages, self._rarest = stages, rarest
        self.standards: list[Standard] = []
        self.tails: dict[int, Tail] = {}
        self.chances: dict[int, Chance] = {}
        # The first-stage Vars that were added: levels, and a ceiling.
        self.hidden: list[Any] = []
        # Alpha and weight, if the Objective blends the mean and a CVaR of one and the same cost.
        self.risk: tuple[float, float] | None = None
        self.in_objective = False
        plain = []
        for constraint in stages.first_constraints:
            if first_measure(constraint.expr) is None:
                plain.append(constraint)
                continue
            with stages.faults.noted():
                self.standards.append(self._standard(constraint))
        stages.first_constraints = plain
        if len(stages.objectives) == 1 and first_measure(stages.objective.expr) is not None:
            with stages.faults.noted():
                stages.objectives = [self._objective(stages.objective)]
        stages.first_vars += self.hidden

    @property
    def hidden_names(self) -> set[str]:
        """Of what was added to the Recourse."""
        steered = [tail for tail in self.tails.values() if tail.excess is not None]
        return {each.name for tail in steered for each in (tail.excess, tail.row)}

    def check_beside_risk(self) -> None:
        if self.in_objective:
            raise OptionError(
                f"{self._stages.objective.name} has a CVaR or a probability already, so risk= "
                f"cannot be given too. State the whole aim in the Objective."
            )

    def _standard(self, constraint: Any) -> Standard:
        (lower, body, upper), name = bounded(constraint), constraint.name
        terms = _terms(body, name)
        outside = [part for _, part in terms.values() if not isinstance(part, MeasureExpression)]
        if culprit := self._varying(lower, upper, *outside):
            raise ModelError(
                f"{name} mentions {culprit} outside its measures, and that differs by scenario. "
                f"Write tsp.expectation({culprit}), or move it inside a measure."
            )
        low, high = (
            far if is_absent(end) else float(value(end))
            for end, far in ((lower, -math.inf), (upper, math.inf))
        )
        return self._filled(Standard(name, low, high, constraint=constraint), terms)

    def _objective(self, objective: Any) -> Any:
        sense, name = int(objective.sense), objective.name
        terms = _terms(sense * objective.expr, name, through=Expectation)
        if (cost := self._as_risk(terms)) is None:
            aim = self._filled(Standard(name, upper=0), terms)
            cost, self.in_objective = aim.loss, bool(aim.tails or aim.chances)
            if aim.chances:
                ceiling = self._first_var(f"{name}.chance")
                cost = cost + ceiling
                own = Standard(name, -math.inf, 0, -ceiling, {}, aim.chances, ceiling=ceiling)
                self.standards.append(own)
        return _built(Objective(expr=sense * cost, sense=objective.sense), name)

    def _as_risk(self, terms: Terms) -> Any:
        """The cost, if the terms are a multiple of it and of one CVaR of it."""
        measures = [each for each in terms.values() if isinstance(each[1], MeasureExpression)]
        if len(measures) != 1 or not isinstance(node := measures[0][1], Cvar):
            return None
        weight, alpha, inner = measures[0][0], checked_alpha(node.arg(1)), _terms(node.arg(0), "")
        keys = (inner.keys() | terms.keys()) - {None, id(node)}
        shares = [terms.get(k, (0,))[0] / inner[k][0] if k in inner else math.nan for k in keys]
        share = shares[0] if shares else 0.0
        if not (
            weight > 0 <= share
            and alpha < 1
            and all(math.isclose(each, share, rel_tol=1e-14) for each in shares)
        ):
            return None
        self.risk, self.in_objective = (alpha, weight / (weight + share)), True
        constant = terms.get(None, (0,))[0] - share * inner.get(None, (0,))[0]
        return (weight + share) * node.arg(0) + constant

    def _filled(self, standard: Standard, terms: Terms) -> Standard:
        plain = []
        for weight, part in terms.values():
            if not isinstance(part, MeasureExpression):
                plain.append(weight * part)
            elif isinstance(part, Probability):
                _require_direction(standard, part, weight if part.strict else -weight)
                signed = -weight if part.strict else weight
                standard.chances[self._chance(part)] = signed
                plain.append(weight if part.strict else 0)
            elif isinstance(part, Cvar) and checked_alpha(part.arg(1)):
                _require_direction(standard, part, weight)
                standard.tails[self._tail(part, standard.name)] = weight
            else:
                plain.append(weight * part.arg(0))
        standard.plain = quicksum(plain)
        return standard

    def _chance(self, node: Probability) -> Chance:
        return self.chances.setdefault(id(node), Chance(node.slacks))

    def _tail(self, node: Cvar, owner: str) -> Tail:
        if id(node) in self.tails:
            return self.tails[id(node)]
        stages, quantity, alpha = self._stages, node.arg(0), checked_alpha(node.arg(1))
        suffix = f"_{len(self.tails)}" if self.tails else ""
        level, share = self._first_var(f"{owner}.level{suffix}"), 1 - alpha or self._rarest()
        if stages.is_classical and self._varying(quantity, random=False):
            excess = _built(Var(bounds=(0, None)), f"{owner}.excess{suffix}")
            row = _built(Constraint(expr=excess + level - quantity >= 0), f"{owner}.tail{suffix}")
            stages.second_vars.append(excess)
            stages.second_constraints.append(row)
            tail = Tail(quantity, alpha, level, level + excess / share, excess, row)
        else:
            tail = Tail(
                quantity, alpha, level, level + MaxExpression((quantity - level, 0)) / share
            )
        return self.tails.setdefault(id(node), tail)

    def _first_var(self, name: str) -> Any:
        self.hidden.append(_built(Var(initialize=0), name))
        return self.hidden[-1]

    def _varying(self, *expressions: Any, random: bool = True) -> str:
        """The name of a second-stage Var or a RandomParam in them, or ""."""
        stages = self._stages
        second = {id(var) for var in stages.second_vars} | {id(var) for var, _ in stages.duals}
        for each in expressions:
            found = [var for var in identify_variables(each, False) if id(var) in second]
            if found := found + (_random_in(each) if random else []):
                return str(found[0].name)
        return ""


def _built(component: Any, name: str) -> Any:
    """Outside any block, where Pyomo would put a dotted name in quotes."""
    component.construct()
    component.getname = lambda *arguments, **options: name
    return component


def _random_in(expression: Any) -> list[Any]:
    params = (each for each in identify_mutable_parameters(expression) if each.is_parameter_type())
    return [each for each in params if isinstance(each.parent_component(), RandomParam)]


def _is_number(node: Any) -> bool:
    if not hasattr(node, "is_fixed"):
        return True
    # Pyomo calls zero times a Var fixed, and then cannot evaluate it.
    return node.is_fixed() and not (_random_in(node) or list(identify_variables(node, False)))


def _terms(expression: Any, owner: str, through: Any = ()) -> Terms:
    """As a weighted sum, which also reaches `through` measures of that class."""
    found: Terms = {}
    waiting = [(1.0, expression)]
    while waiting:
        weight, node = waiting.pop()
        if isinstance(node, E.SumExpression | E.LinearExpression):
            waiting += [(weight, each) for each in node.args[::-1]]
        elif isinstance(node, E.NegationExpression):
            waiting.append((-weight, node.arg(0)))
        elif isinstance(node, through) or getattr(node, "is_named_expression_type", bool)():
            waiting.append((weight, node.arg(0)))
        elif _is_number(node):
            found[None] = found.get(None, (0,))[0] + weight * value(node), 1
        elif isinstance(node, E.ProductExpression) and any(map(_is_number, node.args)):
            factor, other = node.args if _is_number(node.arg(0)) else node.args[::-1]
            waiting.append((weight * value(factor), other))
        elif isinstance(node, E.DivisionExpression) and _is_number(node.arg(1)):
            waiting.append((weight / value(node.arg(1)), node.arg(0)))
        elif (inner := first_measure(node)) is None or inner is node:
            found[id(node)] = found.get(id(node), (0,))[0] + weight, node
        else:
            raise ModelError(
                f"{owner} is not linear in tsp.{inner.getname()}: it has {_short(node)}. A measure "
                f"may only be added, or multiplied by a number. Write a ratio of means as "
                f"tsp.expectation(a) >= 0.95 * tsp.expectation(b)."
            )
    return {key: term for key, term in found.items() if term[0]}


def _require_direction(standard: Standard, node: Any, weight: float) -> None:
    """`weight` is positive if the measure must be pushed down where the standard's body is."""
    if math.isinf(standard.lower if weight > 0 else standard.upper):
        return
    if isinstance(node, Cvar):
        inner, alpha = _short(node.arg(0)), node.arg(1)
        raise ModelError(
            f"{standard.name} pushes a CVaR up. tsp.cvar is the mean of the highest outcomes, and "
            f"can only be bounded above or minimised. To keep the lowest outcomes of {inner} "
            f"high, write -tsp.cvar(-({inner}), {alpha}) in its place."
        )
    kind, way, other = ("strict", "up", "<= or >=") if node.strict else ("weak", "down", "< or >")
    raise ModelError(
        f"{standard.name} pushes the probability of a {kind} inequality {way}: {_short(node)}. "
        f"The best plan would then lie ever nearer to the edge. Write the condition with {other}."
    )


def _short(node: Any) -> str:
    return text if len(text := str(node)) <= 80 else text[:77] + "..."
