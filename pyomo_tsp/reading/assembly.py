"""Put a Problem together from its programs and conditions."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.lcp.dense import packs
from pyomo_tsp.problem.burdens import burdens, without
from pyomo_tsp.problem.cost_form import Analysis, CostForm, Varying, analyse, ties_matter
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.stage import Curves, Pairs
from pyomo_tsp.problem.symbols import depends, pick, stack
from pyomo_tsp.reading.bounds import require_bounds
from pyomo_tsp.reading.conditions import Conditions, Requirement
from pyomo_tsp.reading.curves import curved_stage
from pyomo_tsp.reading.kkt import kkt_pairs
from pyomo_tsp.reading.mixed_form import mixed_form
from pyomo_tsp.reading.optimisers import Optimiser
from pyomo_tsp.reading.programs import as_programs, stands_alone
from pyomo_tsp.reading.standard_form import MOST_DENSE, StandardForm, plain_pairs, standardise
from pyomo_tsp.reading.terms import Unknowns, symbolic
from pyomo_tsp.reading.translate import Guard, Translator
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_clock

# A matrix with less than this share of its entries filled is sparse.
SPARSE = 0.05
_NONE = ca.SX(0, 1)


def second_stage(
    conditions: Conditions, programs: list[Optimiser], used: set[int], translator: Translator,
    steered: bool = False,
) -> tuple[StandardForm, list[int]]:  # fmt: skip
    """Also the variables that it has. `used` are those of the cost and the side constraints.

    Programs that are `steered` by prices on the standards stay programs.
    """
    check_clock()
    if translator.takes_curves:
        return curved_stage(conditions, programs, used, translator)
    own = {j for each in programs for j in (*each.bounds, *each.rows)}
    alone = own and used <= own and not (conditions.pairs or conditions.equations)
    if alone and all(map(stands_alone, programs)):
        found = as_programs(programs, sorted(own), translator)
        if found and (steered or not _is_plain_lcp(found.stage)):
            return found, sorted(own)
    optimality = [pair for each in programs for pair in kkt_pairs(each, translator)]
    conditions = replace(conditions, pairs=conditions.pairs + optimality)
    for pair in conditions.pairs + conditions.equations:
        used.update(pair.a.coefficients, pair.b.coefficients)
    require_bounds(conditions, sorted(used - own - {p.variable for p in optimality}), translator)
    return _as_pairs(conditions, sorted(used), translator), sorted(used)


def _as_pairs(conditions: Conditions, used: list[int], unknowns: Unknowns) -> StandardForm:
    """Sparse if it is monotone, unless block pivoting on a dense P would be faster."""
    if not used:
        for equation in conditions.equations:
            slack = symbolic(equation.a.rest)
            conditions.requirements.append(Requirement(equation.name, slack, equality=True))
        if not conditions.pairs:
            # With no second stage, one nameless pair whose solution is zero stands in for it.
            stage = plain_pairs(np.eye(1), [])
            return StandardForm(stage, ca.SX(0), ca.SX.sym("y"), ca.SX(0, 1), True)
    mixed = None if _suits_block_pivoting(conditions) else mixed_form(conditions, used, unknowns)
    return mixed or standardise(conditions, used, unknowns)


def _may_be_dense(size: int, nonzeros: int) -> bool:
    return size <= (packs.MAX_SIZE if nonzeros < SPARSE * size**2 else MOST_DENSE)


def _is_plain_lcp(stage: Any) -> bool:
    """A strictly curved QP with signs alone, which block pivoting solves faster as pairs."""
    P = stage.matrix
    return bool(P.diagonal().all()) and _may_be_dense(stage.size, P.nnz + stage.size)


def _suits_block_pivoting(conditions: Conditions) -> bool:
    """No range, and a diagonal without zeros: each condition has its own variable on both sides."""
    pairs = conditions.pairs
    nonzeros = sum(len(pair.a.coefficients) + len(pair.b.coefficients) for pair in pairs)
    return (
        _may_be_dense(len(pairs), nonzeros)
        and not conditions.equations
        and all(
            (pair.width is None or pair.is_equality)
            and pair.a.coefficients.keys() & pair.b.coefficients.keys()
            for pair in pairs
        )
    )


def assemble(
    standard: StandardForm, used: list[int], unknowns: Unknowns, kept: Array, rows: ca.SX,
    cost: ca.SX, requirements: Sequence[Requirement], guards: Sequence[Guard],
    outputs: ca.SX = _NONE, measured: ca.SX = _NONE, hidden: Collection[str] = (),
    **fields: Any,
) -> Problem:  # fmt: skip
    """The plan is the `kept` part of x. `fields` are those of the Problem that are not derived.

    The second-stage variables that are `hidden` are not reported.
    """
    check_clock()
    shown = [j for j in used if j < unknowns.v.numel()]
    recourse = standard.v[: len(shown), 0]
    parts = [r.slack for r in requirements], [g.argument for g in guards], [g.value for g in guards]
    cost, outputs, measured, side, arguments, values = ca.substitute(
        [cost, outputs, measured, *map(stack, parts)], [unknowns.v[shown, 0]], [recourse]
    )
    listed = [k for k, j in enumerate(shown) if unknowns.names[j] not in hidden]
    recourse = recourse[listed, 0] if hidden else recourse
    symbols = pick(unknowns.x, kept), standard.y, unknowns.omega
    factors, varying = unknowns.factors, None
    theta = factors.column(standard.factors)
    if standard.proof:
        points = factors.points[:, np.append(kept, np.ones(unknowns.omega.numel(), bool))]
        varying = Varying(
            standard.proof, theta, points, np.nan_to_num(factors.values(standard.factors))
        )
    stage = standard.stage
    if fields["classical"] and not isinstance(stage, Pairs):
        found = Analysis(CostForm.of_recourse(stage.primal), stage.matrix, standard.q, cost, cost)
    elif isinstance(stage, Curves):
        found = Analysis(CostForm.of_one_solution(stage.size), stage.matrix, standard.q, cost, cost)
    else:
        found = analyse(
            stage.matrix, stage.free, standard.q, cost, side, symbols, standard.determined, varying
        )
        stage = replace(stage, matrix=found.P) if isinstance(stage, Pairs) else stage
    check_clock()
    named = {
        "rows": rows, "shortfall": found.q, "cost": found.cost, "relaxed_cost": found.relaxed_cost,
        "recourse": recourse, "side": side, "guard_arguments": arguments, "guard_values": values,
        "theta": theta, "outputs": outputs, "measured": measured,
        "curves": standard.curves, "start": standard.start, "aims": standard.aims,
    }  # fmt: skip
    dense = list(map(ca.densify, named.values()))
    # Conditions that are not the leader's to choose must hold as they are written.
    bound = requirements or (depends(measured, symbols[1]) and not fields["classical"])
    chooses = not (fields["classical"] or isinstance(stage, Curves))
    if (standards := fields.get("standards")) is not None and chooses:
        given = standard.stage.matrix, stage.free, standard.q
        known = symbols, standard.determined, varying
        plain = without(cost, symbols[0][standards.hidden, 0])
        if depends(measured, symbols[1]):
            matter = ties_matter(*given, plain, burdens(standards, measured, symbols[0]), *known)
            fields["standards"] = replace(standards, ties_matter=matter)
        if depends(cost, symbols[0][[tail.level for tail in standards.tails], 0]):
            form = analyse(*given, plain, side, *known).form
            fields["bare_form"] = replace(form, exact=False, penalty=None, multiplier=None)
    return Problem(
        stage=stage,
        form=replace(found.form, exact=found.form.exact and not bound),
        recourse_names=[unknowns.names[shown[k]] for k in listed],
        side_names=[r.name for r in requirements],
        side_equalities=np.array([r.equality for r in requirements], bool),
        guard_names=[(g.text, g.owner) for g in guards],
        function=ca.Function("problem", symbols, dense, ["x", "y", "omega"], [*named]),
        **fields,
    )
