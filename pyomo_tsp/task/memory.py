"""What the solves of a study hand on. Each part is kept only as long as it is exactly true."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_tsp.oracle.evaluator import Evaluator, Store
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.sums import Sums
from pyomo_tsp.problem.fingerprint import Fingerprint
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Source

# The kinds of pass: of the L-shaped method, and of the level method.
PLAIN, PRICED = "plain", "priced"
# The latest passes of each kind that are kept. Older ones lie far off, and only slow the master.
MOST_PASSES = 150
# Fewer are kept if their cuts and bases would take more than this.
PASS_BYTES = 128_000_000
# Taking an old cost out of a pass leaves its rounding error in. So it may be at most this many
# times what is left, which keeps that error far below any tolerance.
MOST_LOST = 1e3


class Seen(NamedTuple):
    """A pass at z, which for the level method ends in prices."""

    z: Array
    sums: Sums
    bases: Array | None
    # The first stage's own terms, as they were then.
    own: Tape


class Memory:
    def __init__(self) -> None:
        self._print: Fingerprint | None = None
        self._problem: Problem | None = None
        self._source: Source | None = None
        # The last optimum of a convex program, and the prices of its standards.
        self.plan: Array | None = None
        self.prices: Array | None = None
        # The pieces along each line that was swept for a proof.
        self.sweeps: dict[Any, Any] = {}
        self._costs: dict[bytes, Array] = {}
        self._stores: dict[Any, Store] = {}
        self._passes: dict[str, list[Seen]] = {}
        self._names: list[str] = []
        # Whether this solve has taken another path than a fresh one would.
        self.was_used = False

    def turn_to(self, problem: Problem, source: Source, new: Fingerprint) -> None:
        """Forget what does not hold of this problem. `new` leaves out its measure."""
        old, before = self._print, self._problem
        changed = old is None or old.whole != new.whole
        if changed:
            self.sweeps, self._costs = {}, {}
        if old is None or old.matrices != new.matrices:
            self._stores = {}
        # A change of the first stage's cost also moves the level of a tail.
        moved = before is None or before.measure != problem.measure
        if moved or not old or old.passes != new.passes or (changed and problem.measure.levels):
            self._passes = {}
        names = problem.first.names[: problem.decisions.sum()]
        if names != self._names:
            self.plan = None
        if self.prices is not None and len(self.prices) != len(problem.standards.limits):
            self.prices = None
        self._print, self._problem, self._source, self._names = new, problem, source, names
        self.was_used = False

    def is_about(self, problem: Problem, source: Source) -> bool:
        return problem is self._problem and source is self._source

    def start(self) -> Array | None:
        if self.plan is None or self._problem is None:
            return None
        self.was_used, first = True, self._problem.first
        return np.append(self.plan, [0.0] * self._problem.measure.levels).clip(
            first.lower, first.upper
        )

    def lend_bases(self, evaluator: Evaluator, kind: str = PLAIN) -> Evaluator:
        evaluator.share_bases(self._stores.setdefault((kind, *evaluator.shape), Store()))
        return evaluator

    def lend_costs(self, evaluator: Evaluator) -> Evaluator:
        evaluator.known_costs = self._costs
        return evaluator

    def note(self, kind: str, z: Array, sums: Sums, bases: Array | None = None) -> None:
        """A pass in which every scenario had a solution."""
        assert self._print
        kept = self._passes.setdefault(kind, [])
        kept.append(Seen(z, sums, bases, self._print.own))
        size = np.asarray(sums.groups).nbytes + (0 if bases is None else bases.nbytes)
        del kept[: -min(MOST_PASSES, 1 + PASS_BYTES // size)]

    def has(self, kind: str) -> bool:
        return kind in self._passes

    def passes(
        self, kind: str, grouping: Grouping | None = None, source: Source | None = None
    ) -> list[Seen]:
        """As they would come out now. Only those within the bounds, where convexity is proved."""
        assert self._problem
        first, n, found = self._problem.first, self._problem.n, []
        weights = grouping.weights(source) if grouping and source else None
        for each in self._passes.get(kind, ()):
            if ((each.z[:n] < first.lower) | (each.z[:n] > first.upper)).any():
                continue
            old, now, then = each.sums, self._own(each.z), self._own(each.z, each.own)
            change = now - then
            left = np.abs(now) + np.abs(np.append(old.value, old.gradient) + change)
            if not (np.isfinite(change).all() and (np.abs(change) <= MOST_LOST * left).all()):
                continue
            value, slope = float(change[0]), change[1:]
            squares = old.gradient_squares + slope * (2 * old.gradient + slope)
            sums = replace(
                old, value=old.value + value, gradient=old.gradient + slope,
                magnitude=max(old.magnitude + value * np.sign(old.value), abs(old.value + value)),
                gradient_squares=squares.clip(0),
            )  # fmt: skip
            if grouping and weights is not None and (value or slope.any()):
                sums.groups = old.groups + np.outer(weights, grouping.own_row(value, slope))
            found.append(each._replace(sums=sums))
        self.was_used |= bool(found)
        return found

    def _own(self, z: Array, own: Tape | None = None) -> Array:
        """What the terms in the plan alone add to a pass at z: its value, and then its gradient."""
        assert self._problem and self._print
        n, own = self._problem.n, own or self._print.own
        (values,), (slopes,) = own(z[: (width := own.sizes[0])])
        factors = np.append(1, z[n:])
        values, slopes = values[: len(factors)], slopes.reshape(len(values), width)[: len(factors)]
        return np.r_[factors @ values, factors @ slopes, np.zeros(n - width), values[1:]]
