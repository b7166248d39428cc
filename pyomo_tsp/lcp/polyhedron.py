"""Minimise a cost that is not linear over a polyhedron of solutions of few dimensions."""

from typing import Any

import numpy as np
from scipy import optimize

from pyomo_tsp.lcp.engine import Preference
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.tolerances import FLAT_SLOPE


def minimise_along(
    y: Array, units: Array, along: Array, facets: Array, room: Array, preference: Preference,
    row: Array,
) -> tuple[Array, bool]:  # fmt: skip
    """Locally, over y + units * (along u) with room + facets u >= 0. Whether there is a least."""
    check_alarm()
    moves = units[:, None] * along

    def at(u: Array) -> tuple[Array, Array]:
        point = (y + moves @ u)[None]
        return preference.values(row, point)[0], preference.slopes(row, point)[0] @ moves

    origin = np.zeros(along.shape[1])
    slopes = at(origin)[1]
    if not slopes.size or not np.isfinite(slopes).all():
        return y, True
    scales = np.abs(slopes).max(axis=1)
    raw = np.abs(preference.slopes(row, y[None])[0] * units).max(axis=1)
    # A face is found to a tolerance, so a smaller slope along it may be only that error.
    moving = scales > FLAT_SLOPE * raw
    if not moving.any():
        return y, True
    scales[~moving] = 1

    def constraint(kind: str, mask: Array) -> dict[str, Any]:
        mask = np.append(False, mask) & moving
        return {
            "type": kind,
            "fun": lambda u: (at(u)[0] / scales)[mask],
            "jac": lambda u: (at(u)[1] / scales[:, None])[mask],
        }

    inside = {
        "type": "ineq",
        "fun": lambda u: room.clip(0) + facets @ u,
        "jac": lambda u: facets,
    }
    equal = preference.equalities
    end = optimize.minimize(
        lambda u: tuple(part[0] / scales[0] * moving[0] for part in at(u)),
        origin, jac=True, method="SLSQP", options={"ftol": 1e-15},
        constraints=[inside, constraint("eq", equal), constraint("ineq", ~equal)],
    )  # fmt: skip
    if not largest(end.x) < 1e15:
        return y, False
    on_face = (room + facets @ end.x >= -1e-9 * (1 + largest(end.x))).all()
    return (y + moves @ end.x if on_face else y), True
