"""Name the expression and the scenario behind a value that is not finite."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_tsp.errors import DomainError, listing
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import symbols_used
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.problem.termination import SCENARIO
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk, Source

# A factor of P may miss its limits by this share of itself.
ROUNDING = 1e-12


class Undefined(DomainError):
    """Raised where only the scenario's row is known. `naming_scenarios` supplies its label."""

    def __init__(self, text: str, row: int) -> None:
        super().__init__(text, row)

    def __str__(self) -> str:
        return self.labelled(str(self.args[1]))

    def labelled(self, label: str) -> str:
        return str(self.args[0]).replace(SCENARIO, label)


@contextmanager
def naming_scenarios(source: Source) -> Iterator[None]:
    try:
        yield
    except Undefined as error:
        raise DomainError(error.labelled(source.label(error.args[1]))) from None


def require_finite(problem: Problem, values: Array, x: Array, y: Array, chunk: Chunk) -> None:
    if not np.isfinite(values).all():
        s = int(np.isfinite(values).all(axis=1).argmin())
        plan = x[s] if x.ndim == 2 else x
        raise _undefined(problem, plan, y[s].copy(), chunk.values[s], int(chunk.rows[s]))


def _undefined(problem: Problem, x: Array, y: Array, omega: Array, row: int) -> Undefined:
    arguments, values = Tape(problem.symbols, [problem.guard_arguments, problem.guard_values])(
        x, y, omega
    )
    # Guards are listed innermost first, so the first that fails is the cause.
    no_value = ~np.isfinite(values[0])
    failing = np.flatnonzero(no_value if no_value.any() else np.isin(arguments[0], (0, 1, -1)))
    if not len(failing):
        text = f"{problem.objective_name} or its derivative overflows in scenario {SCENARIO}."
        return Undefined(text + " Bound the variables, or change the units.", row)
    k = int(failing[0])
    text, owner = problem.guard_names[k]
    names = (problem.first.names, problem.stage.names, problem.layout.columns)
    involved = [
        f"{name} = {value:.6g}"
        for symbols, labels, point in zip(problem.symbols, names, (x, y, omega))
        for name, value, used in zip(
            labels, point, symbols_used(problem.guard_arguments[k], symbols)
        )
        if used
    ]
    return Undefined(
        f"{text} in {owner} has no finite {'value' if no_value.any() else 'derivative'} in "
        f"scenario {SCENARIO}: its argument is {arguments[0, k]:.6g}"
        f"{f' at {listing(involved)}' if involved else ''}.\nBound the variables, start them "
        f"elsewhere or change the distribution, so that the argument stays in its domain.",
        row,
    )


def require_within(problem: Problem, theta: Array, rows: Array) -> None:
    """The class of a P that varies was proved for factors within limits."""
    assert problem.stage.variation
    (low, high), terms = problem.stage.variation.limits, problem.stage.variation.terms
    slack = ROUNDING * np.abs(theta)
    if (outside := (theta < low - slack) | (theta > high + slack)).any():
        s, k = np.argwhere(outside)[0]
        names = listing({problem.stage.names[j] for j in terms.columns[terms.factors == k]}, 3)
        raise Undefined(
            f"In scenario {SCENARIO}, a coefficient of {names} lies outside the range for which P "
            f"was proved {problem.stage.variation.kind}. Keep the plan within its bounds, and "
            f"bound the distribution or pass the scenarios as a table.",
            int(rows[s]),
        )
