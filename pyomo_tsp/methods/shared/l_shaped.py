"""Minimise a piecewise linear convex cost: the multicut L-shaped method in a box trust region.

Each pass gives a cut for every group of scenarios. The master's optimum without the box is a lower
bound, so the gap is proved. Linderoth and Wright, "Decomposition algorithms for stochastic
programming on a computational grid", Computational Optimization and Applications 24 (2003).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tsp.methods.shared.descent import NOISE, SIGNAL
from pyomo_tsp.methods.shared.divergence import FAR
from pyomo_tsp.methods.shared.feasibility import compensating, nearest
from pyomo_tsp.methods.shared.master import Master, Proposal
from pyomo_tsp.methods.shared.scaling import cost_size, current_sizes
from pyomo_tsp.methods.shared.task import Task
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.oracle.sweep import Sweep
from pyomo_tsp.oracle.termination import Unbounded
from pyomo_tsp.runtime.arrays import Array, largest

# More groups save passes, and make the master slower. This many for each variable, within limits.
GROUPS_A_VARIABLE, FEWEST_GROUPS, MOST_GROUPS = 4, 32, 250
# The first radius, as a share of the plan's size, and from the optimum of a subsample.
FIRST_RADIUS, RADIUS_AFTER = 0.1, 0.03
# A step is serious if this share of its predicted gain comes true, and earns a larger box at this.
SERIOUS, GOOD = 1e-4, 0.5
# After a step that loses as much as it should have gained, the box shrinks by that ratio, to this.
MOST_SHRINKING = 4
# A box that hides no gain above the tolerance grows by this factor, until it hides none at all.
OPENING = 8
# The master is built anew once the cost's size or the plan's has changed by this factor.
DRIFT = 100


def group_count(variables: int, scenarios: int) -> int:
    return min(int(np.clip(GROUPS_A_VARIABLE * variables, FEWEST_GROUPS, MOST_GROUPS)), scenarios)


class LShaped:
    """It has the attributes of a `Descent`, and `bound`, below which no plan's cost lies."""

    def __init__(self, task: Task, sweep: Sweep, z: Array, sizes: Array, after: Any = None) -> None:
        self.task, self.sweep, self.region = task, sweep, task.region
        self._groups = group_count(len(z), sweep.source.count)
        z = nearest(self.region, z, sizes)
        self.z, self.at = compensating(sweep, self.region, z, sizes, self._groups)
        self.multipliers = np.zeros(len(self.region.linear))
        self.gap, self.obstacle = np.inf if len(z) else 0.0, ""
        self.bound: float | None = None
        self._first_sizes, self._radius = sizes, RADIUS_AFTER if after else FIRST_RADIUS
        self._master: Master | None = None

    def run(self, tolerance: float, most: int, report: Callable[[Any], None] | None = None) -> bool:
        """Whether the tolerance was met within `most` passes over the scenarios."""
        for _ in range(most if len(self.z) else 0):
            self.task.clock.check()
            master, scale = self._current_master()
            target = tolerance * scale + SIGNAL * NOISE * self.at.magnitude
            proposal = self._propose(master, target)
            if report:
                report(self)
            if proposal is None:
                self.obstacle = "HiGHS could not solve the master problem."
                return False
            if self.gap <= target and not proposal.boxed:
                return True
            if not self._try(master, proposal):
                return False
        return not len(self.z)

    def _current_master(self) -> tuple[Master, float]:
        at, master = self.at, self._master
        self.sizes = sizes = current_sizes(self.task, self._first_sizes, self.z, at.magnitude)
        flat = np.zeros((len(sizes),) * 2)
        scale = cost_size(at.magnitude, np.sqrt(at.gradient_squares), flat, sizes)
        unit = scale / self._groups
        if master is None or largest(
            np.log(np.append(sizes / master.sizes, unit / master.unit))
        ) > np.log(DRIFT):
            self._master = master = Master(self.region, self.z, sizes, at.groups[:, 0], unit)
            master.add_cuts(self.z, at.groups, every=True)
        return master, scale

    def _propose(self, master: Master, target: float) -> Proposal | None:
        radius = self._radius
        while proposal := master.solve(self.z, radius * self.sizes):
            self.gap, self.multipliers = (
                max(self.at.value - proposal.value, 0),
                proposal.multipliers,
            )
            if not (proposal.boxed or self.task.nonconvexity):
                self.bound = min(proposal.value, self.at.value)
            if self.gap > target or not proposal.boxed or radius > FAR:
                break
            radius *= OPENING
        return proposal

    def _try(self, master: Master, proposal: Proposal) -> bool:
        """Price the proposal. Whether that has taught the master anything."""
        z = nearest(self.region, proposal.z, self.sizes)
        there = self.sweep.sums(z, self._groups)
        if there.unsolved:
            self.region.add(there.cuts)
            label = self.sweep.source.label(there.first_unsolved)
            self.obstacle = f"Nearby plans cannot compensate scenario {label}."
            return not self.region.contains(z, self.sizes)
        learnt, length = master.add_cuts(z, there.groups), largest((z - self.z) / self.sizes)
        ratio = (self.at.value - there.value) / max(self.gap, np.finfo(float).tiny)
        if ratio >= SERIOUS:
            self._accept(z, there)
            master.drop_idle_cuts()
            if ratio >= GOOD and proposal.boxed:
                # Where the model is exact there is no reason to trust it less a long way further.
                self._radius = max(self._radius, length) * (2 if learnt else OPENING)
        elif ratio < -1:
            self._radius = min(self._radius, length) / min(-ratio, MOST_SHRINKING)
        stalled = not learnt and ratio < SERIOUS
        self.obstacle = "The gap is within the rounding error of the master problem." * stalled
        return not stalled

    def _accept(self, z: Array, there: Sums) -> None:
        self.z, self.at, problem = z, there, self.task.problem
        open_ended = np.isinf(np.where(z > 0, self.region.upper, self.region.lower))
        if largest(reach := (np.abs(z) / self._first_sizes * open_ended)[: problem.n]) > FAR:
            raise Unbounded.along(problem.first.names, z, reach)
