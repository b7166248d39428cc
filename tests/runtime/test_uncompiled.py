"""Small work runs in Python, and gives what the kernels give."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from builders import random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyomo_tsp.lcp.engines import unsplit_engine
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime import uncompiled

ROOT = Path(__file__).parents[2]


def both_ways(work):
    answers = []
    for allowance in (math.inf, -1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(uncompiled, "ALLOWANCE", allowance)
            answers.append([each.tobytes() for each in work()])
    return answers


@pytest.mark.parametrize("kind", ["lp", "qp", "game"])
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_python_pivots_to_the_same_bits(kind, seed):
    rng = np.random.default_rng(seed)
    P, free, q = random_problem(rng, kind)
    units, watch = rng.uniform(0.1, 10, (2, len(P)))
    engine = unsplit_engine(sparse.csr_array(P * np.outer(units, units)), free)

    def work():
        cold = engine.run(q * units, None, watch)
        warm = engine.solve(q * units, cold.active[::-1])
        adjoint = engine.solve_bases(cold.active, q, transposed=True)
        return *warm[:3], cold.y, cold.active, cold.status, cold.tied, cold.pivots, adjoint

    python, compiled = both_ways(work)
    assert python == compiled


@pytest.mark.parametrize(
    "function",
    [ca.sqrt, ca.fabs, ca.exp, lambda v: 1 / v - 2 * v**2, lambda v: ca.fmax(v, 1) * (v <= 2)],
)
def test_numpy_runs_a_tape_to_the_same_bits(function):
    x, omega = ca.SX.sym("x", 2), ca.SX.sym("omega", 2)
    tape = Tape([x, omega], [function(x * omega) * x[0] + 0.1, -x, ca.SX(3)])
    rows = np.random.default_rng(0).uniform(0, 2, (100, 2))
    python, compiled = both_ways(lambda: tape(np.array([0.3, 7.0]), rows))
    assert python == compiled


def run(cache, *arguments):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    ended = subprocess.run(
        [sys.executable, *arguments], env=variables, cwd=ROOT, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout, {file.name for file in cache.rglob("*.nbc")}


def test_the_farmer_compiles_nothing(tmp_path):
    printed, compiled = run(tmp_path, "-m", "pyomo_tsp", "solve", "models/farmer.py")
    assert re.findall(r"acres\[\w+\] +(\d+)", printed) == ["170", "80", "250"]
    assert not compiled


@pytest.mark.long
def test_compile_leaves_nothing_for_a_solve_to_compile(tmp_path):
    _, compiled = run(tmp_path, "-m", "pyomo_tsp", "compile")
    sources = "".join(file.read_text("utf-8") for file in (ROOT / "pyomo_tsp").rglob("*.py"))
    assert len(compiled) == len(re.findall(r"^@(?:kernel|borrowing)$", sources, re.M))
    for name in ("strategic_offer", "power_procurement", "production_planning", "stackelberg"):
        arguments = "solve", f"models/{name}.py", "--scenarios", "5000"
        assert run(tmp_path, "-m", "pyomo_tsp", *arguments)[1] == compiled
