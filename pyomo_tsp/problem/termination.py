"""Findings that end a solve early. The verdict checks each, and its message says why."""

from typing import Any

from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Source

# Stands in a message for the label of a scenario of which only the row is known.
SCENARIO = "\0scenario\0"


class Termination(Exception):
    def __init__(self, text: str, row: int | None = None) -> None:
        super().__init__(text, row)

    def message(self, source: Source) -> str:
        text, row = self.args
        return str(text if row is None else text.replace(SCENARIO, source.label(row)))


class Infeasible(Termination):
    """A certificate, or a sweep of all the plans, shows that none can be used."""


class BareInfeasible(Infeasible):
    """An outside solver has proved it, and names neither a scenario nor a row."""


class Unbounded(Termination):
    """A sign of it, seen at the plan `x`: in the scenario `row`, or else in the plan's growth."""

    def __init__(self, text: str, row: int | None, x: Array) -> None:
        super().__init__(text, row)
        self.row, self.x = row, x

    def __reduce__(self) -> tuple[Any, ...]:
        return Unbounded, (*self.args, self.x)

    @classmethod
    def along(cls, names: list[str], z: Array, reach: Array) -> "Unbounded":
        """Names the variable that has gone furthest, by `reach`."""
        j = int(reach.argmax())
        text = (
            f"The objective improves without end as {names[j]} moves past {z[j]:.3g}. "
            f"Is a bound or a constraint missing?"
        )
        return cls(text, None, z)
