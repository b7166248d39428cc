"""Branch and cut: one search tree over an LP master, which gets Benders' cuts at integer plans.

With integer recourse the cuts are those of its relaxation, and a plan that they cannot rule out is
evaluated exactly. Laporte and Louveaux, "The integer L-shaped method for stochastic integer
programs with complete recourse", Operations Research Letters 13 (1993).
"""

import heapq
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.descent.exact_costs import ExactCosts
from pyomo_tsp.descent.master import Master, Node
from pyomo_tsp.descent.recorder import Recorder, held_multipliers
from pyomo_tsp.descent.stalling import Pace
from pyomo_tsp.descent.starts import first_start, local_method, rescaled_start
from pyomo_tsp.errors import DomainError
from pyomo_tsp.problem.termination import Infeasible, Termination
from pyomo_tsp.region.feasibility import nearest, no_integer_plan
from pyomo_tsp.runtime.arrays import Array, typical
from pyomo_tsp.runtime.budget import begin_work
from pyomo_tsp.task.task import Task
from pyomo_tsp.tolerances import COST_NOISE, INTEGRAL, ROW_FEASIBILITY

# The relaxation need only show where the optimum lies, in at most so many passes.
ROOT_TOLERANCE, ROOT_PASSES = 1e-4, 200
# More groups of scenarios save passes and slow each node. A pass adds about so many entries.
ENTRIES_A_PASS = 1000
# Nodes are pruned at this share of the tolerance, and cuts are added for this share of that.
PRUNING, CUTTING = 0.8, 0.2
# A fractional node takes known cuts if they close this share of its gap.
WORTH_A_SOLVE = 0.05
# A dive goes on while its bound lies in this lowest share of the gap.
DIVING = 0.3
# Branching on integers without bounds may never end, so this many nodes count as a pass.
NODES_A_PASS = 100
# Idle cuts leave the master once in so many nodes.
PURGING = 20
# An exact evaluation can cost as much as this many passes, so the first one waits for them, or for
# this share of a time limit. The plan is then a good one, and there is time to finish.
PASSES_AN_EVALUATION, WAITING = 300, 0.3


@dataclass(order=True)
class _Branch:
    bound: float
    # Of equal bounds, the deepest comes first.
    height: int
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    # How it was made: down or up, on which variable, and by how much that had to move.
    origin: tuple[int, int, float] | None = field(default=None, compare=False)


class _Pool:
    """Every cut that was found. The master holds only those that it has needed lately."""

    def __init__(self, recorder: Recorder, n: int) -> None:
        self._recorder, self._parts = recorder, len(recorder.seen[-1][1])
        self._slopes, self._heights = sparse.csr_array((0, n)), np.zeros(0)

    def highest(self, z: Array) -> tuple[Array, sparse.csr_array]:
        """The value at z and the gradient of each part's highest cut."""
        while self._recorder.seen:
            at, values, gradients = self._recorder.seen.pop()
            self._slopes = sparse.vstack([self._slopes, gradients], format="csr")
            self._heights = np.append(self._heights, values - gradients @ at)
        heights = (self._slopes @ z + self._heights).reshape(-1, self._parts)
        rows = heights.argmax(axis=0) * self._parts + np.arange(self._parts)
        return heights.max(axis=0), self._slopes[rows]


class _PseudoCosts:
    """What branching down and up on each variable has raised the bound by, for a unit's move."""

    def __init__(self, n: int) -> None:
        self._gains, self._counts = np.zeros((2, 2, n))

    def learn(self, branch: _Branch, value: float) -> None:
        if branch.origin and np.isfinite(value - branch.bound):
            side, j, move = branch.origin
            self._gains[side, j] += max(value - branch.bound, 0) / max(move, 1e-3)
            self._counts[side, j] += 1

    def best(self, z: Array, fractional: Array) -> int:
        usual = self._gains.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._gains / self._counts.clip(1), usual)
        gains = (rates * [z % 1, 1 - z % 1]).clip(1e-6 * usual)
        return int(np.where(fractional, gains.prod(axis=0), -1).argmax())


