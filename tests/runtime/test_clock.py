import threading

import numpy as np
import pytest

from pyomo_tsp.lcp import engine_for
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.preemption import abandonable


@pytest.mark.parametrize("cheapest", [False, True])
def test_the_dense_kernels_stop_at_the_alarm(cheapest):
    rng, clock = np.random.default_rng(0), Clock(0)
    engine, q = engine_for(rng.random((60, 60)) + 0.01 * np.eye(60)), rng.random((1000, 60))
    with pytest.raises(Stopped), clock.running():
        clock.alarm[0] = True
        engine.cheapest(q, q) if cheapest else engine.solve(q)


def test_compiled_code_that_ends_late_is_left_behind():
    release = threading.Event()
    with pytest.raises(Stopped), Clock(0.01).running():
        abandonable(release.wait)
    release.set()
    assert abandonable(lambda: 7) == 7
