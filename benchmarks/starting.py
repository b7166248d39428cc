"""Whole processes: how long a new user waits for a first answer, and for the next."""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Row, at_most, timed

ROOT = Path(__file__).parents[1]
# The last release that compiled a kernel for any problem, however small.
RELEASE = "3727065"
# Of a process that only imports Pyomo, and of the others.
PEER_RUNS, RUNS = 7, 3


def running(*arguments: str, folder: str | Path = ROOT, **environment: str) -> None:
    command, variables = [sys.executable, *arguments], os.environ | environment
    subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)


def cold_and_warm(*arguments: str, folder: str | Path = ROOT) -> tuple[float, float]:
    """With an empty kernel cache, and with the one that this leaves."""
    times = []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(running, *arguments, folder=folder, NUMBA_CACHE_DIR=cache)
            times.append((timed(run)[0], timed(run)[0]))
    return min(cold for cold, _ in times), min(warm for _, warm in times)


def first_solve() -> Iterator[Row]:
    """Against a process that only imports Pyomo."""
    peer = timed(partial(running, "-c", "import pyomo.environ"), PEER_RUNS)[0]
    yield at_most(2.5, "import", timed(partial(running, "-c", "import pyomo_tsp"), 5)[0], peer)
    yield at_most(2.5, "--help", timed(partial(running, "-m", "pyomo_tsp", "--help"), 5)[0], peer)
    solving = partial(cold_and_warm, "-m", "pyomo_tsp", "solve")
    yield at_most(8, "farmer, empty cache", solving("models/farmer.py")[0], peer)
    for name in ("power_procurement", "wind_investment"):
        cold, warm = solving(f"models/{name}.py", "--scenarios", "1000")
        yield at_most(25, f"{name}, empty cache", cold, peer)
        yield at_most(10, f"{name}, compiled", warm, peer)


def readme() -> Iterator[Row]:
    """The README's market, against an earlier release from the clone's history."""
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    archive = subprocess.check_output(["git", "archive", RELEASE, "pyomo_tsp"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        theirs = cold_and_warm("-c", code, folder=old)
    ours = cold_and_warm("-c", code)
    yield at_most(0.5, f"the README's market, empty cache, against {RELEASE}", ours[0], theirs[0])
    yield at_most(1, f"the README's market, compiled, against {RELEASE}", ours[1], theirs[1])
