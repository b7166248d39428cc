"""Two-stage linear programs: as arrays for HiGHS, and as Pyomo models in several spellings.

min  first·x + E[min second·y]   with   x, y >= 0,   Σx <= budget,   T x + W y >= h (or = h)
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements
from scipy import optimize, sparse
from scipy.sparse.csgraph import dijkstra

import pyomo_tsp as tsp

SPELLINGS = ("classical", "follower", "pairs", "equations", "core.kkt")


@dataclass
class LinearRecourse:
    first: np.ndarray
    budget: float
    second: np.ndarray
    T: sparse.csr_array
    W: sparse.csr_array
    equations: np.ndarray
    h: np.ndarray  # one row a scenario

    def by_highs(self, method: str = "highs-ds") -> float:
        """The optimum of the deterministic equivalent."""
        count, n = len(self.h), len(self.first)
        matrix = sparse.hstack(
            [sparse.vstack([self.T] * count), sparse.block_diag([self.W] * count)], format="csr"
        )
        spending = sparse.csr_array((np.arange(matrix.shape[1]) < n)[None] * 1.0)
        equal, h = np.tile(self.equations, count), self.h.ravel()
        end = optimize.linprog(
            np.concatenate([count * self.first, *[self.second] * count]),
            sparse.vstack([spending, -matrix[~equal]]), np.append(self.budget, -h[~equal]),
            matrix[equal], h[equal], method=method,
        )  # fmt: skip
        return end.fun / count

    @property
    def random_rows(self) -> list[int]:
        return np.flatnonzero(np.ptp(self.h, axis=0)).tolist()

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({f"h[{i}]": self.h[:, i] for i in self.random_rows})

    def model(self, spelling: str = "classical") -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.plan = b = tsp.TwoStageBlock()
        b.x = pyo.Var(range(len(self.first)), within=pyo.NonNegativeReals)
        b.budget = pyo.Constraint(expr=sum(b.x.values()) <= self.budget)
        b.h = tsp.RandomParam(self.random_rows)
        b.second = r = tsp.Follower() if spelling == "follower" else tsp.Recourse()
        r.y = pyo.Var(range(len(self.second)), within=pyo.NonNegativeReals)
        needs = [b.h[i] if i in b.h else float(need) for i, need in enumerate(self.h[0])]
        rows = zip(_products(self.W, r.y), _products(self.T, b.x), needs)
        slacks = [supply + planned - need for supply, planned, need in rows]
        (recourse,) = _products([self.second], r.y)
        if spelling in ("pairs", "equations"):
            self._add_kkt(r, slacks, spelling == "equations")
        else:
            r.rows = pyo.ConstraintList()
            for slack, equal in zip(slacks, self.equations):
                r.rows.add(slack == 0 if equal else slack >= 0)
        if spelling in ("follower", "core.kkt"):
            r.cost = pyo.Objective(expr=recourse)
        if spelling == "core.kkt":
            planned = [b.x[int(j)] for j in np.unique(self.T.indices)]
            pyo.TransformationFactory("core.kkt").apply_to(r, parameterize_wrt=planned)
        b.cost = pyo.Objective(expr=_products([self.first], b.x)[0] + recourse)
        return m

    def _add_kkt(self, r: pyo.Block, slacks: list, as_equations: bool) -> None:
        r.price, r.margin = pyo.Var(range(len(slacks))), pyo.VarList()
        r.pairs, r.equations = ComplementarityList(), pyo.ConstraintList()
        for y, cost, worth in zip(r.y.values(), self.second.tolist(), _products(self.W.T, r.price)):
            margin = r.margin.add() if as_equations else cost - worth
            r.pairs.add(complements(y >= 0, margin >= 0))
            if as_equations:
                r.equations.add(cost == worth + margin)
        for slack, price, equal in zip(slacks, r.price.values(), self.equations):
            if equal and as_equations:
                r.equations.add(slack == 0)
            else:
                r.pairs.add(
                    complements(*((slack == 0, price) if equal else (slack >= 0, price >= 0)))
                )


def _products(matrix: object, variables: pyo.Var) -> list:
    rows = sparse.lil_array(sparse.csr_array(matrix))
    return [
        sum(float(entry) * variables[j] for j, entry in zip(columns, entries))
        for columns, entries in zip(rows.rows, rows.data)
    ]


def telecom(count: int, nodes: int = 30, links: int = 89, pairs: int = 86) -> LinearRecourse:
    """Buy bandwidth for the links of a network, and then lose as few calls as can be.

    Each pair of nodes has seven routes. It is degenerate, and its scenarios share few bases.
    """
    rng, edges = np.random.default_rng(0), {(k, k + 1) for k in range(nodes - 1)}
    while len(edges) < links:
        edges.add(tuple(sorted(rng.choice(nodes, 2, replace=False).tolist())))
    edges = sorted(edges)
    W = sparse.lil_array((links + pairs, 8 * pairs))
    for pair in range(pairs):
        origin, destination = rng.choice(nodes, 2, replace=False)
        W[links + pair, 7 * pairs + pair] = 1
        for route in 7 * pair + np.arange(7):
            graph = sparse.csr_matrix(
                (rng.lognormal(size=links), tuple(zip(*edges))), (nodes, nodes)
            )
            _, previous = dijkstra(graph, directed=False, indices=origin, return_predecessors=True)
            W[links + pair, route], here = 1, destination
            while here != origin:
                W[edges.index((min(here, previous[here]), max(here, previous[here]))), route] = -1
                here = previous[here]
    usual = rng.uniform(1, 20, pairs)
    calls = (usual * rng.gamma(1, 1, (count, pairs))).round(2)
    return LinearRecourse(
        first=np.zeros(links),
        budget=round(3 * usual.sum()),
        second=1.0 * (np.arange(8 * pairs) >= 7 * pairs),
        T=sparse.eye_array(links + pairs, links, format="csr"),
        W=W.tocsr(),
        equations=np.arange(links + pairs) >= links,
        h=np.pad(calls, ((0, 0), (links, 0))),
    )


def storage(hours: int, count: int) -> LinearRecourse:
    """Size solar, gas and a battery for a cycle of hours: few plans, and a long second stage.

    The columns are gas, shedding, charge, discharge and level. The rows are the load, the two
    capacities and the battery's balance.
    """
    each, before = sparse.eye_array(hours), sparse.eye_array(hours, k=-1)
    before = before + sparse.eye_array(hours, k=hours - 1)
    W = sparse.block_array([
        [each, each, -each, each, None],
        [-each, None, None, None, None],
        [None, None, None, None, -each],
        [None, None, 0.95 * each, -each / 0.95, before - each],
    ])  # fmt: skip
    sun = np.maximum(np.sin(np.pi * (np.arange(hours) % 24 - 6) / 12), 0)
    T = sparse.block_diag([sun[:, None], *[np.ones((hours, 1))] * 2, np.zeros((hours, 0))])
    load = np.random.default_rng(0).normal(100, 10, (count, hours))
    return LinearRecourse(
        first=hours * np.array([6.0, 7.0, 2.0]),
        budget=1e6,
        second=np.repeat([70.0, 1000.0, 0.0, 0.0, 0.0], hours),
        T=sparse.csr_array(T.toarray()),
        W=sparse.csr_array(W),
        equations=np.repeat([False, False, False, True], hours),
        h=np.pad(load, ((0, 0), (0, 3 * hours))),
    )


def transport(count: int, depots: int = 120, towns: int = 200, links: int = 5) -> LinearRecourse:
    """Stock depots, and then ship to each town from a few of them, or pay for what is missing."""
    rng, arcs = np.random.default_rng(0), towns * links
    sources = np.concatenate([rng.choice(depots, links, replace=False) for _ in range(towns)])
    leaving = sparse.csr_array((np.ones(arcs), (sources, np.arange(arcs))), (depots, arcs))
    arriving = sparse.kron(sparse.eye_array(towns), np.ones((1, links)))
    demand = rng.uniform(10, 50, towns) * rng.choice([0.6, 0.8, 1, 1.2, 1.4], (count, towns))
    return LinearRecourse(
        first=rng.uniform(2, 6, depots),
        budget=1e6,
        second=np.append(rng.uniform(1, 10, arcs), np.full(towns, 40.0)),
        T=sparse.eye_array(depots + towns, depots, format="csr"),
        W=sparse.block_array([[-leaving, None], [arriving, sparse.eye_array(towns)]], format="csr"),
        equations=np.zeros(depots + towns, bool),
        h=np.pad(demand, ((0, 0), (depots, 0))),
    )
