"""Findings that end a solve early. Each becomes a status, and its message says why."""

from pyomo_tsp.runtime.arrays import Array


class Termination(Exception):
    status = "failed"


class Infeasible(Termination):
    status = "infeasible"


class Unbounded(Termination):
    status = "unbounded"

    @classmethod
    def along(cls, names: list[str], z: Array, reach: Array) -> "Unbounded":
        """Names the variable that has gone furthest, by `reach`."""
        j = int(reach.argmax())
        return cls(
            f"The objective improves without end as {names[j]} moves past {z[j]:.3g}. "
            f"Is a bound or a constraint missing?"
        )
