"""Tell where a lone program's KKT point is no minimum, since Newton's method is drawn to any."""

import casadi as ca
import numpy as np

from pyomo_tsp.problem.convexity import is_convex_program
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.symbols import stack
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array

# The test takes dense eigenvalues in each scenario, which beyond this size outlasts the solve.
MOST_TESTED = 200
# Entries of the dense matrices that are held at one time.
SLAB = 1_000_000
# Curvature counts as negative, and a value as above zero, beyond this share of the largest.
NOISE = 1e-7


class Saddles:
    """A saddle has a direction of negative curvature along which all that binds stays binding."""

    def __init__(self, problem: Problem) -> None:
        self._stage, self._tape, self._signs_suffice = problem.stage, None, False
        if not problem.stage.is_one_program or problem.m > MOST_TESTED:
            return
        anything = np.tile([[-np.inf], [np.inf]], problem.layout.width)
        if is_convex_program(problem, 0, anything):
            return
        self._signs_suffice = is_convex_program(problem, 0, anything.clip(0))
        slopes = ca.jacobian(problem.slack, problem.symbols[1])
        self._rows, self._columns = (
            np.array(each, int) for each in slopes.sparsity().get_triplet()
        )
        self._tape = Tape(problem.symbols, [ca.densify(problem.slack), stack(slopes.nonzeros())])

    def __call__(self, x: Array, y: Array, omega: Array) -> Array:
        if self._tape is None or (self._signs_suffice and (omega >= 0).all()):
            return np.zeros(len(y), bool)
        slacks, slopes = (
            np.nan_to_num(each, posinf=0, neginf=0) for each in self._tape(x, y, omega)
        )
        parts = np.array_split(np.arange(len(y)), 1 + y.size * y.shape[1] // SLAB)
        return np.concatenate([self._are_saddles(y[s], slacks[s], slopes[s]) for s in parts])

    def _are_saddles(self, y: Array, slacks: Array, slopes: Array) -> Array:
        primal, free, (count, m) = self._stage.primal, self._stage.free, y.shape
        whole = np.zeros((count, m, m))
        whole[:, self._rows, self._columns] = slopes
        least = NOISE * np.abs(y[:, primal]).max(axis=1, keepdims=True)
        moving = (free | (y > least))[:, None, primal]
        rows = whole[:, ~primal][:, :, primal]
        sizes = np.abs(rows).sum(axis=2)
        binding = free[~primal] | (slacks[:, ~primal] <= least * sizes)
        rows = rows * moving * (binding / np.where(sizes, sizes, 1))[:, :, None]
        along = np.eye(primal.sum()) * moving - np.linalg.pinv(rows) @ rows
        hessian = whole[:, primal][:, :, primal]
        lowest = np.linalg.eigvalsh(along @ hessian @ along)[:, 0]
        return np.asarray(lowest < -NOISE * np.abs(hessian).max(axis=(1, 2)))
