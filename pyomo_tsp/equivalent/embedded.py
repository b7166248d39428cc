"""The Ipopt inside the casadi wheel.

Derivatives are taken of one scenario's block, mapped over the scenarios and scattered into place.
Differentiating the whole NLP would take longer than solving it.
"""

from typing import Any

import casadi as ca
import numpy as np

from pyomo_tsp.equivalent.ipopt_options import ORDERING
from pyomo_tsp.equivalent.program import Bounds, End, Program, default_options
from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.runtime.ipopt import QUIET
from pyomo_tsp.runtime.preemption import abandonable

_STATUSES = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "diverged",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
    "User_Requested_Stop": "limit",
}


# With fewer unknowns than this, an iteration takes a small part of a second.
LARGE = 10_000


class Embedded:
    name = "the Ipopt in casadi"

    def __init__(self, program: Program, given: dict[str, Any]) -> None:
        self._given = given
        nlp, derivatives = _assemble(program)
        check_alarm()
        self._watcher = _Watcher(program)
        settings = derivatives | {
            "ipopt": QUIET | ORDERING | default_options(program.problem) | given,
            "iteration_callback": self._watcher,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        try:
            self._solver = ca.nlpsol("extensive", "ipopt", nlp, settings)
        except (RuntimeError, NotImplementedError) as error:
            raise self._rejected(error) from None

    def solve(self, start: Array, bounds: Bounds) -> End:
        inputs = dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), map(ca.DM, (start, *bounds))))
        try:
            # One factorisation of a large program can take many seconds.
            large = len(start) > LARGE
            end = abandonable(lambda: self._solver(**inputs)) if large else self._solver(**inputs)
        except RuntimeError as error:
            raise self._rejected(error) from None
        status = self._solver.stats()["return_status"]
        if status == "Invalid_Option":
            raise self._rejected("a value is not allowed, or not in this build of Ipopt")
        point, multipliers = (np.array(end[key].nonzeros()) for key in ("x", "lam_g"))
        return End(_STATUSES.get(status, "failed"), status, point, float(end["f"]), multipliers)

    def _rejected(self, cause: Exception | str) -> OptionError:
        reason = str(cause).strip().splitlines()[-1].rpartition(".cpp:")[2].lstrip("0123456789: ")
        return OptionError(f"Ipopt rejected ipopt_options={self._given}: {reason}")


class _Watcher(ca.Callback):
    """Records each iteration, and stops Ipopt when time is up."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self._program = program
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, position: int) -> ca.Sparsity:
        return ca.Sparsity.scalar() if ca.nlpsol_out(position) == "f" else ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        task = self._program.task
        task.history.record(self._program.value(float(arguments[ca.nlpsol_out().index("f")])))
        return [int(task.clock.remaining == 0)]


def _assemble(program: Program) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    z, u, count = program.z, program.u, program.count
    shared, local, height, top = z.numel(), u.numel(), program.block.numel(), program.rows.numel()
    bottom, across = top + count * height, program.across.numel()
    size, total_height = shared + count * local, bottom + across
    X, none = ca.MX.sym("X", size), ca.MX.sym("p", 0)
    sigma, duals = ca.MX.sym("sigma"), ca.MX.sym("duals", total_height)
    weight, dual, first_dual = (
        ca.SX.sym("weight"),
        ca.SX.sym("dual", height + across),
        ca.SX.sym("nu", top),
    )
    omega, weights = ca.MX(ca.DM(program.table.values.T)), ca.MX(ca.DM(program.weights).T)
    Z, U = X[:shared, 0], ca.reshape(X[shared:, 0], local, count)

    scenarios = np.arange(count, dtype=np.int64)[:, None]

    def nonzeros(matrix: ca.SX) -> ca.SX:
        return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))

    def each(matrix: ca.SX, weighted: Any = weights, multipliers: Any = 0) -> ca.MX:
        """The nonzeros of a block's matrix for every scenario, end to end."""
        check_alarm()
        block = ca.Function("block", [z, u, program.omega, weight, dual], [nonzeros(matrix)])
        return ca.vec(block.map(count)(Z, U, omega, weighted, multipliers))

    def once(matrix: ca.SX, multipliers: Any = 0) -> ca.MX:
        return ca.vec(ca.Function("first", [z, first_dual], [nonzeros(matrix)])(Z, multipliers))

    def column(places: Array) -> Array:
        """For each scenario, where entries of (z, u) lie in X."""
        return (places + (places >= shared) * local * scenarios).ravel()

    def places(matrix: ca.SX) -> Array:
        return np.array(matrix.sparsity().get_triplet(), np.int64).reshape(2, -1)

    both = ca.vertcat(z, u)
    f = ca.sum1(each(ca.densify(weight * program.cost)))
    # Each scenario has a term in each row of the standards.
    terms = ca.densify(weight * program.across)
    added = ca.sum2(ca.reshape(each(terms), across, count)) if across else ca.MX(0, 1)
    g = ca.vertcat(once(program.rows), each(program.block), added)
    gradient = ca.densify(weight * ca.gradient(program.cost, both))
    at = column(np.arange(shared + local))
    grad_f = _scatter(each(gradient), at, 0 * at, (size, 1))

    above, below = ca.jacobian(program.rows, z), ca.jacobian(ca.vertcat(program.block, terms), both)
    own = places(below)[0]
    rows = np.where(own < height, top + own + height * scenarios, bottom + own - height).ravel()
    jac_g = _scatter(
        ca.vertcat(once(above), each(below)),
        np.append(places(above)[0], rows), np.append(places(above)[1], column(places(below)[1])),
        (total_height, size),
    )  # fmt: skip

    above = ca.triu(ca.hessian(ca.dot(first_dual, program.rows), z)[0])
    priced = ca.dot(dual, ca.vertcat(program.block, program.across))
    below = ca.triu(ca.hessian(weight * program.cost + priced, both)[0])
    block_duals = ca.reshape(duals[top:bottom, 0], height, count)
    if across:
        block_duals = ca.vertcat(block_duals, ca.mtimes(duals[bottom:, 0], weights))
    entries = ca.vertcat(once(above, duals[:top, 0]), each(below, sigma * weights, block_duals))
    rows, columns = (np.append(places(above)[k], column(places(below)[k])) for k in (0, 1))
    hess_lag = _scatter(entries, rows, columns, (size, size))
    return {"x": X, "f": f, "g": g}, {
        "grad_f": ca.Function("grad_f", [X, none], [f, grad_f]),
        "jac_g": ca.Function("jac_g", [X, none], [g, jac_g]),
        "hess_lag": ca.Function("hess_lag", [X, none, sigma, duals], [hess_lag]),
    }


def _scatter(values: ca.MX, rows: Array, columns: Array, shape: tuple[int, int]) -> ca.MX:
    """A sparse matrix from triplets, adding up those that share a place."""
    if not len(rows):
        return ca.MX(*shape)
    keys, targets = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    check_alarm()
    starts = np.searchsorted(keys // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (keys % shape[0]).tolist())
    adding = ca.Sparsity(len(keys), len(rows), list(range(len(rows) + 1)), targets.tolist())
    return ca.sparsity_cast(ca.mtimes(ca.DM.ones(adding), values), pattern)
