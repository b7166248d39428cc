"""Minimise a piecewise linear convex cost: the multicut L-shaped method in a box trust region.

Each pass gives a cut for every part of the cost. The master's optimum without the box is a lower
bound, so the gap is proved. Linderoth and Wright, "Decomposition algorithms for stochastic
programming on a computational grid", Computational Optimization and Applications 24 (2003).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tsp.claims.gap import allowed_gap
from pyomo_tsp.descent.divergence import DIVERGED
from pyomo_tsp.descent.master import Master, Proposal
from pyomo_tsp.descent.stalling import Growth
from pyomo_tsp.equivalent.program import nonzeros
from pyomo_tsp.errors import DomainError
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.problem.termination import Unbounded
from pyomo_tsp.region.feasibility import compensating, nearest
from pyomo_tsp.region.tangent_bound import FOLLOWING
from pyomo_tsp.runtime.arrays import Array, largest
from pyomo_tsp.task.memory import PLAIN, Seen
from pyomo_tsp.task.scaling import cost_size, current_sizes
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE

# The first radius, as a share of the plan's size, and from the optimum of a subsample.
FIRST_RADIUS, RADIUS_AFTER = 0.1, 0.03
# For narrow blocks, where the box only keeps the first masters bounded.
WIDE_OPEN = 100.0
# They are first mapped at these multiples of the plan's size.
GRID = (0, 0.5, 2, 8, 1000)
# A step is serious if this share of its predicted gain comes true, and earns a larger box at this.
SERIOUS, GOOD = 1e-4, 0.5
# After a step that loses as much as it should have gained, the box shrinks by that ratio, to this.
MOST_SHRINKING = 4
# A box that hides no gain above the tolerance grows by this factor, until it hides none at all.
OPENING = 8
# The master is built anew once the cost's size or the plan's has changed by this factor.
DRIFT = 100
# Of a study's earlier passes so many are used, and one for each variable. More slow the master.
RECALLED = 16


class LShaped:
    """It has the attributes of a `Descent`, and `bound`, below which no plan's cost lies."""

    def __init__(
        self, task: Task, evaluator: Evaluator, z: Array, sizes: Array, after: Any = None
    ) -> None:
        self.task, self.evaluator, self.region = task, evaluator, task.region
        z = nearest(self.region, z, sizes)
        self._memory = task.convex_memory if evaluator.source is task.source else None
        recalled = self._recalled()
        if allowed := [each for each in recalled if self.region.contains(each.z, sizes)]:
            self.z, self.at, *_ = allowed[0]
        else:
            self.z, self.at = compensating(evaluator, self.region, z, sizes, task.grouping)
            self._note(self.z, self.at)
        self.multipliers = np.zeros(len(self.region.linear))
        self.gap, self.obstacle = np.inf if len(z) else 0.0, ""
        self.bound = -np.inf if len(z) else self.at.value
        # The master's sizes are raised to these, where a slope is too gentle for HiGHS to see.
        self.reach = np.zeros(len(z))
        self._first_sizes, self._radius = sizes, RADIUS_AFTER if after else FIRST_RADIUS
        self._radius = WIDE_OPEN if task.grouping.narrow else self._radius
        self._master: Master | None = None
        # Narrow cuts are cheap to keep, and without a trust region the master needs them all.
        self._kept = list(self._on_grid()) if task.grouping.narrow and not recalled else []
        self._kept += [(each.z, *task.grouping.tangents(each.sums.groups)) for each in recalled]

    def run(self, tolerance: float, most: int, report: Callable[[Any], None] | None = None) -> bool:
        """Whether the tolerance was met within `most` passes over the scenarios."""
        task = self.task
        growth = Growth(task.source.count * nonzeros(task.problem))
        for _ in range(most if len(self.z) else 0):
            self.task.clock.check()
            master, proposal, target = self._propose(tolerance)
            if report:
                report(self)
            if proposal is None:
                self.obstacle = "HiGHS could not solve the master problem."
                return False
            if self.gap <= target:
                return True
            if not task.problem.has_integers:
                growth.check(master.nonzeros, self._gain / (self.at.magnitude or 1))
            if not self._try(master, proposal):
                return False
        return not len(self.z)

    def _recalled(self) -> list[Seen]:
        """The passes of a study's earlier solves that are now best, with the best first."""
        if not self._memory:
            return []
        grouping, source = self.task.grouping, self.task.source
        found = sorted(self._memory.passes(PLAIN, grouping, source), key=lambda p: p.sums.value)
        return found if grouping.narrow else found[: RECALLED + self.task.problem.n]

    def _note(self, z: Array, sums: Sums) -> None:
        if self._memory:
            self._memory.note(PLAIN, z, sums)

    def _on_grid(self) -> Iterator[tuple[Array, Array, sparse.csr_array]]:
        """Tangents where all variables are large or small at once, which the rows may not allow.

        One pass then maps every block. The master's own plans would visit them one at a time.
        """
        region, last = self.region, self.z
        base = np.zeros(len(last)).clip(region.lower, region.upper)
        for factor in GRID:
            z = (base + factor * self._first_sizes).clip(region.lower, region.upper)
            with suppress(DomainError, Unbounded):
                if (z != last).any() and not (
                    sums := self.evaluator.sums(z, self.task.grouping)
                ).unsolved:
                    self._note(z, sums)
                    yield z, *self.task.grouping.tangents(sums.groups)
            last = z

    def tighten_bound(self) -> None:
        """For a run that ends early. Without the box, the master's multipliers give its best."""
        if self._master and (
            found := self._master.solve(self.z, np.inf * self.sizes, self.at.magnitude)
        ):
            self.bound = max(self.bound, found.value - found.gains.sum())

    def _current_master(self) -> tuple[Master, float]:
        at, master = self.at, self._master
        self.sizes = current_sizes(self.task, self._first_sizes, self.z, at.magnitude)
        scale = cost_size(at.magnitude, np.sqrt(at.gradient_squares), None, self.sizes)
        sizes = np.maximum(self.sizes, self.reach)
        drift = np.append(sizes / master.sizes, scale / master.scale) if master else np.inf
        if master is None or largest(np.log(drift)) >= np.log(DRIFT / 2):
            values, gradients = self.task.grouping.tangents(at.groups)
            self._master = master = Master(self.region, self.z, sizes, values, scale)
            master.add_cuts(self.z, values, gradients)
            for tangents in self._kept:
                master.add_cuts(*tangents)
        return master, scale

    def _propose(self, tolerance: float) -> tuple[Master, Proposal | None, float]:
        """Also the gap that would be small enough."""
        at, radius = self.at, self._radius
        while True:
            master, scale = self._current_master()
            target = tolerance * scale + COST_NOISE * at.magnitude
            sizes = np.maximum(self.sizes, self.reach)
            if not (proposal := master.solve(self.z, radius * sizes, at.magnitude)):
                return master, None, target
            least, self.multipliers = proposal.value - proposal.gains.sum(), proposal.multipliers
            self.bound, self._gain = max(self.bound, least), at.value - proposal.value
            if self._gain <= target:
                target = min(target, allowed_gap(self.task, self.z, at.value, target, tolerance))
            self.gap = max(at.value - self.bound, 0) if np.isfinite(self.bound) else np.inf
            if self._gain > target or at.value - least <= target:
                return master, proposal, target
            hidden = (proposal.gains * len(sizes) > target / 2) & (
                sizes < DIVERGED * self._first_sizes
            )
            if proposal.boxed.any() and radius < DIVERGED:
                radius *= OPENING
            elif hidden.any() and not proposal.boxed.any():
                self.reach[hidden] = FOLLOWING * sizes[hidden]
            else:
                return master, proposal, target

    def _try(self, master: Master, proposal: Proposal) -> bool:
        """Evaluate the proposal. Whether that has taught the master anything."""
        z = nearest(self.region, proposal.z, self.sizes)
        there = self.evaluator.sums(z, self.task.grouping)
        if there.unsolved:
            self.region.add(there.cuts)
            label = self.evaluator.source.label(there.first_unsolved)
            self.obstacle = f"Nearby plans are infeasible in scenario {label}."
            return not self.region.contains(z, self.sizes)
        self._note(z, there)
        tangents, narrow = (
            (z, *self.task.grouping.tangents(there.groups)),
            self.task.grouping.narrow,
        )
        learnt = master.add_cuts(*tangents)
        self._kept += [tangents] if narrow else []
        length = largest((z - self.z) / np.maximum(self.sizes, self.reach))
        ratio = (self.at.value - there.value) / max(self._gain, np.finfo(float).tiny)
        if ratio >= SERIOUS:
            self._accept(z, there)
            if not narrow:
                master.drop_idle_cuts()
            if ratio >= GOOD and proposal.boxed.any():
                # Where the model is exact there is no reason to trust it less a long way further.
                self._radius = max(self._radius, length) * (2 if learnt else OPENING)
        elif ratio < -1 and not narrow:
            self._radius = min(self._radius, length) / min(-ratio, MOST_SHRINKING)
        stalled = not learnt and ratio < SERIOUS
        self.obstacle = (
            "The gap is within the rounding error of the master problem." if stalled else ""
        )
        return not stalled

    def _accept(self, z: Array, there: Sums) -> None:
        self.z, self.at = z, there
        if largest(reach := self.region.reach(z) / self._first_sizes) > DIVERGED:
            raise Unbounded.along(self.task.problem.first.names, z, reach)
