"""Visit every scenario of a source at one plan, in threads or on a Dask cluster."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.oracle.shares import Bases, Share, Visit, branches, call_work, recut, tree_sum
from pyomo_tsp.oracle.sums import Sums, costs_of, mean_of, sum_up
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.budget import begin_work
from pyomo_tsp.runtime.clock import Clock, working_time
from pyomo_tsp.runtime.cluster import Workers
from pyomo_tsp.runtime.progress import progress
from pyomo_tsp.runtime.threads import in_threads, thread_count
from pyomo_tsp.runtime.uncompiled import give_up_python, is_small
from pyomo_tsp.scenarios.repeats import find_repeats
from pyomo_tsp.scenarios.source import Chunk, Source

# Turns one chunk's costs into something that adds up.
Job = Callable[[Oracle, Array, Chunk, Costed], Any]

# Shares for each thread, so that all end at about the same time: here, and where each is a task.
LOCAL_SHARES, REMOTE_SHARES = 8, 2
# A shorter pass is mostly overhead, and does not show what a scenario takes.
TELLING_SECONDS = 0.03
# A study keeps the scenarios' costs at this many plans: those that each solve comes back to.
KNOWN_PLANS = 8


@dataclass
class Store:
    """The last bases of each share, and one for a chunk that has none."""

    bases: list[Bases] = field(default_factory=list)
    seed: Array | None = None


def _evaluating(
    job: Job, z: Array, slopes: bool, oracle: Oracle, chunk: Chunk, guess: Array | None
) -> tuple[Any, Array]:
    costed = oracle.evaluate(z, chunk, guess, slopes)
    return job(oracle, z, chunk, costed), costed.response.guess


class Evaluator:
    def __init__(
        self, oracle: Oracle, source: Source, clock: Clock, client: Any = None, once: bool = False
    ) -> None:
        """With `once`, nothing is remembered for another pass."""
        self.oracle, self.source, self.clock = oracle, source, clock
        self._cut = cut = recut(source, oracle.problem)
        if cut.chunk_count > 1 and is_small(0.0) and find_repeats(cut.chunk(0)) is None:
            # Python would spend its whole allowance on the first chunks.
            give_up_python()
        self._workers = None if client is None or oracle.is_held else Workers(client, oracle)
        fewest = (
            REMOTE_SHARES * self._workers.threads
            if self._workers
            else LOCAL_SHARES * thread_count()
        )
        ranges = branches(cut.chunk_count, fewest)
        ends = [min(each.stop * cut.chunk_size, cut.count) for each in ranges]
        self._sizes = np.diff(ends, prepend=0).tolist()
        parts = [(*cut.part(each), each.start, 0 if once else cut.count) for each in ranges]
        if self._workers:
            self._shares = self._workers.hold(Share, parts)
        else:
            self._shares = [Share(oracle, *part) for part in parts]
        self._store = Store([{} for _ in parts])
        self._is_cold = True
        # By plan, with the latest last.
        self.known_costs: dict[bytes, Array] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Evaluators of one second stage can share their bases if this is the same."""
        return self._cut.count, self._cut.chunk_size, len(self._shares)

    def share_bases(self, store: Store) -> None:
        store.bases = store.bases or self._store.bases
        self._store = store
        for share, bases in zip([] if self._workers else self._shares, store.bases):
            share.start_from(bases)

    def sums(self, z: Array, grouping: Grouping | None = None) -> Sums:
        groups = grouping.count(self.source.count) if grouping else 0
        sums: Sums = self.run(partial(sum_up, grouping=grouping, groups=groups), z)
        return sums

    def run(self, job: Job, z: Array, slopes: bool = True) -> Any:
        problem, began = self.oracle.problem, working_time()
        if self._store.seed is None and problem.stage.warm_starts and self._cut.chunk_count > 1:
            # A first basis is dear, so one is found for all the chunks.
            first = next(self._cut.chunk(0).batches(1))
            self._store.seed = self.oracle.solver.respond(z, first).guess
        found = self.visit(partial(_evaluating, job, z, slopes))
        # A first pass has no bases, just as the one that evaluates the final plan.
        if (
            self._is_cold
            and not problem.is_relaxation
            and (seconds := working_time() - began) > TELLING_SECONDS
        ):
            # Passes over all the scenarios give evaluated plans, but for levels and integers.
            pending = problem.measure.levels or problem.integer_recourse
            needless = self.source.count >= self.clock.owed and not pending
            self.clock.note_pace(0.0 if needless else seconds / self.source.count)
        self._is_cold = False
        return found

    def mean(self, x: Array) -> tuple[float, int]:
        """The mean cost, and how many scenarios it leaves out for want of compensation."""
        value, unsolved = self.run(mean_of, x, slopes=False)
        return float(value), int(unsolved)

    def costs(self, x: Array) -> Array:
        """Of each scenario; infinite where it has no compensation, NaN if that is undecided."""
        if (known := self.known_costs) is None:
            return np.concatenate(self.run(costs_of, x, slopes=False))
        key = x[self.oracle.problem.decisions].tobytes()
        costs = known.pop(key, None)
        known[key] = np.concatenate(self.run(costs_of, x, slopes=False)) if costs is None else costs
        if len(known) > KNOWN_PLANS:
            del known[next(iter(known))]
        return known[key].copy()

    def visit(self, visit: Visit) -> Any:
        begin_work(call_work(self.oracle.problem, self.source.count))
        if len(self._shares) == 1 and not self._workers:
            return self._shares[0].run(visit, self._store.seed, self.clock.check)
        with progress("second stage", self.source.count, "scenarios") as advance:
            return tree_sum(self._results(visit, advance))

    def _results(self, visit: Visit, advance: Callable[[int], object]) -> Iterator[Any]:
        seed, check, shares = self._store.seed, self.clock.check, self._shares
        if self._workers is None:
            results = in_threads(lambda share: share.run(visit, seed, check), shares)
        elif not self.oracle.problem.stage.warm_starts:
            results = self._workers.call(shares, "run", [(visit, seed)] * len(shares), check)
        else:
            # A degenerate program's slopes depend on the basis that it starts from.
            arguments = [(visit, seed, bases) for bases in self._store.bases]
            found, bases = zip(*self._workers.call(shares, "run_from", arguments, check))
            results, self._store.bases = iter(found), list(bases)
        for size, result in zip(self._sizes, results):
            advance(size)
            yield result
