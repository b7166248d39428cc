"""Choose among the complementary faces of an LCP for a cost that is not linear."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyomo_tsp.lcp.engine import UNBOUNDED, Engine, Preference, Solutions
from pyomo_tsp.lcp.polyhedron import minimise_along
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
    engine: Engine, q: Array, faces: Faces, status: Array, preference: Preference
) -> Solutions:
    for k in np.flatnonzero(faces.zeros.any(axis=1)):
        s = faces.row[k]
        equilibrated = engine.equilibrated_of(s), *engine.equilibrated[1:]
        faces.y[k], bounded = _on_face(
            equilibrated, q[s], faces.row[[k]], faces.y[k], faces.zeros[k], preference
        )
        status[s] = status[s] if bounded else UNBOUNDED
    costs = preference.values(faces.row, faces.y)[:, 0]
    broken = preference.violations(faces.row, faces.y).any(axis=1)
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
    room = np.concatenate([y / column_scale, P @ (y / column_scale) - q * row_scale]) / size

    end, bounded = minimise_along(
        y, size * column_scale, along, bounds[~zeros] @ along, room[~zeros], preference, row
    )
    return end.clip(0), bounded
