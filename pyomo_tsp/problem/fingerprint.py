"""Tell exactly in what two readings of a model differ.

Equal digests mean equal numbers and equal instructions. A model that is merely equivalent gets
other digests, which costs time and never a wrong answer.
"""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from hashlib import sha256
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import rows_using, stack, weighted_terms
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.scenarios.source import Source

# A sum that shares its parts can have far more terms than instructions. Beyond this many times
# those, what is left of it counts as whole terms.
MOST_TERMS = 4
# The cost and the outputs are compared term by term, and the sums of a pass use none of the others.
_APART = (
    "cost", "outputs", "rows", "relaxed_cost", "measured", "recourse", "guard_arguments",
    "guard_values",
)  # fmt: skip


class Fingerprint(NamedTuple):
    """Each digest covers those before it."""

    # The second stage's matrices, and the scenarios.
    matrices: bytes
    # All that a pass depends on, but for `own`.
    passes: bytes
    # Everything, but for the plan to start from.
    whole: bytes
    # The terms of the cost and of each output that depend on the plan alone, and their gradients.
    own: Tape


def fingerprint(problem: Problem, source: Source) -> Fingerprint:
    """Of a problem without a measure."""
    symbols, x = problem.symbols, problem.symbols[0]
    sums = [_split(problem, each) for each in ca.vertsplit(stack([problem.cost, problem.outputs]))]
    own = ca.vertcat(*(each[0] for each in sums))
    matrices = digest(problem.stage, problem.layout.columns, source.chunks())
    names = [name for name in problem.function.name_out() if name not in _APART]
    shared = [getattr(problem, name) for name in names] + [each[1] for each in sums]
    passes = digest(
        matrices, problem.first.names, problem.form, problem.standards.steered,
        [each[2] for each in sums], _instructions(Tape(symbols, shared)),
    )  # fmt: skip
    rest = replace(problem, first=replace(problem.first, start=np.zeros(0)))
    named = [getattr(rest, f.name) for f in fields(rest) if f.name not in ("stage", "layout")]
    slopes = Tape([x], [ca.densify(own), ca.densify(ca.jacobian(own, x).T)])
    return Fingerprint(matrices, passes, digest(passes, named), slopes)


def digest(*parts: Any) -> bytes:
    found = sha256()
    for each in _encoded(parts):
        found.update(len(each).to_bytes(8) + each)
    return found.digest()


def _encoded(part: Any) -> Iterator[bytes]:
    if part is None or isinstance(part, str | bytes | int | float | np.generic | Enum | slice):
        yield repr(part).encode()
    elif isinstance(part, np.ndarray):
        yield from (f"{part.dtype}{part.shape}".encode(), part.tobytes())
    elif sparse.issparse(part):
        rows = sparse.csr_array(part)
        yield from _encoded((rows.shape, rows.indptr, rows.indices, rows.data))
    elif isinstance(part, ca.Function):
        inputs = part.sx_in()
        yield from _encoded(_instructions(Tape(inputs, part.call(inputs))))
    elif is_dataclass(part):
        yield from _encoded([type(part).__name__, *(getattr(part, f.name) for f in fields(part))])
    else:
        yield b"["
        for each in part.items() if isinstance(part, dict) else part:
            yield from _encoded(each)
        yield b"]"


def _instructions(tape: Tape) -> tuple[Any, ...]:
    return tape.sizes, tape.ends, tape.code, tape.constants


def _split(problem: Problem, total: ca.SX) -> tuple[ca.SX, ca.SX, Any]:
    """The sum of its terms in the plan alone; its other terms; and the factors of those."""
    _, y, omega = problem.symbols
    found = list(weighted_terms(total, MOST_TERMS * problem.function.n_instructions()))
    terms, factors = stack([term for _, term in found]), np.array([each for each, _ in found])
    shared = rows_using(terms, ca.vertcat(y, omega))
    own, others = (np.flatnonzero(each).tolist() for each in (~shared, shared))
    return ca.dot(ca.SX(factors[own]), terms[own, 0]), terms[others, 0], factors[others]
