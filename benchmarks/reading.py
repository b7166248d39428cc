"""Reading a model, against Pyomo's LP writer on one scenario of it, and as the model grows."""

import gc
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks import bidder, ordinary
from benchmarks.measure import Row, at_most, seconds
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.reading.reader import read

# Reading may take so many times as long as the writer, and so many seconds more.
TIMES, GRACE = 2, 0.5
# For ten times the variables.
MOST_GROWTH = 12
REPEATS = 3


def model_reading() -> Iterator[Row]:
    read(*ordinary.farm(3, 3))
    for name, make in {**ordinary.MODELS, "battery": partial(bidder.battery, slice(0, 2))}.items():
        model, table = make()
        ours, writer = _cpu_time(partial(read, model, table)), _writing(model)
        target, met = f"at most {TIMES}x + {GRACE} s", ours <= TIMES * writer + GRACE
        peer, ratio = f"{seconds(writer)} LP writer", f"{ours / writer:.3g}x"
        yield Row(f"reading {name}", seconds(ours), peer, ratio, target, met)
    for make, size in ((ordinary.farm, 500), (ordinary.expansion, 100), (ordinary.commitment, 15)):
        large, small = (partial(read, *make(each, 5)) for each in (10 * size, size))
        what = f"reading {make.__name__}, ten times as wide"
        yield at_most(MOST_GROWTH, f"{what}: time", _cpu_time(large), _cpu_time(small))
        yield at_most(
            MOST_GROWTH, f"{what}: memory", _peak(large), _peak(small), "{:.1f} MB".format
        )


def _writing(model: Any) -> float:
    """With its RandomParams given values, a model is one scenario. Only one Objective may stay."""
    stages = Stages(model)
    for entry in stages.random_entries():
        entry.set_value(1.0)
    for follower in stages.followers:
        follower.objective.deactivate()
    with tempfile.TemporaryDirectory() as folder:
        return _cpu_time(partial(model.write, f"{folder}/one.lp"))


def _cpu_time(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(REPEATS):
        gc.collect()
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _peak(work: Callable[[], Any]) -> float:
    """In MB, of what Python and NumPy allocate. CasADi's expressions are not seen."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()
