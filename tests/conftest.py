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


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PYOMO_TSP_DATA")
    if not folder:
        pytest.skip("set PYOMO_TSP_DATA to the folder of outside data to run this test")
    return Path(folder)


@pytest.fixture(scope="session")
def pounce():
    """A port of Ipopt, standing in for the executable."""
    found = shutil.which("pounce", path=sysconfig.get_path("scripts")) or shutil.which("pounce")
    if not found:
        pytest.skip("pounce-solver is not installed")
    return found
