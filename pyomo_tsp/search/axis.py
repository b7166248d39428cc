"""Sweep all the values of one variable, for a proof.

Breakpoints are told apart relative to their distance from the line's origin. So the sweep starts
nearest to zero, whatever the plan, and goes outward in stretches that each keep their digits.
"""

from pyomo_tsp.region.feasibility import nearest
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.search.landscape import Landscape, Point
from pyomo_tsp.task.scaling import usual_sizes

# A stretch is this many times the plan's size, and so many of them reach past any bound.
LONGEST_LINE, STRETCHES = 1e5, 6


def sweep_axis(landscape: Landscape, x: Array, axis: Array) -> tuple[Point, float | None]:
    """The best plan on the line, and a bound for it. The other variables must be held."""
    task, region, before = landscape.task, landscape.task.region, landscape.sizes
    z = (x * (axis == 0)).clip(region.lower, region.upper)
    x = nearest(region, z, usual_sizes(task, z))
    landscape.sizes = usual_sizes(task, x)
    try:
        best, bound, open_ends = landscape.sweep_line(
            landscape.evaluate(x), axis, (-LONGEST_LINE, LONGEST_LINE)
        )
        for side, end in open_ends.items():
            span, left = (min(side, 0) * LONGEST_LINE, max(side, 0) * LONGEST_LINE), {side: end}
            for _ in range(STRETCHES):
                if side not in left or bound is None:
                    break
                there, least, left = landscape.sweep_line(
                    landscape.evaluate(left[side]), axis, span
                )
                best = there if there.beats(best) else best
                bound = None if least is None else min(bound, least)
            bound = None if side in left else bound
        return best, bound
    finally:
        landscape.sizes = before
