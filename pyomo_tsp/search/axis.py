"""Sweep all the values of one variable, for a proof.

Breakpoints are told apart relative to their distance from the line's origin. So the sweep starts
nearest to zero, whatever the plan, and goes outward in stretches that each keep their digits.
"""

from pyomo_tsp.claims.unboundedness import falls_without_end
from pyomo_tsp.descent.divergence import DIVERGED
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import nearest
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.search.landscape import Landscape, Point
from pyomo_tsp.task.scaling import usual_sizes

# A stretch is this many times the plan's size.
LONGEST_LINE = 1e5


def sweep_axis(landscape: Landscape, x: Array, axis: Array) -> tuple[Point, float | None]:
    """The best plan on the line, and a bound for it. The other variables must be held."""
    task, region, before = landscape.task, landscape.task.region, landscape.sizes
    z = (x * (axis == 0)).clip(region.lower, region.upper)
    x = nearest(region, z, usual_sizes(task, z))
    landscape.sizes = sizes = usual_sizes(task, x)
    try:
        best, bound, open_ends = landscape.sweep_line(
            landscape.evaluate(x), axis, (-LONGEST_LINE, LONGEST_LINE)
        )
        for side, end in open_ends.items():
            left = {side: end}
            # Further out, the model's constants are lost in rounding, and pieces prove nothing.
            while side in left and (room := DIVERGED / largest(left[side] * axis / sizes)) > 2:
                length = min(room, LONGEST_LINE)
                span = (0, length) if side > 0 else (-length, 0)
                there, least, left = landscape.sweep_line(
                    landscape.evaluate(left[side]), axis, span
                )
                best = there if there.beats(best) else best
                bound = None if least is None or bound is None else min(bound, least)
            if side in left:
                bound, reach = None, region.reach(end) * axis
                if (
                    reach.any()
                    and largest(best.x * axis / sizes) > DIVERGED / 2
                    and falls_without_end(task, end)
                ):
                    raise Unbounded.along(task.problem.first.names, end, reach)
        return best, bound
    finally:
        landscape.sizes = before
