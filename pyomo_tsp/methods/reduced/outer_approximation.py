"""Integer plans for a program that is convex in the rest: Benders' cuts under a HiGHS master.

The relaxation gives the first cuts. Then the master proposes whole values, the continuous variables
are optimised with those held, and every pass on the way adds its cuts. Duran and Grossmann, "An
outer-approximation algorithm for a class of mixed-integer nonlinear programs", Mathematical
Programming 36 (1986).
"""

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.reduced.integer_master import IntegerMaster
from pyomo_tsp.methods.shared.feasibility import nearest_whole
from pyomo_tsp.methods.shared.l_shaped import group_count
from pyomo_tsp.methods.shared.scaling import cost_size
from pyomo_tsp.methods.shared.starts import Start, local_method
from pyomo_tsp.methods.shared.task import PROOF_GAP, PROVED, Outcome, Status, Task
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.oracle.sweep import Sweep
from pyomo_tsp.oracle.termination import Termination
from pyomo_tsp.runtime.arrays import Array

# The relaxation need only show where the optimum lies.
RELAXED_TOLERANCE = 1e-5
# Each group adds a cut a pass. More would save a few passes, and slow the master many times over.
GROUPS = 2
# A choice that cannot be priced is approached from the relaxed plan, to these shares of the way.
APPROACH = (1e-1, 1e-3, 1e-5)
# The most passes of one continuous solve.
PASSES = 200
# The master is solved to this share of the gap that is left.
MASTER_SHARE = 0.2
# Cuts of the relaxation are kept if they lie within this many times the first gap of its optimum.
KEPT_WITHIN = 1.0


def merged(sums: Sums) -> Array:
    """The value and the gradient of each of the master's groups."""
    return np.array([part.sum(axis=0) for part in np.array_split(sums.groups, GROUPS) if len(part)])


class _RecordingSweep(Sweep):
    """Keeps the tangents of every pass."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.oracle, task.source, task.clock, task.client)
        self._groups = group_count(task.oracle.size, task.source.count)
        self.seen: list[tuple[Array, Array]] = []

    def sums(self, z: Array, groups: int = 0) -> Sums:
        sums = super().sums(z, self._groups)
        if not sums.unsolved:
            self.seen.append((z, merged(sums)))
        return sums


class OuterApproximation:
    def __init__(self, task: Task, start: Start, tolerance: float) -> None:
        self.task, self.region, self._tolerance = task, task.region, tolerance
        self._sweep = _RecordingSweep(task)
        self._tried: set[bytes] = set()
        # Whether each choice's own optimum has been proved.
        self._settled: dict[bytes, bool] = {}
        self._best: Any = None
        self._relaxed = relaxed = local_method(task)(task, self._sweep, *start)
        relaxed.run(RELAXED_TOLERANCE, PASSES)
        at, self._sizes = relaxed.at, relaxed.sizes
        flat = np.zeros((len(self._sizes),) * 2)
        self._scale = cost_size(at.magnitude, np.sqrt(at.gradient_squares), flat, self._sizes)
        bases = merged(at)[:, 0]
        self._master = IntegerMaster(self.region, self._sizes, bases, self._scale / len(bases))
        self._learn(relaxed.z)

    def run(self, most: int) -> Outcome:
        task, relaxed, target = self.task, self._relaxed, self._tolerance * self._scale
        bound, exact = -np.inf if relaxed.bound is None else relaxed.bound, False
        plans = [nearest_whole(self.region, relaxed.z, self._sizes)]
        for iteration in range(most):
            learnt = [self._try(z) for z in plans]
            value = self._best.at.value if self._best else np.inf
            if self._best:
                task.history.record(value, gap=max(value - bound, 0), scenarios=task.source.count)
                if not iteration:
                    self._master.keep_cuts_near(relaxed.z, KEPT_WITHIN * (value - relaxed.at.value))
                    self._tried.clear()
            if value - bound <= target or (exact and not any(learnt)):
                break
            left = min(value - max(bound, relaxed.at.value), self._scale)
            gap = max(MASTER_SHARE * left * any(learnt), target / 2)
            exact = gap <= target / 2
            found = self._master.solve(relaxed.z, value - target / 2, gap)
            plans, bound = (found.plans, max(bound, found.bound)) if found else ([], bound)
            task.incumbent.bound = bound if np.isfinite(bound) else None
        return self._outcome(bound)

    def _try(self, z: Array) -> bool:
        """Optimise the rest for these whole values. Whether that can have taught anything."""
        region, cuts = self.region, len(self.region.cuts)
        self._master.add_tangents(z)
        if (key := z[region.integer].tobytes()) in self._tried:
            # HiGHS's tolerance, times a big M, can make a choice look better than its cuts say.
            return self._settled.pop(key, False) and self._master.exclude(z)
        solved = False
        with region.holding(z), suppress(Termination, DomainError):
            descent = local_method(self.task)(self.task, self._sweep, z, self._sizes)
            self._settled[key] = bool(region.integer.all()) or descent.run(self._tolerance, PASSES)
            z, solved = descent.z, True
            self.task.incumbent.offer(z, descent.at.value)
            if self._best is None or descent.at.value < self._best.at.value:
                self._best = descent
        for share in () if solved else APPROACH:
            # Towards the edge of a domain, tangents grow steep enough to keep the master off it.
            with suppress(Termination, DomainError):
                self._sweep.sums(z + share * (self._relaxed.z - z))
        self._learn(z)
        if solved or (cuts == len(region.cuts) and region.linear.all()):
            self._tried.add(key)
        return True

    def _learn(self, z: Array) -> None:
        """The last tangents come first, since they make many earlier ones needless."""
        while self._sweep.seen:
            self._master.add_cuts(*self._sweep.seen.pop())
        self._master.add_tangents(z)

    def _outcome(self, bound: float) -> Outcome:
        if (best := self._best) is None:
            return Outcome(Status.failed, "No plan in whole numbers was found that can be used.")
        value, proved = best.at.value, bound if np.isfinite(bound) else None
        if value - bound > max(PROOF_GAP, self._tolerance) * self._scale:
            text = "This is the best plan found, and no bound meets its objective."
            return Outcome(Status.limit, text, best.z, value=value, bound=proved)
        # With the integers held, a constraint on them alone has no price.
        slopes = self.region.linearise(best.z)[1]
        priced = np.count_nonzero(slopes[:, ~self.region.integer], axis=1) > 0
        multipliers = best.multipliers * priced[: len(best.multipliers)]
        return Outcome(Status.optimal, PROVED, best.z, multipliers, value, proved)
