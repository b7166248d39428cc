"""Reduce a program to the pairs of its KKT system, so that it can join other conditions."""

from pyomo_tsp.errors import ModelError, listing
from pyomo_tsp.modeling.optimality import partners
from pyomo_tsp.reading.conditions import Pair
from pyomo_tsp.reading.optimisers import Optimiser, Range
from pyomo_tsp.reading.terms import Affine, Scalar, Sum, Unknowns
from pyomo_tsp.runtime.clock import watched


def kkt_pairs(program: Optimiser, unknowns: Unknowns) -> list[Pair]:
    owner, _, rows, bounds, sense, slopes, integers, _ = program
    if integers:
        raise ModelError(
            f"{listing(unknowns.names[j] for j in sorted(integers))} must be continuous, since "
            f"{owner} is not chosen for the model's own Objective alone."
        )
    priced = {k: row.body.coefficients if row.low or row.high else {} for k, row in rows.items()}
    prices, pairs = partners(sense, priced, bounds), []
    for k, row in watched(rows.items()):
        price = Affine(prices[k])
        if row.low is row.high:
            side = row.body.minus(row.low) if row.low else price
            pairs.append(Pair(row.name, side, price, 0.0, k, owner))
        else:
            pairs.append(Pair(row.name, *_sides(row, price), k, owner))
    for j, ends in watched(bounds.items()):
        margin = Affine(slopes[j].coefficients | prices[j], slopes[j].rest)
        if ends.straddles_zero:
            for sign, room in ends.slacks():
                k = unknowns.add_variable(ends.name_of_end(sign))
                pairs.append(Pair(ends.name, room, Affine({k: 1.0}), None, k, owner))
                margin.coefficients[k] = -sign
            ends = ends._replace(low=None, high=None)
        pairs.append(Pair(ends.name, *_sides(ends, margin), j, owner, True))
    return pairs


def _sides(ends: Range, partner: Affine) -> tuple[Affine, Affine, Scalar]:
    """low <= body <= high ⊥ partner, from the nearer bound. With neither, that is partner = 0."""
    if not (slacks := ends.slacks()):
        return partner, ends.body, 0.0
    # A width that is the number zero would stand for an equation.
    width = (ends.high.minus(ends.low).rest or Sum({})) if ends.low and ends.high else None
    return slacks[0][1], partner.times(slacks[0][0]), width
