"""How accuracy, time and memory grow."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np

import pyomo_tsp as tsp
from benchmarks.dispatch import many_years, one_year, rts_folder
from benchmarks.families import Planning
from benchmarks.linear_recourse import telecom
from benchmarks.measure import (
    Row,
    at_least,
    at_most,
    in_new_process,
    require_agreement,
    seconds,
    timed,
)
from benchmarks.peers import by_hand
from models.wind_investment import create_model
from pyomo_tsp.oracle.evaluator import Evaluator
from pyomo_tsp.oracle.shares import Visit
from pyomo_tsp.runtime.threads import thread_count

CORES = 256
PRELUDE = "import pyomo_tsp as tsp\nfrom benchmarks.families import Planning\n"


def accuracy() -> Iterator[Row]:
    """True gaps are measured on 2^18 Sobol points, and averaged over 20 seeds."""
    for kind, unit in (("symmetric", 1), ("symmetric", 1e4), ("symmetric", 1e-4), ("network", 1)):
        model = Planning.make(10, 10, 1, kind).model(unit)
        solve = partial(tsp.solve, model, load_solutions=False)
        truth = tsp.sample(model, 2**18, seed=99, sampler="sobol")
        best = solve(scenarios=truth).objective
        gaps = []
        for how in ({"method": "sqg", "draws": 20_000}, {"scenarios": 20_000}):
            costs = [tsp.evaluate(model, truth, plan=solve(seed=s, **how)).mean for s in range(20)]
            gaps.append(np.mean(costs) / best - 1)
        what = f"SQG's gap after 20,000 draws, {kind}, units {unit:g}"
        yield at_most(4, what, *gaps, show="{:.1e}".format)


def growth() -> Iterator[Row]:
    for method, kind, option, sizes in (
        ("reduced", "symmetric", "scenarios", (10**5, 10**6, 10**7)),
        ("sqg", "symmetric", "draws", (10**5, 10**6, 10**7)),
        ("extensive", "symmetric", "scenarios", (500, 5000)),
        ("extensive", "nonsymmetric", "scenarios", (500, 5000)),
    ):
        solve = partial(tsp.solve, Planning.make(10, 10, 1, kind).model(), load_solutions=False)
        times = {n: timed(partial(solve, method, **{option: n}), 2)[0] for n in sizes}
        for small, large in pairwise(sizes):
            what = f"`{method}`, {kind}, {large:,} against {small:,} {option}"
            yield at_most(12, what, times[large], times[small])


def memory() -> Iterator[Row]:
    for what, size, call in (
        ("`reduced`, 10 million drawn scenarios", "10, 10, 1", "'reduced', 10**7"),
        ("`sqg`, 10 million draws", "10, 10, 1", "'sqg', draws=10**7"),
        ("`reduced`, 200, 200, 10000, network", "200, 200, 1, 'network'", "'reduced', 10_000"),
    ):
        out = in_new_process(
            f"{PRELUDE}model = Planning.make({size}).model()\nstart = time.perf_counter()\n"
            f"out['status'] = tsp.solve(model, {call}).status\n"
            f"out['s'] = time.perf_counter() - start"
        )
        met = out["mb"] < 1000 and out["status"] in ("optimal", "converged")
        ours = f"{seconds(out['s'])}, {out['mb']:.0f} MB"
        yield Row(what, ours, "", out["status"], "solved, under 1 GB", met)


def writing() -> Iterator[Row]:
    case = Planning.make(10, 10, 500)
    ours = timed(partial(tsp.extensive_form, case.model(), case.table()), 3)[0]
    yield at_most(3, "`extensive_form`, 10, 10, 500", ours, timed(partial(by_hand, case), 3)[0])


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for style in ({}, {"sep": ";", "decimal": ","}):
            runs = []
            for count in (30_000, 300_000):
                path = Path(folder, "table.csv")
                Planning.make(10, 10, count).table().round(4).to_csv(path, index=False, **style)
                runs.append(
                    in_new_process(
                        f"{PRELUDE}model = Planning.make(10, 10, 1).model()\n"
                        f"start = time.perf_counter()\ntsp.read_scenarios({str(path)!r}, model)\n"
                        f"out['s'] = time.perf_counter() - start"
                    )
                )
            small, large = (f"{seconds(run['s'])}, {run['mb']:.0f} MB" for run in runs)
            ratio = runs[1]["s"] / runs[0]["s"]
            what = "reading 300,000 against 30,000 rows of 20" + ", decimal commas" * bool(style)
            yield Row(what, large, small, f"{ratio:.1f}x", "about 10x", ratio <= 13)


def cluster() -> Iterator[Row]:
    """Two worker processes on the same cores as the two threads: what Dask itself costs."""
    import dask
    from distributed import Client, LocalCluster

    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    solve = partial(tsp.solve, load_solutions=False)
    workers = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with workers, Client(workers) as client:
        planning, heavy = Planning.make(10, 10, 1).model(), telecom(300)
        merchant = create_model(rts_folder(), "merchant", [107])
        for what, model, scenarios in (
            ("100,000 scenarios", planning, 100_000),
            ("10 million scenarios", planning, 10_000_000),
            ("merchant, 8,784 hours", merchant, one_year()),
            ("telecom, 300 scenarios", heavy.model(), heavy.table()),
        ):
            # Untimed, and large enough that both workers load the kernels.
            solve(model, scenarios=100_000 if model is planning else scenarios[:100], client=client)
            ours, remote = timed(partial(solve, model, scenarios=scenarios, client=client))
            peer, local = timed(partial(solve, model, scenarios=scenarios))
            require_agreement(remote.objective, local.objective, 1e-12)
            yield at_most(1.3, f"two Dask workers against two threads, {what}", ours, peer)


def cores() -> Iterator[Row]:
    """What 256 cores would bring, from the parts of a local solve and the cost of Dask's tasks."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as workers,
        Client(workers) as client,
    ):
        task = timed(lambda: client.gather(client.map(abs, range(CORES), pure=False)), 5)[0] / CORES
    heavy, visit, passes = telecom(1000), Evaluator.visit, []

    def timing(sweep: Evaluator, work: Visit) -> object:
        took, found = timed(lambda: visit(sweep, work))
        passes.append((took, sweep._cut.chunk_count))
        return found

    for what, model, scenarios in (
        ("telecom, 1,000 scenarios", heavy.model(), heavy.table()),
        ("merchant, ten years", create_model(rts_folder(), "merchant", [107]), many_years(10)),
        ("10 million scenarios of 10 pairs", Planning.make(10, 10, 1).model(), 10_000_000),
    ):
        passes.clear()
        with mock.patch.object(Evaluator, "visit", timing):
            local = timed(partial(tsp.solve, model, scenarios=scenarios))[0]
        times, chunks = np.array(passes).T
        serial, tasks = local - times.sum(), chunks.clip(max=4 * CORES)
        spread = (thread_count() * times / chunks.clip(max=CORES) + tasks * task).sum()
        parts = f"{len(times)} passes, {seconds(serial)} outside them, {seconds(task)} a task"
        yield at_least(1, f"estimate for {CORES} cores, {what}: {parts}", serial + spread, local)
