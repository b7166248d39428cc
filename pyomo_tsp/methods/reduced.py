"""The sampled problem in x alone, with y eliminated by LCP solves."""

from contextlib import suppress
from typing import Any

from pyomo_tsp.errors import DomainError
from pyomo_tsp.methods.descent import Descent
from pyomo_tsp.methods.feasibility import Uncompensated
from pyomo_tsp.methods.starts import Start, approach, first_start, scout, start_count
from pyomo_tsp.methods.task import Outcome, Status, Task
from pyomo_tsp.problem.sweep import Sweep
from pyomo_tsp.problem.verdicts import Unbounded
from pyomo_tsp.runtime.options import positive_number, whole_number

DEFAULT_SCENARIOS = 100_000
# A subsample is solved first if the whole is at least eight times as large.
SUBSAMPLES = (2048, 65_536)


def run(
    task: Task,
    *,
    client: Any = None,
    tolerance: float = 1e-8,
    max_iterations: int = 2000,
    starts: int | None = None,
) -> Outcome:
    tolerance = positive_number("tolerance", tolerance)
    most = whole_number("max_iterations", max_iterations)
    count = start_count(task, starts)
    sweep = Sweep(task.oracle, task.source, task.clock, client)
    first = first_start(task)
    # From the origin sizes can only grow, and the descent follows the cost's size by itself.
    if task.problem.default_start().any() or task.oracle.risk:
        first = approach(task, first)
    start = next(iter(scout(task, first, count)), first) if count > 1 else first

    def report(descent: Descent) -> None:
        whole = descent.sweep is sweep
        task.incumbent = (descent.z, descent.at.value if whole else None)
        task.history.record(descent.at.value, gap=descent.gap, scenarios=descent.sweep.source.count)

    before = None
    for size in SUBSAMPLES:
        if 8 * size <= task.source.count:
            # What holds of a subsample alone decides nothing.
            with suppress(Unbounded, Uncompensated, DomainError):
                part = Sweep(task.oracle, task.source.subsample(size), task.clock)
                descent = Descent(task, part, *start, before)
                descent.run(0.01 / size, min(most, 100), report)
                start, before = Start(descent.z, start.sizes), descent
    try:
        descent = Descent(task, sweep, *start, before)
    except DomainError:
        descent = Descent(task, sweep, *first)

    if descent.run(tolerance, most, report):
        return task.optimum(descent.z, descent.multipliers, descent.at.value)
    text = (
        f"Optimality was not proved: a better plan may gain about {descent.gap:.3g}. "
        f"{descent.obstacle or 'Raise max_iterations or tolerance.'}"
    )
    return Outcome(Status.limit, text, descent.z, value=descent.at.value)
