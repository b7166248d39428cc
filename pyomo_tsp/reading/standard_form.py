"""Bring pairs of any shape to a dense LCP,  0 <= y ⊥ P y - q >= 0.

One side of each pair becomes a coordinate: the change from the analyst's variables v to these
coordinates is affine and invertible. The other side is that coordinate's function. Then

- a coordinate in a range gains a multiplier for its upper bound;
- free coordinates are eliminated where their equations determine them;
- other free coordinates are split into a positive and a negative part.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_tsp.errors import LimitError, ModelError, listing
from pyomo_tsp.lcp import classify
from pyomo_tsp.problem.stage import Curves, Pairs, Programs
from pyomo_tsp.problem.symbols import stack, times, varying_supply
from pyomo_tsp.problem.varying_class import Proof, prove_otherwise, prove_semidefinite
from pyomo_tsp.reading.coefficients import is_fixed, renumbered, split, transformed
from pyomo_tsp.reading.conditions import Conditions, Pair, Requirement, advice_on_constraints
from pyomo_tsp.reading.monotonicity import row_factors
from pyomo_tsp.reading.terms import Affine, Unknowns, column, symbolic
from pyomo_tsp.runtime.arrays import Array

# A dense matrix of this order takes 72 MB. About a dozen are held at once, and some are inverted.
MOST_DENSE = 3000


@dataclass
class StandardForm:
    stage: Pairs | Programs | Curves
    q: ca.SX
    y: ca.SX
    # The analyst's variables, in terms of x, y and ω.
    v: ca.SX
    # Whether v is unique although y, with its extra parts and multipliers, may not be.
    determined: bool
    # If P is only typical: what is proved of it, and which of all the factors it has.
    proof: Proof | None = None
    factors: Array = field(default_factory=lambda: np.zeros(0, int))
    # Those of the Problem, if the stage is nonlinear.
    curves: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    start: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    aims: ca.SX = field(default_factory=lambda: ca.SX(0, 1))


@dataclass
class _Coordinate:
    name: str
    value: Affine
    function: Affine
    # None: nonnegative. "box": the value lies in a range. "free": the function does.
    kind: str | None = None
    width: Any = None

    @property
    def is_equation(self) -> bool:
        return self.kind == "free" and self.width.__class__ is float and self.width == 0


def standardise(conditions: Conditions, used: list[int], unknowns: Unknowns) -> StandardForm:
    """Plain equations that define no variable are moved to `conditions.requirements`."""
    names = [unknowns.names[j] for j in used]
    place = {j: k for k, j in enumerate(used)}

    def rows_of(expressions: list[Affine]) -> Array:
        if expressions and len(used) > MOST_DENSE:
            raise LimitError(
                f"The second stage has {len(used):,} variables and multipliers, and is not found "
                f"to be monotone, so its matrix must be dense. The limit for that is "
                f"{MOST_DENSE:,}. Any size works for one LP or convex QP, for independent "
                f"Followers, and for pairs with a positive semidefinite P."
            )
        rows = np.zeros((len(expressions), len(used)))
        for row, each in zip(rows, expressions):
            row[[place[j] for j in each.coefficients]] = list(each.coefficients.values())
        return rows

    pairs = conditions.pairs + _defining_equations(conditions, rows_of, unknowns)
    try:
        coordinates = _choose_coordinates(pairs, used, names, rows_of)
    except ModelError as error:
        raise type(error)(f"{error}{advice_on_constraints(conditions)}") from None
    to_v = _inverse(rows_of([c.value for c in coordinates]))
    offsets = column([c.value.rest for c in coordinates])
    M = _product(rows_of([c.function for c in coordinates]), to_v)
    r = column([c.function.rest for c in coordinates]) - times(M, offsets)
    v0, factors = -times(to_v, offsets), unknowns.factors
    functions = [
        {place[j]: c for j, c in each.function.coefficients.items()} for each in coordinates
    ]
    base, terms = split(functions, len(used))
    if len(terms.rows):
        r = column([c.function.rest for c in coordinates]) + times(base, v0)
        r += varying_supply(terms, stack(factors.expressions), v0)

    # From here the functions are M t + r, and v = to_v t + v0.
    free = np.array([c.is_equation for c in coordinates])
    signs = row_factors(sparse.csr_array(M), free)[0] if free.any() else np.ones(len(M))
    M, r = M * signs[:, None], times(np.diag(signs), r)
    if len(terms.rows):
        fixed = signs[:, None] * _product(base.toarray(), to_v)
        terms, which = renumbered(transformed(terms, np.diag(signs), to_v))
        form, parts = _with_extra_rows(coordinates, fixed, r, to_v, v0), _parts(coordinates)
        matrix = (
            sparse.csr_array(form.stage.matrix),
            transformed(terms, parts.T, parts),
            factors.ranges(which),
        )
        proof = prove_semidefinite(*matrix) or prove_otherwise(*matrix)
        P = proof.variation.matrix(np.array(factors.typical)[which]).toarray()
        stage = replace(form.stage, matrix=P, variation=proof.variation)
        return replace(form, stage=stage, determined=False, proof=proof, factors=which)
    solvable = free.any() and _rank(M[np.ix_(free, free)]) == free.sum()
    if solvable and free.all():
        M, r = np.eye(len(M)), times(_inverse(M), r)
    elif solvable:
        inverse = _inverse(M[np.ix_(free, free)])
        follows = np.eye(len(M))[:, ~free]
        follows[free] = -_product(inverse, M[np.ix_(free, ~free)])
        shift = -times(np.eye(len(M))[:, free] @ inverse @ np.eye(len(M))[free], r)
        v0, r = v0 + times(to_v, shift), (r + times(M, shift))[np.flatnonzero(~free).tolist()]
        to_v, M = _product(to_v, follows), _product(M[~free], follows)
        coordinates = [c for c in coordinates if not c.is_equation]
    return _with_extra_rows(coordinates, M, r, to_v, v0)


def plain_pairs(P: Array, names: list[str]) -> Pairs:
    none = np.zeros(len(P), bool)
    return Pairs(matrix=P, names=names, free=none, owners=[""] * len(P), primal=none)


def _parts(coordinates: list[_Coordinate]) -> Array:
    """The coordinates in terms of y, which has one more entry for each that is not plain."""
    extra = [k for k, c in enumerate(coordinates) if c.kind]
    parts = np.eye(len(coordinates), len(coordinates) + len(extra))
    for row, k in enumerate(extra, len(coordinates)):
        parts[k, row] = -(coordinates[k].kind == "free")
    return parts


def _with_extra_rows(
    coordinates: list[_Coordinate], M: Array, r: ca.SX, to_v: Array, v0: ca.SX
) -> StandardForm:
    size, parts = len(M), _parts(coordinates)
    extra = [k for k, c in enumerate(coordinates) if c.kind]
    P, q = parts.T @ M @ parts, ca.densify(-times(parts.T, r))
    names = [c.name for c in coordinates]
    for row, k in enumerate(extra, size):
        q[row] -= symbolic(coordinates[k].width)
        if coordinates[k].kind == "box":
            P[k, row], P[row, k] = 1.0, -1.0
        names.append(f"{names[k]} ({'upper bound' if coordinates[k].kind == 'box' else 'negated'})")
    y = ca.SX.sym("y", len(P))
    v = ca.densify(times(to_v @ parts, y) + v0)
    return StandardForm(plain_pairs(P + 0.0, names), q, y, v, bool(extra) and classify(M).unique)


def _defining_equations(conditions: Conditions, rows_of: Any, unknowns: Unknowns) -> list[Pair]:
    """As many plain equations as there are variables without a pair."""
    if not conditions.equations:
        return []
    rows = rows_of([each.a for each in conditions.equations])
    wanted = rows.shape[1] - len(conditions.pairs)
    paired = rows_of([s for p in conditions.pairs for s in (p.a, p.b) if len(s.coefficients) == 1])
    unpaired = ~paired.any(axis=0)
    chosen: list[int] = []
    for k in sorted(range(len(rows)), key=lambda k: not rows[k, unpaired].any()):
        if len(chosen) < wanted and _rank(rows[[*chosen, k]]) > len(chosen):
            chosen.append(k)
        else:
            equation = conditions.equations[k]
            slack = unknowns.expression(equation.a)
            conditions.requirements.append(Requirement(equation.name, slack, equality=True))
    return [conditions.equations[k] for k in chosen]


def _choose_coordinates(
    pairs: list[Pair], used: list[int], names: list[str], rows_of: Any
) -> list[_Coordinate]:
    """Match each pair with a variable of its own, preferring one that stands alone on a side."""
    place = {j: k for k, j in enumerate(used)}
    costs: dict[tuple[int, int], float] = {}
    for i, pair in enumerate(pairs):
        for rank, side in enumerate(
            (pair.b, pair.a) if pair.width is not None else (pair.a, pair.b)
        ):
            for j, c in side.coefficients.items():
                if j in place:
                    alone = side.lone is not None and not (pair.is_equality and rank)
                    plain = side.rest.__class__ is float
                    cost = (1 if plain else 3) + 0.5 * (abs(c) != 1) + 0.1 * rank if alone else 100
                    costs[i, place[j]] = min(cost, costs.get((i, place[j]), np.inf))
    places = np.array(list(costs), int).reshape(-1, 2).T
    graph = sparse.csr_matrix((list(costs.values()), tuple(places)), (len(pairs), len(used)))
    _require_square(graph, pairs, names)
    _, partners = min_weight_full_bipartite_matching(graph)

    def options(pair: Pair, k: int) -> list[_Coordinate]:
        own = Affine({used[k]: 1.0}, 0.0)
        if pair.is_equality:
            return [_Coordinate(names[k], own, pair.a, "free", 0.0)]
        ranged = pair.width is not None
        ways = [
            _Coordinate(pair.name, pair.a, pair.b, "box" if ranged else None, pair.width),
            _Coordinate(pair.name, pair.b, pair.a, "free" if ranged else None, pair.width),
        ]
        ways = [way for way in ways if all(map(is_fixed, way.value.coefficients.values()))]
        if not ways:
            raise ModelError(
                f"Both sides of {pair.name} have a coefficient that varies. Let a further "
                f"variable, defined by an equation, stand for one side."
            )
        for way in ways:
            if way.value.coefficients.keys() == own.coefficients.keys():
                way.name = names[k]
        return sorted(
            ways,
            key=lambda way: (
                used[k] not in way.value.coefficients,
                len(way.value.coefficients),
                way.value.rest.__class__ is not float,
                abs(way.value.coefficients.get(used[k], 0)) != 1,
            ),
        )

    ways = [options(pair, k) for pair, k in zip(pairs, partners)]
    chosen = [each[0] for each in ways]
    rank = _rank(rows_of([c.value for c in chosen]))
    for i, each in enumerate(ways):
        other = [*chosen[:i], each[-1], *chosen[i + 1 :]]
        if rank < len(used) and (raised := _rank(rows_of([c.value for c in other]))) > rank:
            chosen, rank = other, raised
    if rank < len(used):
        loose = np.abs(linalg.svd(rows_of([c.value for c in chosen]))[2][-1]) > 1e-8
        raise ModelError(
            f"The conditions do not determine {listing(np.array(names)[loose])}: these appear only "
            f"in a fixed combination. Pair each second-stage variable with a condition of its own."
        )
    return [chosen[i] for i in np.argsort(partners)]


def _require_square(graph: Any, pairs: list[Pair], names: list[str]) -> None:
    # Leaving a pair or a variable out costs more than any match, so the culprits are the odd ones.
    rows, columns = graph.shape
    padded = sparse.hstack([graph, 1e6 * sparse.eye(rows)]).tocsr()
    partners = min_weight_full_bipartite_matching(padded)[1] if rows else np.zeros(0, int)
    lonely = [pair.name for pair, k in zip(pairs, partners) if k >= columns]
    spare = [names[k] for k in np.setdiff1d(np.arange(columns), partners)]
    if spare or lonely:
        faults = []
        if spare:
            faults.append(f"No condition is left for the second-stage variable {listing(spare)}.")
        if lonely:
            faults.append(f"No second-stage variable is left for {listing(lonely)}.")
        raise ModelError(
            f"Unmatched pairs. {' '.join(faults)}\nA Recourse needs one Complementarity for each "
            f"of its variables. Add the missing one, or fix or remove what is left over."
        )


def _rank(matrix: Array) -> int:
    if (np.count_nonzero(matrix, axis=1) <= 1).all():
        return int(matrix.any(axis=0).sum())
    for axis in (1, 0):
        peaks = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(peaks > 0, peaks, 1)
    return int(np.linalg.matrix_rank(matrix))


def _inverse(matrix: Array) -> Array:
    inverse = np.linalg.inv(matrix)
    return _product(_product(inverse, matrix), inverse)


def _product(a: Array, b: Array) -> Array:
    """a @ b, with exact zeros where terms cancel: they decide the class of P."""
    product = a @ b
    return np.where(np.abs(product) > 1e-13 * (np.abs(a) @ np.abs(b)), product, 0.0)
