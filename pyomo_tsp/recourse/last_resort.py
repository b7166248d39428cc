"""Ipopt on one scenario of a nonlinear second stage. Newton's method then checks its point."""

from functools import cached_property
from threading import Lock

import casadi as ca
import numpy as np

from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import pick
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.runtime.ipopt import QUIET

# CasADi must not build or run a solver in two threads.
_ONE_AT_A_TIME = Lock()
# Ipopt would not leave a start that is a saddle point, so it is moved by up to this share.
NUDGE = 0.01
_OPTIONS = QUIET | {"max_iter": 300, "tol": 1e-9, "bound_relax_factor": 0}


class LastResort:
    """A lone program is solved as the program that it is, and conditions by their least y·F."""

    def __init__(self, problem: Problem) -> None:
        self._problem, stage = problem, problem.stage
        everything = np.ones(problem.m, bool)
        self._variables = stage.primal if stage.is_one_program else everything
        self._rows = ~stage.primal if stage.is_one_program else everything

    @cached_property
    def _solver(self) -> ca.Function:
        problem, (x, y, omega) = self._problem, self._problem.symbols
        cost = (
            problem.aims
            if problem.stage.is_one_program
            else ca.dot(y * (1.0 * ~problem.stage.free), problem.slack)
        )
        program = {"x": pick(y, self._variables), "p": ca.vertcat(x, omega), "f": cost}
        program["g"] = pick(problem.slack, self._rows)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        return ca.nlpsol("scenario", "ipopt", program, options | {"ipopt": _OPTIONS})

    def __call__(self, x: Array, start: Array, omega: Array) -> Array:
        free, y = self._problem.stage.free, np.zeros(len(start))
        start = start + NUDGE * np.random.default_rng(0).random(len(y)) * np.where(start, start, 1)
        check_alarm()
        with _ONE_AT_A_TIME:
            end = self._solver(
                x0=start[self._variables], p=np.append(x, omega), lbg=0,
                lbx=np.where(free, -np.inf, 0)[self._variables],
                ubg=np.where(free, 0, np.inf)[self._rows],
            )  # fmt: skip
            y[self._rows] = -np.array(end["lam_g"].nonzeros())
            y[self._variables] = end["x"].nonzeros()
        return np.where(free, y, y.clip(0))
