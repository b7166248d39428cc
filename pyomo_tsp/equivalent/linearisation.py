"""Remove the products from a cost such as price times quantity, by complementarity.

Since y_i (P y - q)_i = 0, any multiples κ_i of these may be taken from the cost. For a leader who
earns prices or tolls, some κ cancel every product in which y has a part. This is the use of strong
duality in Ruiz and Conejo, IEEE Transactions on Power Systems 24 (2009).
"""

import casadi as ca
import numpy as np

from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.problem.probe import AGREEMENT, FEWEST, Probe
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.solution_set import multiples_fit
from pyomo_tsp.problem.symbols import rows_using, stack


def cost_for_scip(problem: Problem) -> ca.SX:
    """Equal to the cost at every solution, and linear in y if that can be had."""
    x, y, _ = problem.symbols
    form, both, m = line_form(problem), ca.vertcat(x, y), problem.m
    if not (form.traceable and form.quadratic):
        return problem.cost
    slope = ca.densify(ca.gradient(problem.cost, y))
    products = ca.jacobian(slope, both)
    slacks = ca.jacobian(problem.slack, both)
    mirror = ca.horzcat(ca.SX(m, problem.n), slacks[:, problem.n :].T)
    pattern = products.sparsity() + slacks.sparsity() + mirror.sparsity()
    rows, columns = (np.array(each, int) for each in pattern.get_triplet())
    probe = Probe(problem.symbols)
    samples = np.array([probe(ca.project(each, pattern)) for each in (products, slacks, mirror)])
    samples = samples[:, np.isfinite(samples).all(axis=(0, 2))]
    if samples.shape[1] < FEWEST or not products.nnz():
        return problem.cost
    # One equation for each product:  H_ij = κ_i ∂w_i/∂v_j + κ_j ∂w_j/∂y_i.
    samples = samples[:, :: samples.shape[1] // FEWEST]
    sizes = np.abs(samples).max(axis=0)
    wanted, own, other = (samples / np.where(sizes > 0, sizes, 1)).reshape(3, -1)
    ends = np.tile([rows, (columns - problem.n).clip(0)], samples.shape[1])
    kappa, left = multiples_fit(np.array([own, other]), ends, m)(wanted)
    if left > AGREEMENT:
        return problem.cost
    kappa[np.abs(kappa) < AGREEMENT * np.abs(kappa).max()] = 0
    linear = ca.substitute(slope + kappa * problem.shortfall, both, ca.SX.zeros(both.numel()))
    return ca.substitute(problem.cost, y, ca.SX.zeros(m)) + ca.dot(linear, y)


def measured_for_scip(problem: Problem) -> ca.SX:
    """The same for each entry of `Problem.measured`."""
    column, (x, y, _) = problem.measured, problem.symbols
    curved = rows_using(ca.jtimes(column, y, ca.SX.sym("move", problem.m)), ca.vertcat(x, y))
    return stack(
        [
            cost_for_scip(problem.restated(cost=column[k])) if each else column[k]
            for k, each in enumerate(curved.tolist())
        ]
    )
