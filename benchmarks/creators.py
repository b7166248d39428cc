"""`from_scenarios`, against mpi-sppy's extensive form of the same scenario creator."""

import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo

import pyomo_tsp as tsp
from benchmarks.measure import Row, at_least, at_most, require_agreement

SCENARIOS = 1000
# mpi-sppy's farmer has three crops for each unit of this.
MULTIPLIER = 10


def scenario_creators() -> Iterator[Row]:
    from mpisppy.tests.examples import farmer
    from mpisppy.utils.sputils import create_EF

    creator, keywords = farmer.scenario_creator, {"crops_multiplier": MULTIPLIER}
    names = farmer.scenario_names_creator(SCENARIOS)
    model, table = tsp.from_scenarios(creator, names[:100], **keywords)
    tsp.solve(model, scenarios=table)  # Loads the kernels.

    reading, (model, table) = _cpu_time(lambda: tsp.from_scenarios(creator, names, **keywords))
    solving, result = _cpu_time(lambda: tsp.solve(model, scenarios=table))
    highs = pyo.SolverFactory("highs")
    building, form = _cpu_time(lambda: create_EF(names, creator, keywords))
    handing, _ = _cpu_time(lambda: highs.set_instance(form))
    # The form has not changed since it was handed over, so the peer need not look for changes.
    for check in highs.config.auto_updates:
        highs.config.auto_updates[check] = False
    running, _ = _cpu_time(lambda: highs.solve(form))
    require_agreement(result.objective, pyo.value(form.EF_Obj))

    what = f"farmer, {3 * MULTIPLIER} crops and {SCENARIOS:,} scenarios, CPU time"
    yield at_most(1, f"{what}: from_scenarios", reading, building + handing)
    ours, peer = reading + solving, building + handing + running
    yield at_least(3, f"{what}: creator to answer", ours, peer, "mpi-sppy and HiGHS")


def _cpu_time(work: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer
