"""Changes to a program that must not change its answer.

Each alters a program in place, given a generator and the truth about the program as drawn. It
raises `Inapplicable` if the program offers nothing to change.
"""

from dataclasses import replace
from math import inf

import numpy as np

from . import reference
from .program import MATRIX, PLAN, RECOURSE, STANDARD, Row, Var, dual, scale, value

METHODS = ("direct", "reduced", "search", "extensive", "global")
LOOSE = (1e4, 999_999, 1e9, 1e14, 1e20, 1e30)
UNITS = (1e-4, 1e-3, 0.01, 0.3, 7, 100, 1e3, 1e4)
COST_UNITS = (1e-8, 1e-6, 1e-4, 0.01, 100, 1e4, 1e6, 1e8)
DEAR = (1e6, 1e8, 1e10)
PIECES = (1e-6, 1e-8, 1e-10)
SIDES = {"lower": -1, "upper": 1}


class Inapplicable(Exception):
    pass


def require(condition):
    if not condition:
        raise Inapplicable


def pick(rng, choices):
    require(len(choices))
    return list(choices)[rng.integers(len(choices))]


def some(rng, choices):
    return [each for each in choices if rng.random() < 0.7] or [pick(rng, choices)]


def shuffled(rng, mapping):
    items = list(mapping.items())
    return dict(items[i] for i in rng.permutation(len(items)))


def bound_to_row(program, name, side):
    var = program.vars[name]
    if abs(bound := getattr(var, side)) < inf:
        body, limit = {(name,): program.spread(1)}, {side: program.spread(bound)}
        program.rows[f"{name}_{side}"] = Row(var.owner, body, **limit)
        setattr(var, side, SIDES[side] * inf)


def loosen(program, name, side, bound):
    setattr(program.vars[name], side, SIDES[side] * bound)


def open_sides(program, *owners):
    owned = program.owned_by(*owners)
    return [(n, side) for n in owned for side in SIDES if abs(getattr(owned[n], side)) == inf]


def loose_plan_bounds(program, rng, truth):
    """A true limit stays as a row, unless it is slack at the optimum of a convex program."""
    bound, solved = pick(rng, LOOSE), truth.status == "optimal"
    is_convex = solved and program.convex and not program.has_integers
    for name, side in some(rng, [(n, side) for n in program.owned_by(PLAN) for side in SIDES]):
        limit = getattr(program.vars[name], side)
        if abs(limit) == inf and truth.status == "unbounded":
            continue
        if not (is_convex and abs(limit - truth.plan[name]) > 0.1):
            bound_to_row(program, name, side)
        loosen(program, name, side, bound)


def loose_second_bounds(program, rng, truth):
    """The true limits stay as rows."""
    bound, owned = pick(rng, LOOSE), program.owned_by(RECOURSE, *program.followers)
    closed = [(n, side) for n in owned for side in SIDES if abs(getattr(owned[n], side)) < inf]
    for name, side in some(rng, closed):
        bound_to_row(program, name, side)
        loosen(program, name, side, bound)


def new_second_bounds(program, rng, truth):
    sides = open_sides(program, RECOURSE, *program.followers)
    require(sides and truth.status != "unbounded")
    require(program.is_classical or reference.followers_stay_near(program))
    bound = pick(rng, LOOSE)
    for name, side in some(rng, sides):
        loosen(program, name, side, bound)


def var_units(program, rng, truth):
    for name in some(rng, [name for name, var in program.vars.items() if not var.integer]):
        var, unit = program.vars[name], pick(rng, UNITS)
        program.substitute(name, {name: unit})
        var.lower, var.upper, var.unit = var.lower / unit, var.upper / unit, var.unit * unit
        if var.owner == MATRIX:  # its shortfall takes the inverse unit, so that y·q stays
            scale(program.shortfall[name], unit)
            for pair in program.matrix:
                program.matrix[pair] *= unit ** pair.count(name)


def row_units(program, rng, truth):
    for name in some(rng, program.rows):
        row, factor = program.rows[name], pick(rng, UNITS)
        scale(row.body, factor)
        row.lower = None if row.lower is None else factor * row.lower
        row.upper = None if row.upper is None else factor * row.upper
        program.substitute(dual(name), {dual(name): factor})


def scale_cost(program, owner, factor):
    """A negative factor also turns the sense."""
    scale(program.costs[owner], factor)
    if factor < 0:
        program.maximisers ^= {owner}
    if owner == PLAN:
        program.factor *= factor
        return
    duals = [dual(name) for name, row in program.rows.items() if row.owner == owner]
    for symbol in [value(owner), *duals]:
        program.substitute(symbol, {symbol: 1 / factor})


def cost_units(program, rng, truth):
    scale_cost(program, PLAN, pick(rng, COST_UNITS))


def follower_cost_units(program, rng, truth):
    """One unit for all, which keeps a game monotone."""
    require(program.followers)
    factor = pick(rng, UNITS)
    for owner in program.followers:
        scale_cost(program, owner, factor)


def all_units(program, rng, truth):
    if not all(var.integer for var in program.vars.values()):
        var_units(program, rng, truth)
    if program.rows:
        row_units(program, rng, truth)
    if program.followers:
        follower_cost_units(program, rng, truth)
    scale_cost(program, PLAN, pick(rng, UNITS))


def add_constant(program, constant):
    program.add(program.costs[PLAN], constant)
    program.shift += constant


def constant(program, rng, truth):
    add_constant(program, pick(rng, (100, -1e3, 1e4, -1e6, 1e6)))


