"""Choose among the complementary faces of an LCP for a cost that is not linear."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from pyomo_tsp.lcp.engine import UNBOUNDED, Preference, Solutions
from pyomo_tsp.runtime.arrays import Array, largest

Equilibrated = tuple[Array, Array, Array]


class Faces(NamedTuple):
    """A solution on each complementary face. `zeros` marks the (y, w) that a wide face fixes."""

    row: Array
    y: Array
    active: Array
    zeros: Array

    def replacing(self, rows: Array, new: "Faces") -> "Faces":
        """With other faces for some rows, which `new` counts from zero."""
        kept, new = ~np.isin(self.row, rows), new._replace(row=rows[new.row])
        merged = [np.concatenate([old[kept], part]) for old, part in zip(self, new)]
        order = np.argsort(merged[0], kind="stable")
        return Faces(*(part[order] for part in merged))


def best_of_faces(
    equilibrated: Equilibrated, q: Array, rows: Array, faces: Faces, status: Array,
    preference: Preference,
) -> Solutions:  # fmt: skip
    """`rows` says which of the preference's scenarios each row of q is."""
    for k in np.flatnonzero(faces.zeros.any(axis=1)):
        s = faces.row[k]
        faces.y[k], bounded = _on_face(
            equilibrated, q[s], rows[[s]], faces.y[k], faces.zeros[k], preference
        )
        status[s] = status[s] if bounded else UNBOUNDED
    costs = preference.values(rows[faces.row], faces.y)[:, 0]
    broken = preference.violations(rows[faces.row], faces.y).any(axis=1)
    order = np.lexsort((costs, broken, faces.row))
    best = order[np.unique(faces.row[order], return_index=True)[1]]
    found = Solutions(np.zeros_like(q), np.zeros(q.shape, bool), status)
    found.y[faces.row[best]], found.active[faces.row[best]] = faces.y[best], faces.active[best]
    return found


def _on_face(
    equilibrated: Equilibrated, q: Array, row: Array, y: Array, zeros: Array, preference: Preference
) -> tuple[Array, bool]:
    """Minimise the cost over a face of solutions, from its vertex y. Whether it has a least."""
    P, row_scale, column_scale = equilibrated
    m = len(y)
    bounds = np.vstack([np.eye(m), P])
    along = linalg.null_space(bounds[zeros])
    size = largest(q * row_scale) or 1.0
    moves = size * column_scale[:, None] * along
    room = np.concatenate([y / column_scale, P @ (y / column_scale) - q * row_scale]) / size

    def at(u: Array) -> tuple[Array, Array]:
        point = (y + moves @ u)[None]
        return preference.values(row, point)[0], preference.slopes(row, point)[0] @ moves

    origin = np.zeros(along.shape[1])
    slopes = at(origin)[1]
    if not slopes.size or not np.isfinite(slopes).all():
        return y, True
    scales = np.abs(slopes).max(axis=1)
    raw = np.abs(preference.slopes(row, y[None])[0] * column_scale * size).max(axis=1)
    moving = scales > 1e-12 * raw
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

    walls = bounds[~zeros] @ along
    inside = {
        "type": "ineq",
        "fun": lambda u: room[~zeros].clip(0) + walls @ u,
        "jac": lambda u: walls,
    }
    equal = preference.equalities
    end = optimize.minimize(
        lambda u: tuple(part[0] / scales[0] for part in at(u)),
        origin, jac=True, method="SLSQP", options={"ftol": 1e-15},
        constraints=[inside, constraint("eq", equal), constraint("ineq", ~equal)],
    )  # fmt: skip
    if not largest(end.x) < 1e15:
        return y, False
    on_face = (room[~zeros] + walls @ end.x >= -1e-9 * (1 + largest(end.x))).all()
    return ((y + moves @ end.x).clip(0) if on_face else y), True
