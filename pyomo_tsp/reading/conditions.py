"""Read Complementarity components and Constraints into a few plain shapes."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import expr as E

from pyomo_tsp.errors import ModelError
from pyomo_tsp.modeling.limits import bounded, is_absent
from pyomo_tsp.problem.roughness import Roughness, roughness
from pyomo_tsp.problem.symbols import depends, stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.reading.terms import Affine, Scalar, symbolic
from pyomo_tsp.reading.translate import Translator


@dataclass(slots=True)
class Pair:
    """0 <= a ⊥ b >= 0, or with a `width`: 0 <= a <= width ⊥ b, where b has the sign of a's bound.

    An equality is a range of width zero, whose `b` at most hints at a partner.
    """

    name: str
    a: Affine
    b: Affine
    width: Any = None
    # Its own variable, where that is known, as in the KKT system of a Follower.
    variable: int | None = None
    # The program whose KKT system has it, and whether as a variable's condition or a constraint's.
    owner: str = ""
    stationarity: bool = False

    @property
    def is_equality(self) -> bool:
        return self.width.__class__ is float and self.width == 0


@dataclass
class Requirement:
    """A side constraint: `slack` >= 0, or = 0, in every scenario."""

    name: str
    slack: ca.SX
    equality: bool = False


@dataclass
class Conditions:
    pairs: list[Pair] = field(default_factory=list)
    # Plain linear equalities, which may either define a variable or constrain the others.
    equations: list[Pair] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)

    @cached_property
    def sides(self) -> dict[Any, list[Affine]]:
        """What the pairs state to be nonnegative, by its variables."""
        found = defaultdict(list)
        for pair in self.pairs:
            other = pair.b if pair.width is None else Affine({}, pair.width).minus(pair.a)
            for side in (pair.a, other):
                found[tuple(sorted(side.coefficients))].append(side)
        return found


def read_conditions(
    complementarities: list[Any], constraints: list[Any], translator: Translator
) -> Conditions:
    found = Conditions()
    for read, components in ((_read_pair, complementarities), (_read_constraint, constraints)):
        for component in components:
            with translator.faults.noted():
                read(component, translator, found)
    return found


def _read_constraint(constraint: Any, translator: Translator, found: Conditions) -> None:
    name = translator.name_of(constraint)
    lower, body, upper = bounded(constraint)
    if constraint.equality:
        try:
            a = translator.affine(body - upper, name)
            found.equations.append(Pair(name, a, Affine({}, 0.0), 0.0))
        except ModelError:
            slack = translator.general(body - upper, name)
            found.requirements.append(Requirement(name, slack, True))
        return
    for sign, bound in ((1, lower), (-1, upper)):
        if not is_absent(bound):
            found.requirements += _unless_stated(sign * (body - bound), name, found, translator)


def _unless_stated(
    slack: Any, name: str, found: Conditions, translator: Translator
) -> list[Requirement]:
    """A KKT system is often written beside the constraints that its pairs state again."""
    with suppress(ModelError):
        linear = translator.affine(slack, name)
        for side in found.sides.get(tuple(sorted(linear.coefficients)), ()):
            if side.coefficients == linear.coefficients and same(side.rest, linear.rest):
                return []
    return [Requirement(name, translator.general(slack, name))]


def advice_on_constraints(conditions: Conditions) -> str:
    """For a second stage that its conditions do not determine."""
    if not conditions.requirements:
        return ""
    return (
        f"\n{conditions.requirements[0].name} does not count: of plain Constraints, only a linear "
        f"equation defines a variable. To let these variables optimise, declare them, their "
        f"Constraints and an Objective in a Follower."
    )


def same(a: Scalar, b: Scalar) -> bool:
    """Whether two terms are equal, by their values at random points."""
    if a.__class__ is float and b.__class__ is float:
        return math.isclose(a, b, rel_tol=1e-14)
    both = stack([symbolic(a), symbolic(b)])
    inputs = stack(ca.symvar(both))
    tape = Tape([inputs], [both])
    if roughness(tape, (True,)) > Roughness.SMOOTH:
        return bool(ca.is_equal(both[0], both[1], 50))
    values = tape(np.random.default_rng(0).uniform(0.1, 10, (8, inputs.numel())))[0]
    return bool((np.abs(values[:, 0] - values[:, 1]) <= 1e-12 * np.abs(values).max()).all())


def _read_side(side: Any, name: str, translator: Translator) -> tuple[int, Affine, Any]:
    """Its number of finite bounds, its body measured from a bound, and a range's width."""

    def difference(high: Any, low: Any) -> Affine:
        return translator.affine(high, name).minus(translator.affine(low, name))

    while hasattr(side, "is_named_expression_type") and side.is_named_expression_type():
        side = side.expr
    if isinstance(side, bool):
        raise ModelError(f"One side of {name} is the constant {side}. Each side needs a variable.")
    if isinstance(side, E.EqualityExpression):
        return 2, difference(*side.args), 0.0
    if isinstance(side, E.InequalityExpression):
        low, high = side.args
        if is_absent(low) or is_absent(high):
            return 0, translator.affine(high if is_absent(low) else low, name), None
        return 1, difference(high, low), None
    if not isinstance(side, E.RangedExpression):
        return 0, translator.affine(side, name), None
    low, body, high = side.args
    if is_absent(low) and is_absent(high):
        return 0, translator.affine(body, name), None
    if is_absent(low) or is_absent(high):
        return 1, difference(high, body) if is_absent(low) else difference(body, low), None
    width = difference(high, low)
    if _moves(width, translator):
        raise ModelError(f"The bounds of the range in {name} must be free of the second stage.")
    if width.rest.__class__ is float and width.rest < 0:
        raise ModelError(f"The lower bound of the range in {name} is above its upper bound.")
    return 2, difference(body, low), width.rest