def zero_optimum(program, rng, truth):
    require(truth.status == "optimal")
    rounded = round(truth.cost, 4)  # takes SCIP's noise off a round optimum
    add_constant(program, -(rounded if abs(rounded - truth.cost) < 2e-6 else truth.cost))


def dear_twin(program, rng, truth):
    """A Var that does what another does without limit, but costs its owner more."""
    owned = program.owned_by(RECOURSE, *program.followers)
    name = pick(rng, [name for name, var in owned.items() if not var.integer])
    owner, price = program.vars[name].owner, pick(rng, DEAR)
    bound_to_row(program, name, "upper")
    program.vars["dear"] = Var(owner, 0)
    program.substitute(name, {name: 1, "dear": 1})
    if owner != RECOURSE:
        program.add(program.costs[owner], pick(rng, (5, price)), "dear")
    if program.kind != "planner":  # who pays it already
        program.add(program.costs[PLAN], price, "dear")


def dear_slack(program, rng, truth):
    """A penalty on breaking a row, which is exact where every scenario's cost counts."""
    require(program.is_classical and truth.status == "optimal")
    require(program.cvar is None or program.cvar[1] < 1)
    row = pick(rng, [row for row in program.rows.values() if row.owner == RECOURSE])
    program.vars["dear"] = Var(RECOURSE, 0)
    program.add(row.body, -1 if row.lower is None else 1, "dear")
    program.add(program.costs[PLAN], pick(rng, DEAR), "dear")


def large_count(program, rng, truth):
    """A need of its own, which a very large number of very small pieces meets at a cost of 2."""
    require(program.is_classical)
    piece = pick(rng, PIECES)
    program.vars |= {"pieces": Var(PLAN, 0, integer=True), "bought": Var(RECOURSE, 0)}
    body = {("pieces",): program.spread(piece), ("bought",): program.spread(1)}
    program.rows["need"] = Row(RECOURSE, body, program.spread(2))
    program.add(program.costs[PLAN], piece, "pieces")
    program.add(program.costs[PLAN], 2, "bought")
    program.shift += 2


def named_sum(program, rng, truth):
    """A Var that only names the sum of two others, and stands in for the first everywhere."""
    first = pick(rng, program.owned_by(RECOURSE, *program.followers))
    owner = program.vars[first].owner
    second = pick(rng, [name for name in program.owned_by(owner) if name != first])
    program.vars["named"] = Var(owner)
    program.substitute(first, {"named": 1, second: -1})
    body = {(name,): program.spread(c) for name, c in ((first, 1), (second, 1), ("named", -1))}
    program.rows["naming"] = Row(owner, body, program.spread(0), program.spread(0))


def repeated_row(program, rng, truth):
    """The copies share the dual between them."""
    name = pick(rng, program.rows)
    row = program.rows[name]
    program.rows["again"] = replace(row, body=dict(row.body))
    program.substitute(dual(name), {dual(name): 1, dual("again"): 1})


def loose_standard(program, rng, truth):
    """A constraint on a measure that does not bind."""
    require(truth.status == "optimal")
    body = {(name,): program.spread(pick(rng, (1, -1))) for name in some(rng, program.vars)}
    upper = program.spread(pick(rng, (2, 100)) * len(body) * (truth.reach + 1))
    alpha, chance = pick(rng, ((0, None), (0.6, None), (0, 0.7)))
    program.rows["loose"] = Row(STANDARD, body, None, upper, alpha, chance)


def copy_scenario(program, rng, share):
    count = len(program.probability)
    source = rng.integers(count)
    program.take_scenarios([*range(count), source])
    program.probability[[source, -1]] *= 1 - share, share


def split_scenario(program, rng, truth):
    copy_scenario(program, rng, pick(rng, (0.5, 0.25, 1e-3)))


def weightless_scenario(program, rng, truth):
    """It is compensated whenever its original is, but may have a cost with no least value."""
    copy_scenario(program, rng, 0)
    factor = pick(rng, (1, -1, 1e3))
    for monomial, coefficient in program.costs[PLAN].items():
        if len(monomial) == 1 and monomial[0] in program.vars:
            coefficient[-1] *= factor


def order(program, rng, truth):
    program.vars, program.rows = shuffled(rng, program.vars), shuffled(rng, program.rows)
    program.costs = {owner: shuffled(rng, c) for owner, c in shuffled(rng, program.costs).items()}
    program.take_scenarios(rng.permutation(len(program.probability)))


def start(program, rng, truth):
    for var in program.owned_by(PLAN).values():
        upper = min(var.upper, pick(rng, (10, 1e3, 1e6)))
        point = pick(rng, (var.lower, upper, rng.uniform(var.lower, upper)))
        var.start = float(np.round(point) if var.integer else point)


def maximise(program, rng, truth):
    for owner in some(rng, program.costs):
        scale_cost(program, owner, -1)


def by_method(method):
    def change(program, rng, truth):
        program.method = method

    return change


def by_method_in_other_units(method):
    def change(program, rng, truth):
        pick(rng, (cost_units, all_units, loose_plan_bounds))(program, rng, truth)
        program.method = method

    return change


REWRITINGS = (
    loose_plan_bounds,
    loose_second_bounds,
    new_second_bounds,
    var_units,
    row_units,
    cost_units,
    follower_cost_units,
    all_units,
    constant,
    zero_optimum,
    dear_twin,
    dear_slack,
    repeated_row,
    loose_standard,
    large_count,
    named_sum,
    split_scenario,
    weightless_scenario,
    order,
    start,
    maximise,
)
CHANGES = {
    **{change.__name__: change for change in REWRITINGS},
    **{method: by_method(method) for method in METHODS},
    **{f"{method}_rescaled": by_method_in_other_units(method) for method in METHODS},
}
