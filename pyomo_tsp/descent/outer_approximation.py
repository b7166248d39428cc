"""Integer plans that `tree.py` does not settle, as with curved costs: cuts under a MILP master.

The relaxation gives the first cuts. Then the master proposes integers, the continuous variables
are optimised with those held, and every pass on the way adds its cuts. Duran and Grossmann, "An
outer-approximation algorithm for a class of mixed-integer nonlinear programs", Mathematical
Programming 36 (1986).
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.claims.evidence import Evidence, Passed
from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.descent.master import Master
from pyomo_tsp.descent.recorder import Recorder, held_multipliers
from pyomo_tsp.descent.starts import local_method
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.termination import Infeasible, Termination
from pyomo_tsp.region.feasibility import nearest, nearest_integral, no_integer_plan, tangents
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.linear_program import small_integers
from pyomo_tsp.task.scaling import Start
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE

# The relaxation need only show where the optimum lies.
RELAXED_TOLERANCE = 1e-5
# Each group adds a cut a pass. More would save a few passes, and slow the master many times over.
GROUPS = 2
# A choice that cannot be costed is approached from the relaxed plan, to these shares of the way.
APPROACH = (1e-1, 1e-3, 1e-5)
# The most passes of one continuous solve.
SOLVE_PASSES = 200
# The master is solved to this share of the gap that is left.
MASTER_SHARE = 0.2
# Cuts of the relaxation are kept if they lie within this many times the first gap of its optimum.
KEPT_WITHIN = 1.0
# The master's unit is at least this share of what the cost varies by, lest its cuts be too steep.
LEAST_SCALE = 1e-4


class OuterApproximation:
    def __init__(self, task: Task, start: Start, tolerance: float) -> None:
        self.task, self.region, self._tolerance = task, task.region, tolerance
        self._evaluator = Recorder(task, GROUPS)
        self._tried: set[bytes] = set()
        # Whether each choice's own optimum has been proved.
        self._settled: dict[bytes, bool] = {}
        self._best: Any = None
        self._relaxed = relaxed = local_method(task)(task, self._evaluator, *start)
        relaxed.run(RELAXED_TOLERANCE, SOLVE_PASSES, self._report)
        region, self._sizes = self.region, relaxed.sizes
        # A relaxed optimum may have no slope and no cost, so the unit is not taken from it alone.
        slopes = [abs(gradients).sum(axis=0) for *_, gradients in self._evaluator.seen]
        self._variation = typical(np.array(slopes) @ self._sizes)
        origin = np.where(region.integer, relaxed.z.round(), relaxed.z)
        whole = small_integers(region.integer, self._sizes, region.lower, region.upper)
        sizes = np.where(whole, 1, np.maximum(self._sizes, relaxed.reach))
        self._master = Master(region, origin, sizes, self._evaluator.seen[-1][1], self._variation)
        self._master.whole = whole
        self._learn(relaxed.z)

    def run(self, most: int) -> Evidence:
        task, relaxed, master = self.task, self._relaxed, self._master
        bound, exact = relaxed.bound, False
        plans = [nearest_integral(self.region, relaxed.z, self._sizes)]
        for iteration in range(most):
            learnt = [self._try(z) for z in plans]
            value = self._best.at.value if self._best else np.inf
            if self._best:
                task.history.record(value, gap=max(value - bound, 0), scenarios=task.source.count)
                if not (iteration or task.grouping.narrow):
                    master.keep_cuts_near(relaxed.z, KEPT_WITHIN * (value - relaxed.at.value))
                    self._tried.clear()
            scale, target = self._scale_and_target()
            stalled = exact and not any(learnt)
            if value - bound <= target or (stalled and not self._branch_on_more(target)):
                break
            left = min(value - max(bound, relaxed.at.value), scale)
            gap = max(MASTER_SHARE * left * any(learnt), target / 2)
            exact, master.scale = gap <= target / 2, scale
            found = master.solve_integer(value - target / 2, gap)
            plans, bound = (found.plans, max(bound, found.bound)) if found else ([], bound)
            plans = [self._rounded(z) for z in plans]
            if bound == np.inf:
                raise Infeasible(no_integer_plan(self.region))
            task.incumbent.bounds["master"] = bound
        return self._evidence(bound)

    def _rounded(self, z: Array) -> Array:
        """With the large integers, which the master relaxes, made whole."""
        if (self._master.whole == self.region.integer).all():
            return z
        with suppress(Termination):
            return nearest_integral(self.region, z, self._sizes)
        return np.where(self.region.integer, z.round(), z)

    def _branch_on_more(self, target: float) -> bool:
        """Whether there were large integers left whose rounding can account for the gap."""
        master = self._master
        if not (large := self.region.integer & ~master.whole).any():
            return False
        felt = large & (master.steepest() * large.sum() > target / 2)
        master.whole, master.sizes = master.whole | felt, np.where(felt, 1, master.sizes)
        return bool(felt.any())

    def _report(self, relaxed: Any) -> None:
        self.task.incumbent.bounds["master"] = relaxed.bound

    def _scale_and_target(self) -> tuple[float, float]:
        """The size of the cost at the best plan, and the gap that would be small enough."""
        best = self._best or self._relaxed
        size = min(best.at.magnitude, self._variation)
        scale = max(size, LEAST_SCALE * self._variation)
        target = self._tolerance * scale + COST_NOISE * best.at.magnitude
        allowed = allowed_gap(self.task, best.z, best.at.value, target, self._tolerance)
        return scale, min(target, allowed)

    def _exclude(self, z: Array) -> bool:
        """Rule out these integer values, if each is at an end of a range of two."""
        region, integer = self.region, self.region.integer
        if not (region.upper[integer] - region.lower[integer] <= 1).all():
            return False
        signs = np.where(z > region.lower, 1.0, -1.0) * integer
        self._master.add_rows(sparse.csr_array(signs[None]), np.array([signs @ z - 1]))
        return True

    def _try(self, z: Array) -> bool:
        """Optimise the rest for these integer values. Whether that can have taught anything."""
        region, cuts = self.region, len(self.region.cuts)
        self._add_tangents(z)
        if (key := z[region.integer].tobytes()) in self._tried:
            # HiGHS's tolerance, times a big M, can make a choice look better than its cuts say.
            return self._settled.pop(key, False) and self._exclude(z)
        solved = False
        with region.holding(z), suppress(Termination, DomainError):
            try:
                z = nearest(region, z, self._sizes)
            except Infeasible:
                self._settled[key] = True
                self._tried.add(key)
                raise
            descent = local_method(self.task)(self.task, self._evaluator, z, self._sizes)
            no_rest = bool(region.integer.all())
            self._settled[key] = no_rest or descent.run(self._tolerance, SOLVE_PASSES)
            z, solved = descent.z, True
            self.task.incumbent.offer(z, descent.at.value)
            if self._best is None or descent.at.value < self._best.at.value:
                self._best = descent
        for share in () if solved else APPROACH:
            # Towards the edge of a domain, tangents grow steep enough to keep the master off it.
            with suppress(Termination, DomainError):
                self._evaluator.sums(z + share * (self._relaxed.z - z))
        self._learn(z)
        if solved or (cuts == len(region.cuts) and region.linear.all()):
            self._tried.add(key)
        return True

    def _learn(self, z: Array) -> None:
        """The last tangents come first, since they make many earlier ones needless."""
        while self._evaluator.seen:
            self._master.add_cuts(*self._evaluator.seen.pop())
        self._add_tangents(z)

    def _add_tangents(self, z: Array) -> None:
        """Of the curved constraints."""
        if not self.region.linear.all():
            lp, _ = tangents(self.region, z)
            self._master.add_rows(lp.rows, lp.row_upper)

    def _evidence(self, bound: float) -> Evidence:
        if (best := self._best) is None:
            return Evidence(note="No plan in whole numbers was found that can be used.")
        multipliers = held_multipliers(best)
        note = "This is the best plan found, and no bound meets its objective."
        return Evidence(
            best.z, best.at.value, bound, Passed.NONE, note, multipliers, self._tolerance
        )