class Tree:
    def __init__(self, task: Task, tolerance: float) -> None:
        self.task, self._tolerance, self._region = task, tolerance, task.region
        self._pace, self._late = Pace(), (1 - WAITING) * task.clock.remaining
        self._owed = task.clock.owed
        relaxed, integer = task.relaxed, task.region.integer
        self._recorder = Recorder(
            relaxed, max(2, ENTRIES_A_PASS // max(relaxed.grouping.entries, 1))
        )
        self._exact = ExactCosts(task) if task.problem.integer_recourse else None
        start = rescaled_start(relaxed, first_start(relaxed))
        root = local_method(relaxed)(relaxed, self._recorder, *start)
        root.run(ROOT_TOLERANCE, ROOT_PASSES, lambda root: self._note_bound(root.bound))
        self._first_cuts, self._sizes = list(self._recorder.seen), root.sizes
        variation = typical(
            np.array([abs(g).sum(axis=0) for *_, g in self._first_cuts]) @ root.sizes
        )
        origin, sizes = (
            np.where(integer, root.z.round(), root.z),
            np.maximum(root.sizes, root.reach),
        )
        scale = max(min(root.at.magnitude, variation), 1e-4 * variation)
        self._master = Master(
            task.region, origin, np.where(integer, 1, sizes), self._first_cuts[-1][1], scale
        )
        self._restore_cuts()
        self._pool, self._pseudo = _Pool(self._recorder, len(origin)), _PseudoCosts(len(origin))
        self._open = [_Branch(root.bound, 0, task.region.lower, task.region.upper)]
        self._usual, self._noise = abs(root.at.value), COST_NOISE * root.at.magnitude
        # The least bound of the branches that were closed, and the best relaxed cost of a plan.
        self._closed = self._promise = np.inf
        self._passed: set[bytes] = set()

    def run(self, most: int) -> Evidence:
        """`most` limits the passes, and through them the nodes."""
        try:
            return self._search(most)
        finally:
            self.task.clock.owe(self._owed)

    def _search(self, most: int) -> Evidence:
        task, nodes, diving = self.task, 0, None
        while (diving or self._open) and max(len(self._passed), nodes / NODES_A_PASS) < most:
            begin_work(0)
            branch, nodes = diving or heapq.heappop(self._open), nodes + 1
            self._note_bound(bound := self._bound(branch))
            aim = self._cutoff if task.incumbent.best else self._promise
            self._pace.check(self._promise - bound, aim - bound)
            if not nodes % PURGING:
                self._master.drop_idle_cuts()
            best = task.incumbent.best
            if self._needs_a_plan:
                self._secure_a_plan()
            children = self._explore(branch)
            diving = (
                children.pop(0) if len(children) > 1 and self._is_promising(children[0]) else None
            )
            for child in children:
                heapq.heappush(self._open, child)
            if (found := task.incumbent.best) and found is not best:
                gap = max(found.value - self._bound(diving), 0)
                task.history.record(found.value, gap=gap, nodes=nodes)
        self._secure_a_plan()
        return self._evidence(self._bound(diving), bool(diving or self._open))

    @property
    def _needs_a_plan(self) -> bool:
        task = self.task
        waited = len(self._passed) >= PASSES_AN_EVALUATION or task.clock.remaining < self._late
        return waited and not task.incumbent.best

    def _secure_a_plan(self) -> None:
        """Evaluate the relaxation's best plan, unless some plan is known."""
        likely = self.task.relaxed.incumbent.best
        if self._exact and likely and not self.task.incumbent.best:
            self._least(likely.z)

    def _least(self, z: Array) -> float:
        """A bound on the plan's exact objective."""
        assert self._exact
        if (suggested := self.task.incumbent.suggestion) is not None and (z == suggested).all():
            # This is the pass for which the clock keeps time back.
            self.task.clock.owe(0)
        return self._exact.least(z, self._cutoff)

    def _can_wait(self, bound: float) -> bool:
        """A plan is evaluated only when no other can be better."""
        has_rival = self._open and self._open[0].bound < bound - self._target
        return bool(self._exact and has_rival and not self._needs_a_plan)

    def _bound(self, other: _Branch | None) -> float:
        return min(self._closed, *(each.bound for each in (other, *self._open[:1]) if each), np.inf)

    def _note_bound(self, bound: float) -> None:
        self.task.incumbent.bounds["tree"] = bound

    @property
    def _target(self) -> float:
        """The gap at which a branch is pruned."""
        best = self.task.incumbent.best
        return PRUNING * self._tolerance * (abs(best.value) if best else self._usual) + self._noise

    @property
    def _cutoff(self) -> float:
        return best.value - self._target if (best := self.task.incumbent.best) else np.inf

    def _is_promising(self, branch: _Branch) -> bool:
        aim, low = min(self._cutoff, self._promise), self._bound(branch)
        return aim == np.inf or branch.bound <= low + DIVING * (aim - low)

    def _explore(self, branch: _Branch) -> list[_Branch]:
        """The branches that take its place, the likeliest first."""
        if branch.bound >= self._cutoff or (node := self._solved(branch)) is None:
            return self._close(branch.bound)
        self._pseudo.learn(branch, node.value)
        branch = replace(branch, bound=max(node.value, branch.bound), origin=None)
        if branch.bound >= self._cutoff:
            return self._close(branch.bound)
        if (fractional := self._fractional(node.z)).any():
            j = self._pseudo.best(node.z, fractional)
            return _split(self._fixed_by_costs(branch, node), j, node.z[j])
        if self._exact is None:
            return self._close(branch.bound)
        z = self._rounded(node.z)
        if self._can_wait(branch.bound):
            return [branch]
        least = max(self._least(z), branch.bound)
        if not len(
            loose := np.flatnonzero(
                self.task.problem.linking & self._region.integer & (branch.lower < branch.upper)
            )
        ):
            return self._close(least)
        j = loose[np.abs(node.reduced_costs[loose]).argmin()]
        children = _split(branch, j, z[j] + (0.25 if z[j] < branch.upper[j] else -0.25))
        return [replace(each, origin=None) for each in children]

    def _close(self, bound: float) -> list[_Branch]:
        self._closed = min(self._closed, bound)
        return []

    def _solved(self, branch: _Branch) -> Node | None:
        """With the known cuts that matter there, and new ones while it lands on integer plans."""
        master = self._master
        while True:
            if (node := master.solve_node(branch.lower, branch.upper)) is None:
                self._restore_cuts()
                node = master.solve_node(branch.lower, branch.upper)
            if node is None or node.value >= self._cutoff:
                return node
            noticed, integral = CUTTING * self._target, not self._fractional(node.z).any()
            if not integral:
                gap = min(self._cutoff - node.value, 0.01 * abs(node.value))
                noticed = max(noticed, WORTH_A_SOLVE * gap)
            values, gradients = self._pool.highest(node.z)
            if values.sum() > node.value + noticed and master.add_cuts(node.z, values, gradients):
                continue
            if node.value > self._promise and self._can_wait(node.value):
                return node
            if not (integral and self._learn_at(self._rounded(node.z))):
                return node

    def _learn_at(self, z: Array) -> bool:
        """Make a pass, unless one was made here before."""
        if (key := (z / self._master.sizes).round(10).tobytes()) in self._passed:
            return False
        self._passed.add(key)
        with suppress(DomainError, Infeasible), self._region.holding(z):
            sums = self._recorder.sums(z := nearest(self._region, z, self._sizes))
            self._region.add(sums.cuts)
            if not sums.unsolved and sums.value < self._promise:
                self._promise = sums.value
                self.task.relaxed.incumbent.offer(z, sums.value)
                self.task.incumbent.suggest(z)
                self.task.clock.owe(self._owed)
        return True

    def _restore_cuts(self) -> None:
        """Those of the root, which keep the master bounded."""
        for tangents in reversed(self._first_cuts):
            self._master.add_cuts(*tangents)

    def _fractional(self, z: Array) -> Array:
        """Beside a big M even a trace is, since rounding it breaks the row."""
        region, moves = self._region, np.abs(z - self._rounded(z))
        if (moves > INTEGRAL).any() or not moves.any():
            return moves > INTEGRAL
        return (moves > 0) & (not region.contains(self._rounded(z), self._sizes, ROW_FEASIBILITY))

    def _rounded(self, z: Array) -> Array:
        return np.where(self._region.integer, z.round(), z) + 0.0

    def _fixed_by_costs(self, branch: _Branch, node: Node) -> _Branch:
        """An integer at a bound cannot move so far that its reduced cost passes the best plan."""
        if (best := self.task.incumbent.best) is None:
            return branch
        rates = node.reduced_costs * self._region.integer
        room = np.floor((best.value - node.value) / np.abs(rates).clip(self._noise + 1e-300) + 1e-6)
        upper = np.where(rates > 0, np.minimum(branch.upper, np.ceil(node.z) + room), branch.upper)
        lower = np.where(rates < 0, np.maximum(branch.lower, np.floor(node.z) - room), branch.lower)
        return replace(branch, lower=lower, upper=upper)

    def _evidence(self, bound: float, cut_short: bool) -> Evidence:
        task, region = self.task, self._region
        if (best := task.incumbent.best) is None:
            if bound == np.inf:
                raise Infeasible(no_integer_plan(region))
            self._note_bound(bound)
            text = "No plan in whole numbers was found that can be used."
            return Evidence(note=text, cut_short=cut_short)
        self._note_bound(bound := min(bound, best.value))
        note = "This is the best plan found, and no bound meets its objective."
        found = Evidence(*best, bound, note=note, tolerance=self._tolerance, cut_short=cut_short)
        if self._exact is None:
            with suppress(Termination, DomainError), region.holding(best.z):
                descent = local_method(task)(task, self._recorder, best.z, self._sizes)
                if not region.integer.all():
                    descent.run(self._tolerance, ROOT_PASSES)
                found.z, found.value = descent.z, descent.at.value
                found.multipliers = held_multipliers(descent)
        return found


def _split(branch: _Branch, j: int, value: float) -> list[_Branch]:
    upper, lower = branch.upper.copy(), branch.lower.copy()
    upper[j], lower[j] = np.floor(value), np.ceil(value)
    deeper = replace(branch, height=branch.height - 1)
    down = replace(deeper, upper=upper, origin=(0, j, value % 1))
    up = replace(deeper, lower=lower, origin=(1, j, 1 - value % 1))
    return [down, up] if value % 1 < 0.5 else [up, down]
