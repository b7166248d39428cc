"""Small models for the tests, and answers found without the package."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList, complements
from scipy import optimize, stats

import pyomo_tsp as tsp

METHODS = ["reduced", "extensive", "sqg"]
# Relative accuracy that each method is held to.
ACCURACY = {"reduced": 1e-7, "extensive": 1e-6, "sqg": 1e-3}


def block():
    m = pyo.ConcreteModel()
    m.plan = tsp.TwoStageBlock()
    return m, m.plan


def mpec(P, q, f, bounds, sense=pyo.minimize, law=None, width=1):
    """q(x, d) and f(x, y, d) take lists of Pyomo components."""
    m, b = block()
    b.x = pyo.Var(range(len(bounds)), bounds=lambda b, j: bounds[j])
    if law is not None:
        b.d = tsp.RandomParam(range(width), distribution=None if law == "table" else law)
    x, d = list(b.x.values()), [b.d[i] for i in range(width)] if law is not None else []
    rows = q(x, d)
    b.recourse = tsp.Recourse(over=range(len(P)), matrix=P, residual=lambda b, i: rows[i])
    y = list(b.recourse.y.values())
    cost = f(x, y, d) if f.__code__.co_argcount == 3 else f(x) + b.recourse.penalty
    b.cost = pyo.Objective(expr=cost, sense=sense)
    return m


def stocking(P, prices, law="table", upper=None):
    """min prices·x + E[y·q] with q = d - x."""
    return mpec(
        P,
        lambda x, d: [a - b for a, b in zip(d, x)],
        lambda x: sum(c * v for c, v in zip(prices, x)),
        [(0, upper)] * len(P),
        law=law,
        width=len(P),
    )


def table(rows, **extra):
    rows = np.reshape(rows, (len(rows), -1))
    return pd.DataFrame(rows, columns=[f"d[{i}]" for i in range(rows.shape[1])]).assign(**extra)


def set_plan(model, values):
    for var, value in zip(model.plan.x.values(), values):
        var.set_value(float(value), skip_validation=True)


def all_solutions(P, q):
    """Every solution on a regular basis, by enumeration."""
    P, q = np.asarray(P, float), np.asarray(q, float)
    for pattern in itertools.product([False, True], repeat=len(q)):
        A, y = np.array(pattern), np.zeros(len(q))
        if A.any():
            if abs(np.linalg.det(P[np.ix_(A, A)])) < 1e-9:
                continue
            y[A] = np.linalg.solve(P[np.ix_(A, A)], q[A])
        if y.min() >= -1e-10 and (P @ y - q).min() >= -1e-10:
            yield y


def least_value(P, q):
    return min((y @ q for y in all_solutions(P, q)), default=np.inf)


def one_product_cost(x):
    """x + E[(d - x)₊²] / 10 for d normal(100, 20)."""
    z = (x - 100) / 20
    return x + 40 * ((1 + z * z) * stats.norm.sf(z) - z * stats.norm.pdf(z))


def with_conditions(conditions, count=1, cost=None):
    m, b = block()
    b.x = pyo.Var(bounds=(0, 10), initialize=2)
    b.recourse = r = tsp.Recourse()
    r.y = pyo.Var(range(count))
    r.pairs = ComplementarityList()
    for pair in conditions(r.y, b.x):
        r.pairs.add(complements(*pair))
    b.cost = pyo.Objective(expr=cost(r.y, b.x) if cost else b.x + sum(r.y.values()))
    return m


DEMANDS = stats.norm(100, 20).ppf((np.arange(40) + 0.5) / 40)


def least(cost, low=0, high=300):
    return optimize.minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-10}).fun


def penalty(x, demands=DEMANDS):
    return np.square((demands - x).clip(0)) / 10


BEST = least(lambda x: x + penalty(x).mean())


def assert_solved(result, expected):
    assert result.status.solved, result.message
    assert result.objective == pytest.approx(expected, rel=ACCURACY[result.method])


TWO_DEMANDS = table([90, 110])


def random_problem(rng, kind):
    """Small whole numbers make ties, and repeated rows and columns make singular bases."""
    n, k = rng.integers(1, 12, 2)
    A = rng.integers(-2, 3, (k, n)) * (rng.random((k, n)) < rng.uniform(0.1, 0.8))
    A = np.vstack([A, -A[:1], A[-1:]])
    P = np.pad(A, ((n, 0), (0, len(A)))).astype(float)
    P -= P.T
    root = rng.integers(-1, 2, (len(P), 2)) * (rng.random((len(P), 1)) < 0.4)
    if kind == "qp":
        root[n:] = 0
    if kind != "lp":
        P += root @ root.T
    free = rng.random(len(P)) < rng.choice([0, 0.3])
    y = rng.integers(0, 3, (12, len(P))) * (rng.random((12, len(P))) < 0.5)
    q = y @ P.T - rng.integers(0, 3, y.shape) * ((y == 0) & ~free)
    q[::3] += rng.integers(-1, 2, q[::3].shape)
    return P, free, q
