"""Solvers leave the user's process its thread pools and its signals."""

import ctypes
import functools
import gc
import os
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numpy as np
import pyscipopt
import pytest
from scipy import sparse

import pyomo_tsp as tsp
from benchmarks.small_bilevel import coupled
from models import farmer
from pyomo_tsp.equivalent import highs, scip
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.highs import End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram


def packing(n, integer=False):
    rng = np.random.default_rng(0)
    box = LinearProgram.of_box(np.zeros(n), np.ones(n), integer)
    rows = sparse.csr_array(rng.uniform(1, 2, (n, n)))
    return box._replace(costs=-rng.uniform(1, 1.01, n)).with_rows(rows, upper=n / 2)


def users_run_works(threads):
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", threads)
    own.addVariable(0, 1)
    return own.run() == highspy.HighsStatus.kOk


def in_a_new_thread(work):
    """Where HiGHS has no pool yet."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_the_user_chooses_the_threads_of_highs_after_a_solve():
    def work():
        tsp.solve(farmer.create_model(), "direct", farmer.scenarios())
        return users_run_works(7)

    assert in_a_new_thread(work)


@pytest.mark.parametrize("integer", [False, True])
def test_the_users_own_pool_is_left_as_it_was(integer):
    def work():
        assert users_run_works(3)
        solver = Highs(packing(8, integer))
        assert solver.solve() is End.OPTIMAL and solver.solve() is End.OPTIMAL
        assert integer or solver.pivots() == 0
        assert users_run_works(3) and not users_run_works(5)

    in_a_new_thread(work)


FORK = """
import os, signal, time, clarabel, numpy as np
from scipy import sparse
from test_process import End, Highs, packing, users_run_works
from pyomo_tsp.equivalent.clarabel import solve_quadratic
from pyomo_tsp.equivalent.matrices import Curvature

# So dense that Clarabel chooses its parallel factorisation.
qp, unit = packing(400), sparse.eye_array(400, format="csr")

def solve():
    assert Highs(packing(10, True)).solve() is End.OPTIMAL
    assert solve_quadratic(qp, Curvature(unit, {}), False, 1, float).end is End.OPTIMAL

def in_child(work):
    if not os.fork():
        signal.alarm(120)
        work()
        os._exit(0)
    assert os.wait()[1] == 0

def users_own():
    assert users_run_works(4)
    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(400)]
    P, A = sparse.csc_matrix(unit), sparse.csc_matrix(qp.rows)
    clarabel.DefaultSolver(P, qp.costs, A, qp.row_upper, cones, settings).solve()

before = len(os.listdir("/proc/self/task"))
solve()
# A thread that Python has joined takes a moment to leave /proc.
time.sleep(0.5)
assert len(os.listdir("/proc/self/task")) == before
in_child(solve)
in_child(users_own)
users_own()
in_child(solve)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
def test_a_forked_child_can_use_every_solver():
    here = Path(__file__).parent
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [here, here.parents[1]]))}
    ended = subprocess.run(
        [sys.executable, "-c", FORK], env=os.environ | paths, capture_output=True
    )
    assert ended.returncode == 0, ended.stderr.decode()


def test_ctrl_c_stops_both_sides_of_the_race(monkeypatch):
    solvers, clock = [], Clock()

    class Interrupted(Highs):
        def __init__(self, *given, **options):
            super().__init__(*given, **options)
            solvers.append(self)
            self.stop_when(self.press)

        def press(self, pivots):
            clock.interrupted = clock.alarm[0] = True
            return False

    monkeypatch.setattr(highs, "Highs", Interrupted)
    with clock.running(), pytest.raises(Stopped):
        highs.solve_linear(packing(200), 1, False)
    ends = [each._solver.getModelStatus().name for each in solvers]
    assert len(ends) == 2 and "kInterrupt" in ends and set(ends) <= {"kInterrupt", "kTimeLimit"}


@pytest.fixture
def ctrl_c_in_scip(monkeypatch):
    """Pressed once, from inside SCIP. Lists how its runs ended."""
    statuses = []

    class Press(pyscipopt.Eventhdlr):
        def eventinit(self):
            self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.PRESOLVEROUND, self)

    class Model(pyscipopt.Model):
        def optimizeNogil(self):
            assert not self.getParam("misc/catchctrlc")
            try:
                super().optimizeNogil()
            finally:
                statuses.append(self.getStatus())

    def listen(module, model, usual=scip._listen):
        # Sent with no Python frame, in which the handler would run at once.
        press, presses = Press(), map(ctypes.CDLL(None)["raise"], [int(signal.SIGINT)])
        press.eventexec = functools.partial(next, presses)
        model.includeEventhdlr(press, "press", "")
        return usual(module, model)

    monkeypatch.setattr(pyscipopt, "Model", Model)
    monkeypatch.setattr(scip, "_listen", listen)
    before = signal.getsignal(signal.SIGINT)
    yield statuses
    signal.signal(signal.SIGINT, before)


def solve_by_scip():
    model, table = coupled(0)
    return tsp.solve(model, "global", table)


def test_ctrl_c_stops_scip(ctrl_c_in_scip):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    solve_by_scip()
    assert ctrl_c_in_scip == ["userinterrupt"]


def test_the_users_handler_hears_ctrl_c_while_scip_goes_on(ctrl_c_in_scip):
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(len(ctrl_c_in_scip)))
    assert solve_by_scip().status == "optimal"
    assert heard[0] == 0 and "userinterrupt" not in ctrl_c_in_scip


def test_what_the_users_handler_raises_stops_scip(ctrl_c_in_scip):
    def leave(*_):
        raise TimeoutError

    signal.signal(signal.SIGINT, leave)
    with pytest.raises(TimeoutError):
        solve_by_scip()
    assert ctrl_c_in_scip == ["userinterrupt"]


def test_listening_keeps_no_model_alive():
    gc.disable()
    try:
        scip._listen(pyscipopt, model := pyscipopt.Model())
        model.hideOutput()
        model.optimizeNogil()
        model.freeTransform()
        left = weakref.ref(model)
        del model
        assert left() is None
    finally:
        gc.enable()


def test_only_scips_own_errors_are_passed_over(monkeypatch):
    class Model(pyscipopt.Model):
        def optimizeNogil(self):
            raise AttributeError("optimizeNogil")

    monkeypatch.setattr(pyscipopt, "Model", Model)
    with pytest.raises(AttributeError):
        solve_by_scip()
