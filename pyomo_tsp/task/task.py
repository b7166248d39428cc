"""What a method is given, and what it hands back."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.grouping import Grouping
from pyomo_tsp.oracle.hessian import Hessian
from pyomo_tsp.oracle.oracle import Oracle
from pyomo_tsp.oracle.parametric import Tracer
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.progress import Pace
from pyomo_tsp.scenarios.source import Source, Table
from pyomo_tsp.task.incumbent import Incumbent

logger = logging.getLogger(__name__)


class History:
    """One row an iteration. With `tee` rows are printed as they come, and otherwise logged.

    Only the `main` one, of the solve that the user asked for, logs at INFO.
    """

    def __init__(self, clock: Clock, sense: int, tee: bool = False, main: bool = False) -> None:
        self.level = logging.INFO if main else logging.DEBUG
        self._pace = Pace(at_once=True)
        self.rows: list[dict[str, Any]] = []
        self.on_row: Callable[[int], object] = lambda count: None
        self._clock, self._sense, self._tee = clock, sense, tee

    def record(self, cost: float, **columns: float) -> None:
        row = {"iteration": len(self.rows), "objective": self._sense * cost, **columns}
        row["seconds"] = self._clock.elapsed
        if self._tee:
            if not self.rows or self.rows[-1].keys() != row.keys():
                print("".join(f"{name:>16}" for name in row))
            print("".join(_cell(name, value) for name, value in row.items()), flush=True)
        elif logger.isEnabledFor(level := self.level if self._pace.is_due() else logging.DEBUG):
            cells = (f"{name} {_cell(name, value).strip()}" for name, value in row.items())
            logger.log(level, "%s", ", ".join(cells))
        self.rows.append(row)
        self.on_row(1)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows or {"iteration": [], "objective": [], "seconds": []})


def _cell(name: str, value: float) -> str:
    style = "," if isinstance(value, int) else ".10g" if name == "objective" else ".3g"
    return f"{value:16{style}}"


@dataclass
class Task:
    oracle: Oracle
    source: Source
    clock: Clock
    history: History
    seed: int = 0
    tee: bool = False
    # Whether `source` only stands in for distributions that SQG draws from afresh.
    fresh_draws: bool = False
    warnings: list[str] = field(default_factory=list)
    incumbent: Incumbent = field(default_factory=Incumbent)
    known_nonconvexity: str | None = None
    # In place of the Vars' values.
    start: Array | None = None
    # A Dask client, for the passes over all of `source`.
    client: Any = None
    # The work that cutting planes may still take before they hand over, as `Problem.effort` counts.
    budget: float = math.inf

    def __post_init__(self) -> None:
        self.problem = self.oracle.problem

    def __reduce__(self) -> tuple[Any, ...]:
        """For a worker, which needs only what `on` takes from it."""
        return _for_worker, (self.oracle, self.seed, self.nonconvexity, self.start)

    def evaluator(self, once: bool = False) -> Evaluator:
        return Evaluator(self.oracle, self.source, self.clock, self.client, once)

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.oracle)

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.oracle)

    @cached_property
    def region(self) -> Region:
        return Region(self.problem, self.source)

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(self.problem)

    def on(self, source: Source) -> "Task":
        """A silent task for other scenarios. What is proved of this one must hold of them too."""
        history = History(self.clock, self.problem.sense)
        task = Task(self.oracle, source, self.clock, history, self.seed)
        task.known_nonconvexity, task.start = self.nonconvexity, self.start
        task.hessian, task.region = self.hessian, self.region.without_cuts(source)
        if self.nonconvexity:
            task.tracer = self.tracer
        return task

    @property
    def nonconvexity(self) -> str:
        """Why the program is not proved convex, or "" if it is."""
        if self.known_nonconvexity is None:
            self.known_nonconvexity = nonconvexity(self.problem, self.source, self.fresh_draws)
        return self.known_nonconvexity

    @property
    def local_note(self) -> str:
        return f"A local optimum. A better plan may exist, because {self.nonconvexity}."


def _for_worker(oracle: Oracle, seed: int, nonconvexity: str, start: Array | None) -> Task:
    clock, source = Clock(), Table.of_one(np.zeros(oracle.problem.layout.width), "")
    history = History(clock, oracle.problem.sense)
    return Task(oracle, source, clock, history, seed, known_nonconvexity=nonconvexity, start=start)
