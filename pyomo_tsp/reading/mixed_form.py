"""Bring pairs to a sparse semidefinite LCP in which some coordinates are free, if they are one.

Each pair needs a variable that stands alone on one of its sides. That side becomes a coordinate,
and the other its function. A range gains a multiplier for its upper end. The variables that are
left are free, and the equations are theirs.
"""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_tsp.problem.stage import Pairs
from pyomo_tsp.problem.varying_class import prove_semidefinite
from pyomo_tsp.reading.coefficients import renumbered, transformed
from pyomo_tsp.reading.conditions import Conditions, Pair
from pyomo_tsp.reading.coordinates import Coordinates, typical_matrix
from pyomo_tsp.reading.monotonicity import match_equations, monotone_scaling
from pyomo_tsp.reading.standard_form import StandardForm
from pyomo_tsp.reading.substitution import Substitution
from pyomo_tsp.reading.terms import Affine, Unknowns, multiply, symbolic
from pyomo_tsp.runtime.clock import watched


def mixed_form(conditions: Conditions, used: list[int], unknowns: Unknowns) -> StandardForm | None:
    """None if the conditions are not monotone, or are spelled in a way that hides it."""
    pairs = conditions.pairs + conditions.equations
    if len(pairs) != len(used):
        return None
    system = Substitution(pairs)
    system.remove_slacks()
    if (found := _attempt(system, used, unknowns)) is not None:
        return found
    count, owned = len(system.definitions), owners_of(list(system.pairs.values()))
    if owned is not None:
        system.remove_definitions(set(used) - set(owned.values()))
    return _attempt(system, used, unknowns) if len(system.definitions) > count else None


def add_pair(found: Coordinates, pair: Pair, j: int, name: str) -> list[tuple[int, int]]:
    """The places at which the multiplier of its upper end adds one to P."""
    if pair.is_equality:
        k = found.add(name, pair.a, pair.owner, True, pair.stationarity)
        found.variables[j] = Affine({k: 1.0})
        return []
    in_a = pair.a.lone == j
    side, function = (pair.a, pair.b) if in_a else (pair.b, pair.a)
    k = found.add(name, function, pair.owner, False, pair.stationarity)
    share = 1 / side.coefficients[j]
    found.variables[j] = Affine({k: share}, side.rest and multiply(-share, side.rest))
    if pair.width is None:
        return []
    room = Affine({}, pair.width).minus(pair.a)
    top = found.add(f"{name} ({'upper bound' if in_a else 'negated'})", room, pair.owner, False)
    if in_a:
        return [(k, top)]
    found.variables[j].coefficients[top] = -share
    return []


def _attempt(system: Substitution, used: list[int], unknowns: Unknowns) -> StandardForm | None:
    pairs, names, factors = list(system.pairs.values()), unknowns.names, unknowns.factors
    if not pairs or (owned := owners_of(pairs)) is None:
        return None
    coordinates, loose, tops = Coordinates(), [], []
    spare = sorted(set(used) - set(owned.values()) - {j for j, _ in system.definitions})
    # Equations take the variables that they hint at, and the rest in order, until more is known.
    hinted = {k: j for k, pair in enumerate(pairs) if k not in owned for j in pair.b.coefficients}
    if sorted(hinted.values()) != spare:
        hinted = dict(zip((k for k in range(len(pairs)) if k not in owned), spare))
    for k, j in watched(sorted((owned | hinted).items(), key=lambda item: item[1])):
        if k in hinted:
            loose.append(len(coordinates.names))
        tops += add_pair(coordinates, pairs[k], j, names[j])

    m, free = len(coordinates.names), np.array(coordinates.free)
    base, terms, q, y, v = coordinates.linear(unknowns)
    base += sparse.csr_array((np.ones(len(tops)), np.array(tops, int).reshape(-1, 2).T), (m, m))
    M = typical_matrix(base, terms, unknowns)
    order, found = np.arange(m), monotone_scaling(M, free)
    if found is None and len(loose) > 1:
        order = match_equations(M, np.isin(np.arange(m), loose))
        found = monotone_scaling(M[order], free)
    if found is None:
        return None

    proof, which = None, np.zeros(0, int)
    if len(terms.rows):
        rows = sparse.csr_array((found[1], (np.arange(m), order)), (m, m))
        terms, which = renumbered(transformed(terms, rows, sparse.eye_array(m)))
        if not (proof := prove_semidefinite(rows @ base, terms, factors.ranges(which))):
            return None
    for j, value in reversed(system.definitions):
        v[j] = sum(
            (symbolic(c) * v[i] for i, c in value.coefficients.items()), symbolic(value.rest)
        )
    stage = Pairs(matrix=found[0], variation=proof and proof.variation, **coordinates.labels())
    q = ca.densify(q[order.tolist(), 0] * found[1])
    return StandardForm(stage, q, y, v[used, 0], False, proof, which)


def owners_of(pairs: list[Pair]) -> dict[int, int] | None:
    """The variable of each pair, but for the equations that came without one."""
    owned = {k: pair.variable for k, pair in enumerate(pairs) if pair.variable is not None}
    waiting = [k for k, pair in enumerate(pairs) if k not in owned and not pair.is_equality]
    if not waiting:
        return owned
    taken = set(owned.values())
    hinted = {j for pair in pairs if pair.is_equality for j in pair.b.coefficients}
    costs: dict[tuple[int, int], float] = {}
    for row, k in enumerate(waiting):
        for rank, side in enumerate((pairs[k].a, pairs[k].b)):
            if (j := side.lone) is not None and j not in taken:
                # A plain sign is the likeliest to be the variable's own.
                oddness = 2 if side.rest.__class__ is not float else side.rest != 0
                costs.setdefault((row, j), 1 + oddness + 4 * (j in hinted) + rank / 10)
    if len({j for _, j in costs}) < len(waiting) or len({row for row, _ in costs}) < len(waiting):
        return None
    try:
        graph = sparse.csr_matrix((list(costs.values()), tuple(np.array(list(costs)).T)))
        return owned | dict(zip(waiting, min_weight_full_bipartite_matching(graph)[1].tolist()))
    except ValueError:
        return None
