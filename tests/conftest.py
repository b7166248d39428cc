import os
import shutil
import sysconfig
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The first example of a run may compile a kernel, so there is no deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """An LP goes first, so that one worker compiles the largest kernel and the rest load it."""
    items.sort(key=lambda item: item.originalname != "test_farmer")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PYOMO_TSP_DATA")
    if not folder:
        pytest.skip("set PYOMO_TSP_DATA to the folder of outside data to run this test")
    return Path(folder)


def ipopt_executables():
    """Those that PYOMO_TSP_IPOPT lists, or else `pounce`, a port of Ipopt that pip can install."""
    if listed := os.environ.get("PYOMO_TSP_IPOPT"):
        return [os.path.abspath(path) for path in listed.split(os.pathsep)]
    return [shutil.which("pounce", path=sysconfig.get_path("scripts")) or shutil.which("pounce")]


@pytest.fixture(scope="session", params=ipopt_executables())
def executable(request):
    if not request.param:
        pytest.skip("set PYOMO_TSP_IPOPT to an Ipopt executable, or install pounce-solver")
    return request.param
