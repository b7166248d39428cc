"""Scenario tables for a model: draw one, or read one from a file."""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import expr, is_fixed, value

from pyomo_tsp.modeling.limits import bounded
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.runtime.atomic_write import PathLike
from pyomo_tsp.runtime.options import whole_number
from pyomo_tsp.scenarios.files.formats import read_table
from pyomo_tsp.scenarios.files.tables import to_frame
from pyomo_tsp.scenarios.layout import Layout
from pyomo_tsp.scenarios.resolve import resolve


def sample(model: Any, n: int, seed: int = 0, sampler: str = "mc") -> pd.DataFrame:
    """Draw n scenarios, one a row: the very ones that ``solve(scenarios=n, seed=seed)`` uses.

    `sampler` is "mc" (independent draws), "lhs" (a Latin hypercube) or "sobol" (scrambled).
    """
    layout = Stages(model).layout
    source = resolve(whole_number("n", n), layout, 1, seed, sampler)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return to_frame(source.subsample(source.count), layout)


def read_scenarios(
    path: PathLike,
    model: Any,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, wide or long, into a table with canonical columns.

    `decimal` ("." or ","), `encoding` and `sheet` are needed only where the file leaves them in
    doubt. What was ignored or rescaled is reported as a warning.
    """
    layout = table_layout(Stages(model))
    table = read_table(path, layout, decimal, encoding, sheet)
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    return to_frame(table, layout)


def table_layout(stages: Stages) -> Layout:
    """The program's layout, which can now tell where a table may say "no limit"."""
    stages.layout.find_open_ends = cache(partial(_open_ends, stages))
    return stages.layout


def _open_ends(stages: Stages) -> list[int]:
    """For each random entry: 1 if every use of it loosens a limit as it grows, -1 as it falls."""
    signs: dict[int, set[int]] = {id(each): set() for each in stages.random_entries()}

    def sign_of(factor: Any) -> int:
        leaves = expr.identify_mutable_parameters(factor)
        known = is_fixed(factor) and not any(id(each) in signs for each in leaves)
        return int(np.sign(value(factor, exception=False) or 0)) if known else 0

    waiting, seen = list(_uses(stages)), {}
    while waiting:
        node, sign = waiting.pop()
        if id(node) in signs:
            signs[id(node)].add(sign)
        elif hasattr(node, "args") and (id(node), sign) not in seen:
            seen[id(node), sign] = node
            if isinstance(node, expr.SumExpression) or node.is_named_expression_type():
                slopes = [1] * node.nargs()
            elif isinstance(node, expr.NegationExpression):
                slopes = [-1]
            elif sign and isinstance(node, expr.ProductExpression):
                slopes = [sign_of(node.args[1]), sign_of(node.args[0])]
            elif sign and isinstance(node, expr.DivisionExpression):
                slopes = [sign_of(node.args[1]), 0]
            else:
                slopes = [0] * node.nargs()
            waiting += ((arg, sign * slope) for arg, slope in zip(node.args, slopes))
    return [min(each) if len(each) == 1 else 0 for each in signs.values()]


def _uses(stages: Stages) -> Iterator[tuple[Any, int]]:
    """Every expression, with 1 if a limit loosens as it grows, -1 as it falls, and otherwise 0."""
    costs = stages.objectives + [each for f in stages.followers for each in f.objectives]
    yield from ((each.expr, 0) for each in costs + stages.first_constraints)
    yield from ((end, 0) for var in stages.first_vars for end in (var.lower, var.upper))
    for each in stages.conditions:
        yield from ((side, 0) for side in getattr(each, "_args", None) or ())
    for var in stages.second_vars:
        yield from ((var.lower, -1), (var.upper, 1))
    for each in stages.second_constraints + [c for f in stages.followers for c in f.constraints]:
        lower, body, upper = bounded(each)
        slack = 0 if each.equality else 1
        if lower is not None:
            yield from ((lower, -slack), (body, slack))
        if upper is not None:
            yield from ((upper, slack), (body, -slack))
