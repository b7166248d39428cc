"""Bring a second stage with smooth nonlinear terms to one mixed complementarity problem."""

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.lcp.engine import forcing_size
from pyomo_tsp.lcp.variation import Terms
from pyomo_tsp.problem.roughness import are_smooth
from pyomo_tsp.problem.stage import Curves
from pyomo_tsp.problem.symbols import pick, rows_using, stack, symbols_used, terms_of, times
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.reading.bounds import require_bounds
from pyomo_tsp.reading.coefficients import STAND_IN
from pyomo_tsp.reading.conditions import Conditions, Pair
from pyomo_tsp.reading.coordinates import Coordinates
from pyomo_tsp.reading.mixed_form import add_pair, owners_of
from pyomo_tsp.reading.optimisers import Optimiser
from pyomo_tsp.reading.programs import add_program
from pyomo_tsp.reading.standard_form import StandardForm
from pyomo_tsp.reading.terms import Affine, column, symbolic
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.runtime.arrays import Array


def curved_stage(
    conditions: Conditions, programs: list[Optimiser], used: set[int], translator: Translator
) -> tuple[StandardForm, list[int]]:
    """Also the variables that it has. `used` are those of the cost and the side constraints."""
    found, own = Coordinates(), {j for each in programs for j in (*each.bounds, *each.rows)}
    for each in programs:
        if each.integers:
            raise ModelError(
                f"{each.name} is not linear, and "
                f"{listing(translator.names[j] for j in sorted(each.integers))} must be whole. A "
                f"second stage with integers must be linear: state curves by Piecewise."
            )
        add_program(found, each, translator)
    pairs = conditions.pairs + conditions.equations
    sides = [*found.functions, *(side for pair in pairs for side in (pair.a, pair.b))]
    used = used.union(*(side.coefficients for side in sides))
    used |= set(
        np.flatnonzero(symbols_used(column([s.rest for s in sides]), translator.v)).tolist()
    )
    others = sorted(used - own)
    require_bounds(conditions, others, translator)
    tops = _add_conditions(found, pairs, others, translator)

    base, _, q, y, v = found.linear(translator)
    m, labels = len(found.names), found.labels()
    base += sparse.csr_array((np.ones(len(tops)), np.array(tops, int).reshape(-1, 2).T), (m, m))
    q = ca.substitute(q, translator.v, v[: translator.v.numel(), 0])
    q, curves = _split(q, y)
    base, curves = _with_prices(base, curves, y, labels["primal"], np.array(found.owners), programs)
    smooth = are_smooth(curves, y, ca.vertcat(translator.x, translator.omega))
    if len(rough := np.flatnonzero(~smooth)):
        raise ModelError(
            f"The second stage is not smooth in its Vars, at {found.names[rough[0]]}. State abs "
            f"and max by a further variable and two constraints."
        )
    start = _start(v, y, translator)
    slopes = ca.jacobian(curves, y)
    rows, columns = (np.array(each, np.int64) for each in slopes.sparsity().get_triplet())
    terms = Terms(rows, columns, np.arange(len(rows)), np.ones(len(rows)))
    typical = _typical(q, curves, start, y, found, translator)
    stage = Curves(matrix=sparse.csr_array(base), slopes=terms, typical=typical, **labels)
    aims = stack([_aim(each, translator) for each in programs if each.name in found.owners])
    aims = ca.substitute(aims, translator.v, v[: translator.v.numel(), 0])
    kept = sorted(used | own)
    return StandardForm(stage, q, y, v[kept, 0], False, curves=curves, start=start, aims=aims), kept


def _aim(program: Optimiser, translator: Translator) -> ca.SX:
    """The terms of its cost that it can change, as minimised."""
    terms, own = terms_of(symbolic(program.cost)), translator.v[list(program.bounds), 0]
    return program.sense * ca.sum1(pick(terms, rows_using(terms, own)))


def _add_conditions(
    found: Coordinates, pairs: list[Pair], variables: list[int], translator: Translator
) -> list[tuple[int, int]]:
    """Equations take the variables that no pair has. Returns the places of `add_pair`."""
    names = translator.names
    if len(pairs) != len(variables):
        raise ModelError(
            f"The second stage has {len(pairs):,} conditions and equations for its "
            f"{len(variables):,} variables {listing(names[j] for j in variables)}. A nonlinear one "
            f"needs one for each. To let variables optimise, declare them in a Follower."
        )
    if (owned := owners_of(pairs)) is None or any(
        _is_curved(p, owned.get(k), translator) for k, p in enumerate(pairs)
    ):
        pairs, owned = _with_slacks(pairs, translator)
    spare = [j for j in variables if j not in set(owned.values())]
    # An equation that defines a variable then has that variable on the diagonal.
    for k, pair in enumerate(pairs):
        if (
            k not in owned
            and (j := next((j for j in pair.a.coefficients if j in spare), None)) is not None
        ):
            owned[k] = spare.pop(spare.index(j))
    owned |= dict(zip((k for k in range(len(pairs)) if k not in owned), spare))
    tops = []
    for k, j in owned.items():
        pair = pairs[k]
        if pair.is_equality and pair.a.coefficients.get(j, 0) < 0:
            pair = Pair(pair.name, pair.a.times(-1.0), pair.b, 0.0)
        tops += add_pair(found, pair, j, names[j])
    return tops


