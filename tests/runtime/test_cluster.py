import json
import os
import signal
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
from builders import mpec, stocking, table
from distributed import Client, LocalCluster, wait
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyomo_tsp as tsp
from benchmarks.standards import fill_rates
from models import congestion, power_procurement, production_planning, wind_investment
from pyomo_tsp.cli import main
from pyomo_tsp.oracle.shares import Share, branches, tree_sum
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.cluster import Workers
from pyomo_tsp.scenarios.draws import Draws


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        # By default a worker is closed for good if it is absent 15 s after any earlier kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}),
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def assert_same(remote, local):
    assert remote.status == local.status and remote.status.solved
    assert remote.objective == pytest.approx(local.objective, rel=1e-9)
    assert remote.x.tolist() == pytest.approx(local.x.tolist(), rel=1e-9)


@pytest.mark.parametrize(
    ("make", "as_table", "risk"),
    [
        (production_planning.create_model, False, None),
        (production_planning.create_model, True, tsp.CVaR(0.9)),
        (lambda: stocking([[1, -1], [-1, 1]], [2, 3], stats.norm(10, 2)), False, None),
    ],
)
@pytest.mark.long
def test_the_answer_is_the_local_one(client, make, as_table, risk):
    scenarios = tsp.sample(make(), 20_000) if as_table else 20_000
    m = make()
    assert_same(
        *(
            tsp.solve(each, "reduced", scenarios, risk=risk, client=c)
            for each, c in ((m, client), (make(), None))
        )
    )
    remote, local = (tsp.evaluate(m, scenarios, risk=risk, client=c) for c in (client, None))
    assert remote.interval == pytest.approx(local.interval, rel=1e-12)


def test_work_is_dealt_evenly_and_comes_back_in_order(client):
    """One task a thread, so that none waits and is stolen."""
    workers = Workers(client, 10)
    found = list(workers.map(lambda shared, item: (shared + item, os.getpid()), range(4)))
    assert [value for value, _ in found] == list(range(10, 14))
    assert list(Counter(pid for _, pid in found).values()) == [2, 2]
    held = workers.hold(lambda shared: [], [()] * 4)
    wait(held)
    assert list(Counter(where[0] for where in client.who_has(held).values()).values()) == [2, 2]


def test_a_workers_error_names_the_scenario(client):
    m = mpec([[1]], lambda x, d: [d[0] ** 0.5 - x[0]], lambda x: x[0], [(0, 5)], law="table")
    scenarios = table([1.0] * 9000 + [-1.0] + [1.0] * 9000).rename(index="hour {}".format)
    with pytest.raises(tsp.DomainError, match="scenario hour 9000"):
        tsp.evaluate(m, scenarios, plan={"plan.x[0]": 1}, client=client)


def test_the_command_line(client, capfd):
    model = str(Path(power_procurement.__file__))
    arguments = ["solve", model, "--scenarios", "20000", "--json", "-"]
    assert main([*arguments, "--scheduler", client.scheduler.address]) == 0
    expected = tsp.solve(power_procurement.create_model(), scenarios=20_000).objective
    assert json.loads(capfd.readouterr().out)["objective"] == pytest.approx(expected, rel=1e-9)


@pytest.fixture
def killing(client, monkeypatch):
    """Kills the worker that holds the most, as the third round of tasks is sent."""
    rounds, results = [], Workers._results

    def killing_once(self, futures, check, **options):
        rounds.append(len(futures))
        if len(rounds) == 3:
            holder = max(client.has_what().items(), key=lambda pair: len(pair[1]))[0]
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return results(self, futures, check, **options)

    client.wait_for_workers(2, timeout=60)
    # A worker that is killed before its nanny has seen it start is not replaced.
    for nanny in client.cluster.workers.values():
        client.sync(nanny.process.running.wait, callback_timeout=60)
    monkeypatch.setattr(Workers, "_results", killing_once)
    yield
    assert len(rounds) >= 3


@pytest.mark.long
def test_a_worker_killed_mid_solve(client, killing):
    m = production_planning.create_model()
    scenarios = tsp.sample(m, 50_000)
    remote = tsp.solve(m, scenarios=scenarios, client=client, load_solutions=False)
    assert_same(remote, tsp.solve(m, scenarios=scenarios))


@pytest.mark.parametrize(
    ("method", "model", "options"),
    [
        ("sqg", {"sites": [107, 223]}, {"draws": 6000, "tolerance": 0.01}),
        ("search", {"leader": "merchant", "sites": [107]}, {}),
        ("reduced", {"farm": 300}, {}),
    ],
)
@pytest.mark.long
def test_a_real_network_with_a_worker_killed(client, killing, data, method, model, options):
    m = wind_investment.create_model(data / "rts-gmlc", **model)
    hours = pd.read_csv(data / "rts-gmlc" / "hours.csv")[::40]
    remote = tsp.solve(m, method, hours, client=client, load_solutions=False, **options)
    local = tsp.solve(m, method, hours, **options)
    assert_same(remote, local)
    assert remote.history["objective"].equals(local.history["objective"])


@pytest.mark.parametrize("model", [{}, {"leader": "merchant", "sites": [4]}])
@pytest.mark.long
def test_an_assessment_is_the_local_one(client, killing, model):
    m = wind_investment.create_model(**model)
    tsp.solve(m, scenarios=100)
    remote, local = (tsp.assess(m, 60, replications=3, client=c) for c in (client, None))
    for name in ("gap", "vss", "evpi"):
        assert getattr(remote, name) == pytest.approx(getattr(local, name), rel=1e-12)


def test_a_pass_that_is_run_again_leaves_the_next_one_its_bases():
    oracle = SimpleNamespace(problem=read(wind_investment.create_model()).problem)
    source = Draws(oracle.problem.layout, 4, 0, "mc")
    share, size = Share(oracle, source, range(1), 0, 4), (4, oracle.problem.m)

    def earlier(oracle, chunk, guess):
        return 0, np.zeros(size, bool)

    def later(oracle, chunk, guess):
        share.run_from(earlier, None, stale)
        return 0, np.ones(size, bool)

    stale = {}
    bases = share.run_from(later, None, {})[1]
    assert bases[0, 0].all() and not stale[0, 0].any()


@given(chunks=st.integers(1, 300), fewest=st.integers(1, 600))
def test_sums_do_not_depend_on_the_shares(chunks, fewest):
    terms, shares = np.random.default_rng(chunks).lognormal(0, 9, chunks), branches(chunks, fewest)
    assert len(shares) >= min(chunks, fewest)
    assert tree_sum(tree_sum(terms[share]) for share in shares) == tree_sum(terms)


def test_standards_are_met_on_a_cluster(client):
    model, demands = fill_rates(3, 60)
    options = {"method": "reduced", "scenarios": demands, "load_solutions": False}
    here, there = tsp.solve(model, **options), tsp.solve(model, client=client, **options)
    assert there.status == "optimal" and there.measures.holds.all()
    assert there.objective == pytest.approx(here.objective, rel=1e-6)


def test_a_nonlinear_second_stage_gives_the_same_on_workers(client):
    remote, local = (
        tsp.evaluate(congestion.create_model(), scenarios=600, client=each)
        for each in (client, None)
    )
    assert remote.mean == pytest.approx(local.mean, rel=1e-9)
    assert remote.gradient.tolist() == pytest.approx(local.gradient.tolist(), rel=1e-6)
