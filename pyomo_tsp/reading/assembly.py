"""Put a Problem together from its conditions, whether a model or arrays gave them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.lcp import engine_for
from pyomo_tsp.lcp.dense import packs
from pyomo_tsp.problem.cost_form import Varying, analyse
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick, stack
from pyomo_tsp.reading.conditions import Conditions, Requirement
from pyomo_tsp.reading.mixed_form import mixed_form
from pyomo_tsp.reading.standard_form import MOST_DENSE, StandardForm, standardise
from pyomo_tsp.reading.terms import Unknowns, symbolic
from pyomo_tsp.reading.translate import Guard
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock

# A matrix with less than this share of its entries filled is sparse.
SPARSE = 0.05


def second_stage(conditions: Conditions, used: list[int], unknowns: Unknowns) -> StandardForm:
    """Sparse if it is monotone, unless block pivoting on a dense P would be faster."""
    check_clock()
    if not used:
        for equation in conditions.equations:
            slack = symbolic(equation.a.rest)
            conditions.requirements.append(Requirement(equation.name, slack, equality=True))
        if not conditions.pairs:
            # With no second stage, one nameless pair whose solution is zero stands in for it.
            return StandardForm(np.eye(1), ca.SX(0), ca.SX.sym("y"), ca.SX(0, 1), [], True)
    mixed = None if _suits_block_pivoting(conditions) else mixed_form(conditions, used, unknowns)
    return mixed or standardise(conditions, used, unknowns)


def _suits_block_pivoting(conditions: Conditions) -> bool:
    """No range, and a diagonal without zeros: each condition has its own variable on both sides."""
    pairs = conditions.pairs
    nonzeros = sum(len(pair.a.coefficients) + len(pair.b.coefficients) for pair in pairs)
    if len(pairs) > (packs.MAX_SIZE if nonzeros < SPARSE * len(pairs) ** 2 else MOST_DENSE):
        return False
    return not conditions.equations and all(
        (pair.width is None or pair.is_equality)
        and pair.a.coefficients.keys() & pair.b.coefficients.keys()
        for pair in pairs
    )


def assemble(
    standard: StandardForm, used: list[int], unknowns: Unknowns, kept: Array, rows: ca.SX,
    cost: ca.SX, requirements: Sequence[Requirement] = (), guards: Sequence[Guard] = (),
    **fields: Any,
) -> Problem:  # fmt: skip
    """The plan is the `kept` part of x. `fields` are those of the Problem that are not derived."""
    check_clock()
    shown = [j for j in used if j < unknowns.v.numel()]
    recourse = standard.v[: len(shown), 0]
    parts = [r.slack for r in requirements], [g.argument for g in guards], [g.value for g in guards]
    cost, side, arguments, values = ca.substitute(
        [cost, *map(stack, parts)], [unknowns.v[shown, 0]], [recourse]
    )
    symbols = pick(unknowns.x, kept), standard.y, unknowns.omega
    factors, varying = unknowns.factors, None
    theta = factors.column(standard.factors)
    if standard.proof:
        points = factors.points[:, np.append(kept, np.ones(unknowns.omega.numel(), bool))]
        varying = Varying(
            standard.proof, theta, points, np.nan_to_num(factors.values(standard.factors))
        )
    primal = standard.primal if fields["classical"] and not varying else None
    found = analyse(
        standard.P, standard.q, cost, side, symbols, standard.determined, varying, primal
    )
    check_clock()
    outputs = {
        "rows": rows, "shortfall": found.q, "cost": found.cost, "relaxed_cost": found.relaxed_cost,
        "recourse": recourse, "side": side, "guard_arguments": arguments, "guard_values": values,
        "theta": theta,
    }  # fmt: skip
    dense, m = list(map(ca.densify, outputs.values())), standard.y.numel()
    return Problem(
        lcp=engine_for(found.P, standard.free, standard.proof and standard.proof.variation),
        lcp_names=standard.names,
        faults=standard.faults or [""] * m,
        unbounded=np.array(standard.unbounded or [False] * m),
        form=replace(found.form, exact=found.form.exact and not requirements),
        recourse_names=[unknowns.names[j] for j in shown],
        side_names=[r.name for r in requirements],
        side_equalities=np.array([r.equality for r in requirements], bool),
        guard_names=[(g.text, g.owner) for g in guards],
        function=ca.Function("problem", symbols, dense, ["x", "y", "omega"], [*outputs]),
        **fields,
    )
