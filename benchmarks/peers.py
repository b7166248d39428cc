"""The same problems by other means."""

from typing import Any

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import sparse

from benchmarks.families import BUDGET_EACH, CAPACITY, Planning


def clarabel_qp(
    P: np.ndarray, demand: np.ndarray, supply: np.ndarray,
    prices: np.ndarray, curvature: np.ndarray, upper: np.ndarray, budget: float,
) -> float:  # fmt: skip
    """min prices·x + ½ curvature·x² + mean(y P y)  with  P y + supply x >= demand,  y >= 0."""
    count, n = len(demand), len(prices)
    stacked = sparse.kron(sparse.eye(count), sparse.csr_matrix(P))
    hessian = sparse.triu(sparse.block_diag([sparse.diags(curvature), stacked * (2 / count)]))
    first = sparse.vstack([np.ones((1, n)), sparse.eye(n), -sparse.eye(n)])
    rows = sparse.bmat(
        [[sparse.csr_matrix(-supply), -stacked], [first, None], [None, -sparse.eye(demand.size)]]
    )
    limits = np.concatenate([-demand.ravel(), [budget], upper, np.zeros(n + demand.size)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    linear, cones = (
        np.append(prices, np.zeros(demand.size)),
        [clarabel.NonnegativeConeT(len(limits))],
    )
    end = clarabel.DefaultSolver(
        hessian.tocsc(), linear, rows.tocsc(), limits, cones, settings
    ).solve()
    assert str(end.status) == "Solved", end.status
    return end.obj_val


def clarabel_planning(case: Planning) -> float:
    n = len(case.c)
    upper = np.full(n, CAPACITY)
    return clarabel_qp(
        case.P, case.demand, case.supply(), case.c, np.zeros(n), upper, BUDGET_EACH * n
    )


def by_hand(case: Planning) -> pyo.ConcreteModel:
    """The extensive form as an analyst would write it."""
    (m, n), count = case.T.shape, len(case.demand)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(n), bounds=(0, CAPACITY))
    model.y = y = pyo.Var(range(count), range(m), within=pyo.NonNegativeReals)
    model.budget = pyo.Constraint(expr=sum(x.values()) <= BUDGET_EACH * n)

    def q(s: int, i: int) -> Any:
        served = np.flatnonzero(case.T[i]).tolist()
        return case.demand[s, i] - sum(case.T[i, j] * case.yields[s, j] * x[j] for j in served)

    def clears(_: Any, s: int, i: int) -> Any:
        return complements(
            y[s, i] >= 0, sum(case.P[i, k] * y[s, k] for k in range(m)) - q(s, i) >= 0
        )

    model.lcp = Complementarity(range(count), range(m), rule=clears)
    penalty = sum(y[s, i] * q(s, i) for s, i in y) / count
    model.cost = pyo.Objective(expr=sum(case.c[j] * x[j] for j in range(n)) + penalty)
    return model


def hand_written_mpec(case: Planning, executable: str, seconds: float) -> tuple[Any, np.ndarray]:
    """How Ipopt ended on it, and its plan."""
    model = by_hand(case)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    solver = pyo.SolverFactory("ipopt", executable=executable, options={"max_wall_time": seconds})
    results = solver.solve(model, load_solutions=False)
    if results.solver.status != pyo.SolverStatus.error:
        model.solutions.load_from(results)
    return results.solver.termination_condition, np.array(
        [v.value for v in model.x.values()], float
    )
