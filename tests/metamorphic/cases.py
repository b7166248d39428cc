"""A seed and the name of a change stand for one model, and for what the package says of it."""

import traceback
import zlib
from dataclasses import dataclass, field
from math import nan

import numpy as np

import pyomo_tsp as tsp

from . import reference
from .changes import CHANGES, Inapplicable
from .drawing import draw
from .pyomo_model import build

UNCHANGED = "unchanged"


@dataclass
class Answer:
    """A Result, with its objective and bound in the units and sense of the program as drawn."""

    status: str
    message: str = ""
    objective: float = nan
    bound: float | None = None
    gap: float | None = None
    plan: dict = field(default_factory=dict)  # in the changed program's units
    warnings: tuple = ()


def case(seed, change=UNCHANGED):
    """The Pyomo model and the keywords for `tsp.solve`."""
    program = changed(seed, change, reference.solve(draw(seed)))
    if program is None:
        raise ValueError(f"{change} does not apply to seed {seed}")
    return build(program)


def changed(seed, change, truth):
    """The changed program, or None if the change does not apply."""
    program = draw(seed)
    if change != UNCHANGED:
        rng = np.random.default_rng([seed, zlib.crc32(change.encode())])
        try:
            CHANGES[change](program, rng, truth)
        except Inapplicable:
            return None
    return program


def ask(program):
    """The package's answer, or None if a method that was asked for by name refuses."""
    model, options = build(program)
    try:
        result = tsp.solve(model, **options)
    except Exception as error:
        if isinstance(error, tsp.ModelError) and program.method != "auto":
            return None
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Answer("crash", f"{type(error).__name__} in {place.name}: {error}")

    def as_drawn(cost):
        return None if cost is None else float(cost) / program.factor - program.shift

    return Answer(
        str(result.status),
        f"{result.method}: {result.message}",
        as_drawn(result.objective),
        as_drawn(result.bound),
        result.gap,
        {name.removeprefix("plan."): float(x) for name, x in result.x.items()},
        tuple(map(str, result.warnings)),
    )
