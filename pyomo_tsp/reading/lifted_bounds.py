"""Switch a limit off in the scenarios whose table says inf for it.

A far number would not do: it would stop a ray, and a value beside it would lose every digit.
So such a limit gets a row of its own, which reads 0 <= 1 in those scenarios.
"""

import math
from functools import cache

import casadi as ca
import numpy as np

from pyomo_tsp.errors import ModelError
from pyomo_tsp.problem.symbols import symbols_used
from pyomo_tsp.reading.coefficients import JITTER, is_fixed
from pyomo_tsp.reading.optimisers import Optimiser, Range
from pyomo_tsp.reading.terms import Affine, atom, multiply, symbolic
from pyomo_tsp.reading.translate import Translator
from pyomo_tsp.scenarios.layout import LIFTED


def switch_limits(
    programs: list[Optimiser], lifted: dict[int, int], translator: Translator
) -> None:
    """`lifted` has the sign of the infinity in each column that holds one."""
    factors, rng = translator.factors, np.random.default_rng(0)

    def columns(*parts: Affine | None) -> tuple[int, ...]:
        rests = [symbolic(each.rest) for each in parts if each and each.rest.__class__ is not float]
        used = np.flatnonzero(symbols_used(ca.vertcat(*rests), translator.omega)) if rests else ()
        return tuple(int(k) for k in used if k in lifted)

    @cache
    def switch(entries: tuple[int, ...]) -> ca.SX:
        """1 unless an entry is lifted. Rounding can put a mean of such entries beyond LIFTED."""
        shares = (lifted[k] / LIFTED * translator.omega[k] for k in entries)
        return math.prod(ca.fmax(1 - share, 0) for share in shares)

    def new_factor(expression: ca.SX, typical: float) -> float:
        """`Factors` compares values at ordinary points, where all switches look alike."""
        factors.expressions.append(expression)
        factors.typical.append(typical * rng.uniform(*JITTER))
        return factors.combine(0.0, {len(factors.typical) - 1: 1.0})

    @cache
    def factor(entries: tuple[int, ...]) -> float:
        return new_factor(switch(entries), 1.0)

    def switched(row: Range) -> Range:
        on = switch(entries := columns(*row[1:]))
        off = Affine({}, atom(1 - on))

        def scaled(part: Affine) -> Affine:
            coefficients = {
                j: factor(entries) * c if is_fixed(c) else new_factor(on * symbolic(c), float(c))
                for j, c in part.coefficients.items()
            }
            return Affine(coefficients, multiply(atom(on), part.rest))

        low, high = row.low and scaled(row.low).minus(off), row.high and scaled(row.high).plus(off)
        return Range(row.name, low, scaled(row.body), high)

    def rest_of(ends: Range, program: Optimiser) -> Range:
        rows = []
        if columns(ends.low):
            rows.append(Range(ends.name_of_end(1), ends.low, ends.body, None))
            ends = ends._replace(low=None)
        if columns(ends.high):
            rows.append(Range(ends.name_of_end(-1), None, ends.body, ends.high))
            ends = ends._replace(high=None)
        for row in rows:
            program.rows[translator.add_variable(f"dual({row.name})")] = switched(row)
        return ends

    for program in programs if lifted else ():
        for k, row in list(program.rows.items()):
            if not columns(*row[1:]):
                continue
            if not (row.low and row.high):
                program.rows[k] = switched(row)
            elif k < translator.v.numel():
                raise ModelError(
                    f"The model uses the dual of {row.name}, a range of which some scenario lifts "
                    f"an end. Split it into two Constraints."
                )
            else:
                program.rows[k] = rest_of(row, program)
        for j, ends in program.bounds.items():
            program.bounds[j] = rest_of(ends, program)
