"""Keep programs that do not see each other as they are, each variable measured from a bound."""

import numpy as np
from scipy import sparse

from pyomo_tsp.lcp.sparse.structure import without_traces
from pyomo_tsp.lcp.variation import Terms
from pyomo_tsp.problem.stage import Programs, kkt_matrix
from pyomo_tsp.problem.varying_class import prove_semidefinite
from pyomo_tsp.reading.coefficients import renumbered
from pyomo_tsp.reading.coordinates import Coordinates, typical_matrix
from pyomo_tsp.reading.optimisers import Optimiser, Range
from pyomo_tsp.reading.standard_form import StandardForm
from pyomo_tsp.reading.terms import Affine, Unknowns, multiply
from pyomo_tsp.runtime.clock import watched


def stands_alone(program: Optimiser) -> bool:
    parts = [*program.slopes.values()]
    parts += (part for row in program.rows.values() for part in row[1:] if part)
    return all(part.coefficients.keys() <= program.bounds.keys() for part in parts)


def as_programs(
    programs: list[Optimiser], used: list[int], unknowns: Unknowns
) -> StandardForm | None:
    """None if they are not proved convex together, for all values of the coefficients that vary."""
    found, homes = Coordinates(), {j: each for each in programs for j in (*each.bounds, *each.rows)}
    for j in watched(used):
        if j in homes[j].bounds:
            _add_variable(found, j, homes[j].bounds[j], homes[j])
        else:
            _add_row(found, j, homes[j].rows[j], homes[j], unknowns.names[j])
    base, terms, q, y, v = found.linear(unknowns)
    if any(each.integers for each in programs):
        # HiGHS would drop them, and could then prove nothing.
        base = without_traces(sparse.csr_array(base))
    labels = found.labels()
    primal, typical = labels["primal"], typical_matrix(base, terms, unknowns)
    proof, which = None, np.zeros(0, int)
    if len(terms.rows):
        rows, columns, factors, weights = terms.take(~primal[terms.rows])
        both = Terms(*map(np.append, terms, (columns, rows, factors, -weights)))
        both, which = renumbered(both)
        fixed = kkt_matrix(base * ~primal[:, None], base * primal[:, None])
        if not (proof := prove_semidefinite(fixed, both, unknowns.factors.ranges(which))):
            return None
    places = [
        k for each in programs for j in each.integers for k in found.variables[j].coefficients
    ]
    integer = np.isin(np.arange(len(primal)), places) if places else None
    stage = Programs(
        rows=typical * ~primal[:, None], hessian=typical * primal[:, None],
        variation=proof and proof.variation, integer=integer, **labels,
    )  # fmt: skip
    return StandardForm(stage, q, y, v[used, 0], False, proof, which)


def add_program(found: Coordinates, program: Optimiser, unknowns: Unknowns) -> None:
    for j, ends in watched(program.bounds.items()):
        _add_variable(found, j, ends, program)
    for k, row in watched(program.rows.items()):
        _add_row(found, k, row, program, unknowns.names[k])


def _add_variable(found: Coordinates, j: int, ends: Range, program: Optimiser) -> None:
    slacks = ends.slacks()
    # Measured from a bound that varies, an integer would no longer be one.
    free = ends.straddles_zero or (
        j in program.integers and slacks[0][1].rest.__class__ is not float
    )
    sign, origin = (1.0, Affine({})) if free else slacks.pop(0)
    k = found.add(ends.name, program.slopes[j].times(sign), program.name, free, primal=True)
    found.variables[j] = Affine({k: sign}, multiply(-sign, origin.rest))
    for sign, slack in slacks:
        found.add(ends.name_of_end(sign), slack, program.name, False)


def _add_row(found: Coordinates, k: int, row: Range, program: Optimiser, name: str) -> None:
    if row.low and row.low is row.high:
        gap = row.body.minus(row.low).times(program.sense)
        found.variables[k] = Affine({found.add(name, gap, program.name, True): 1.0})
        return
    found.variables[k] = Affine({
        found.add(label, slack, program.name, False): program.sense * sign
        for label, (sign, slack) in zip((name, f"{name} (negated)"), row.slacks())
    })  # fmt: skip