def _is_curved(pair: Pair, j: int | None, translator: Translator) -> bool:
    """Whether the side on which its variable seems to stand alone has a nonlinear term too."""
    if j is None or pair.is_equality:
        return False
    side = pair.a if pair.a.lone == j else pair.b
    return bool(symbols_used(column([side.rest]), translator.v).any())


def _with_slacks(pairs: list[Pair], translator: Translator) -> tuple[list[Pair], dict[int, int]]:
    """A pair with no variable of its own on a side gets a new one, which an equation sets."""
    found, owned, equations = [], dict[int, int](), []
    for k, pair in enumerate(pairs):
        lone = (j for j in (pair.a.lone, pair.b.lone) if j is not None and j not in owned.values())
        if not pair.is_equality:
            j = next((j for j in lone if not _is_curved(pair, j, translator)), None)
            if j is None:
                slack = Affine({(j := translator.add_variable(f"{pair.name} (slack)")): 1.0})
                equations.append(Pair(pair.name, pair.a.minus(slack), Affine({}), 0.0))
                pair = Pair(pair.name, slack, pair.b, pair.width)
            owned[k] = j
        found.append(pair)
    return found + equations, owned


def _split(q: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Into the terms that are free of y, and the others negated."""
    plain, curves = ca.SX(q), ca.SX.zeros(q.numel())
    for k in np.flatnonzero(rows_using(q, y)).tolist():
        moving = rows_using(terms := terms_of(q[k]), y)
        plain[k], curves[k] = ca.sum1(pick(terms, ~moving)), -ca.sum1(pick(terms, moving))
    return ca.densify(plain), ca.densify(curves)


def _with_prices(
    base: sparse.csr_array, curves: ca.SX, y: ca.SX, primal: Array, owners: Array,
    programs: list[Optimiser],
) -> tuple[sparse.csr_array, ca.SX]:  # fmt: skip
    """Each variable of a program pays the multipliers of that program's rows."""
    whole, bent = sparse.csr_array(base), rows_using(curves, y)
    for each in programs:
        variables, rows = (owners == each.name) & primal, (owners == each.name) & ~primal
        whole = whole - (base * rows[:, None] * variables).T
        if (rows := rows & bent).any():
            curves = curves - ca.gradient(ca.dot(pick(y, rows), pick(curves, rows)), y) * (
                1.0 * variables
            )
    return sparse.csr_array(whole), ca.densify(curves)


def _start(v: ca.SX, y: ca.SX, translator: Translator) -> ca.SX:
    """The Vars' own values where they have any, else one. Multipliers start at zero."""
    values = np.array([var.value for var in translator.second_vars], float)
    own = v[: len(values), 0]
    to_v = sparse.coo_array(ca.evalf(ca.jacobian(own, y)).sparse())
    lone = np.bincount(to_v.row, minlength=len(values))[to_v.row] == 1
    rows, places, slopes = to_v.row[lone], to_v.col[lone], to_v.data[lone]
    known = np.isfinite(values[rows])
    moves = np.nan_to_num(values) - ca.substitute(own, y, ca.SX.zeros(y.numel()))
    shape = y.numel(), len(values)
    back = sparse.csr_array((1 / slopes[known], (places[known], rows[known])), shape)
    return ca.densify(times(back, moves) + 1.0 * np.isin(np.arange(y.numel()), places[~known]))


def _typical(
    q: ca.SX, curves: ca.SX, start: ca.SX, y: ca.SX, found: Coordinates, translator: Translator
) -> Array:
    """The slopes of the curves at some plan and scenario, from which the engine takes its units.

    A fifth power is flat near zero, so no slope counts as less than its row's terms over the size
    of its variable. That size is the start's, or else what the linear rows ask for.
    """
    outside, point = stack(translator.factors.symbols), translator.factors.points[0]
    data, near = (
        np.nan_to_num(a[0], posinf=0, neginf=0) for a in Tape([outside], [q, start])(point)
    )
    linear = ~(np.array(found.primal) | rows_using(curves, y))
    usual = forcing_size(data[linear], np.array(found.free)[linear]) if linear.any() else 1.0
    near = np.where(np.isin(near, (0, 1)), STAND_IN * usual, near)
    slopes = ca.jacobian(curves, y)
    rows, columns = (np.array(each, int) for each in slopes.sparsity().get_triplet())
    tape = Tape([outside, y], [curves, slopes])
    values, entries = (np.nan_to_num(a[0], posinf=0, neginf=0) for a in tape(point, near))
    least = (np.abs(data) + np.abs(values))[rows] / np.abs(near[columns]) / np.bincount(rows)[rows]
    sizes = np.maximum(np.abs(entries), least)
    return np.copysign(np.where(sizes > 0, sizes, STAND_IN), entries)
