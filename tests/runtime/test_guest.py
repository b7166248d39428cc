"""What a solve must leave as it was in the user's process, and the kernel cache."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pyomo_tsp as tsp
from models import one_product

ROOT = Path(__file__).parents[2]


def run(code, *paths, **variables):
    variables["PYTHONPATH"] = os.pathsep.join(map(str, [ROOT, *paths]))
    ended = subprocess.run(
        [sys.executable, "-B", "-c", code], env=os.environ | variables, capture_output=True
    )
    assert ended.returncode == 0, ended.stderr.decode()
    return ended.stdout.decode().split()


def test_the_user_can_compile_a_function_that_has_no_module():
    tsp.solve(one_product.create_model(), scenarios=20)
    exec("def successor(x): return x + 1", made := {})
    assert numba.njit(made["successor"])(1) == 2


THREADS = """
import os, numba, pyomo_tsp as tsp
from models import one_product
from pyomo_tsp.runtime.threads import thread_count

tsp.solve(one_product.create_model(), scenarios=20)
print(thread_count(), flush=True)
if not os.fork():
    total = numba.njit(parallel=True)(lambda values: values.sum())
    os._exit(total(__import__("numpy").zeros(9)) != 0)
print(os.wait()[1])
numba.set_num_threads(2)
print(thread_count())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_numba_sets_the_threads_and_a_forked_child_can_start_its_own():
    assert run(THREADS, NUMBA_NUM_THREADS="3") == ["3", "0", "2"]


SOURCES = {
    "caller": "from callee import step\nfrom unused import helper\n"
    "from pyomo_tsp.runtime.kernels import kernel\n@kernel\ndef go(x): return step(x)\n",
    "callee": "from constants import SIZE\nfrom pyomo_tsp.runtime.kernels import routine\n"
    "@routine\ndef step(x): return x + SIZE\n",
    "constants": "SIZE = 2\n",
    "unused": "def helper(): return 1\n",
}


@pytest.mark.long
def test_a_kernel_is_compiled_again_when_and_only_when_its_sources_change(tmp_path):
    def after(module, old, new):
        """The answer, and whether it came from the cache."""
        (tmp_path / f"{module}.py").write_text(SOURCES[module].replace(old, new))
        code = "from caller import go; print(go(5), len(go.stats.cache_hits))"
        return run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    for module, text in SOURCES.items():
        (tmp_path / f"{module}.py").write_text(text)
    assert after("caller", "", "") == ["7", "0"]
    assert after("unused", "1", "2") == ["7", "1"]
    assert after("callee", "+", "*") == ["10", "0"]
    assert after("constants", "2", "3") == ["15", "0"]
    assert sorted(file.suffix for file in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]