def _moves(side: Affine, translator: Translator) -> bool:
    """Whether it has a second-stage variable, if only in a nonlinear term."""
    return bool(side.coefficients) or (
        translator.takes_curves and depends(symbolic(side.rest), translator.v)
    )


def _has_fixed_variable(sides: Any, translator: Translator) -> bool:
    fixed = translator.fixed_in_recourse
    return any(id(var) in fixed for side in sides for var in E.identify_variables(side))


def _read_pair(condition: Any, translator: Translator, found: Conditions) -> None:
    name = translator.name_of(condition)
    # pyomo.mpec keeps a pair only in this attribute, and its public reader edits the model.
    sides = getattr(condition, "_args", None)
    if not sides:
        raise ModelError(f"{name} is empty. Give it complements(a, b), or deactivate it.")
    first, second = sorted((_read_side(s, name, translator) for s in sides), key=lambda s: -s[0])
    pair = Pair(name, first[1], second[1], first[2])

    def require(slack: Affine, equality: bool = False) -> None:
        found.requirements.append(Requirement(name, translator.expression(slack), equality))

    if pair.is_equality or (
        second[0] == 2 and Pair(name, second[1], first[1], second[2]).is_equality
    ):
        # As in pyomo.mpec, an equality holds whatever its partner says.
        found.pairs.append(pair if pair.is_equality else Pair(name, second[1], first[1], 0.0))
        return
    if first[0] + second[0] != 2:
        raise ModelError(
            f"{name} has {first[0] + second[0]} finite bounds, and a Complementarity needs exactly "
            f"two. Write both inequalities, as in complements(y >= 0, w >= 0), or pair a range or "
            f"an equality with a free expression. Bounds declared on a Var do not count."
        )
    for mine, other in ((pair.a, pair.b), (pair.b, pair.a))[: 2 if pair.width is None else 1]:
        if mine.coefficients or mine.rest.__class__ is not float:
            continue
        if _moves(other, translator) and not _has_fixed_variable(sides, translator):
            break
        # A fixed variable has settled which side is zero, and a plain constraint remains.
        at_top = pair.width.__class__ is float and mine.rest == pair.width
        if mine.rest < 0:
            require(mine)
        elif at_top or mine.rest == 0:
            require(other.times(-1.0) if at_top else other)
        else:
            found.equations.append(Pair(name, other, Affine({}, 0.0), 0.0))
        return
    if not (_moves(pair.a, translator) or _moves(pair.b, translator)):
        raise ModelError(
            f"{name} has no second-stage variable. Declare its variables inside the Recourse."
        )
    found.pairs.append(pair)
