"""The sums that an evaluation takes over each chunk."""

from dataclasses import dataclass, fields

import numpy as np

from pyomo_tsp.lcp import UNDECIDED
from pyomo_tsp.oracle.oracle import Costed, Oracle
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.problem.tape import Tape
from pyomo_tsp.runtime.arrays import Array
from pyomo_tsp.scenarios.source import Chunk


@dataclass
class Statistics:
    """Weighted sums over the compensated scenarios. Moments are of the loss less a reference."""

    moments: Array
    cost: float
    gradient: Array
    # Under CVaR: the weight that the tail has used, and the weight and gradient at its edge.
    tail: float
    edge: float
    edge_gradient: Array
    by_replicate: Array
    active: Array
    sizes: Array
    missed: float
    undecided: list[Array]
    unsolved: list[Array]
    # Why the first of those has no solution, where a follower is to blame.
    causes: list[tuple[str, str]]
    # With integers: the weighted sum of what costs may lie above their least, and how many may.
    gap: float = 0.0
    unproved: int = 0

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass
class Accumulator:
    recourse: Tape
    risk: CVaR | None
    level: float
    # Near the mean loss, so that the moments do not cancel.
    reference: float
    replicates: int
    count: int

    def __call__(self, oracle: Oracle, x: Array, chunk: Chunk, costed: Costed) -> Statistics:
        response, cost = costed.response, costed.cost
        weights = chunk.weights * response.solved
        loss = (self.risk.loss(cost, self.level) if self.risk else cost) - self.reference
        shares = weights * self.risk.slope(cost, self.level) if self.risk else weights
        at_edge = weights * (np.abs(cost - self.level) <= 1e-13 * abs(self.level))
        owners = chunk.rows * self.replicates // self.count
        (v,) = self.recourse(x, response.y, chunk.values)
        causes = []
        gaps = weights * (0 if response.gaps is None else response.gaps)
        undecided = response.status == UNDECIDED
        unsolved = ~(response.solved | undecided)
        if not response.solved.all():
            v = np.where(response.solved[:, None], v, 0)
        if unsolved.any():
            found, stage = response.certificates, oracle.problem.stage
            proof = np.zeros(stage.size) if found is None else found[unsolved.argmax()]
            causes = [(stage.cause(proof), stage.culprits(proof))]
        return Statistics(
            moments=np.array([weights.sum(), *(weights @ loss**k for k in (1, 2, 3))]),
            cost=float(weights @ cost),
            gradient=shares @ costed.gradient,
            tail=float(shares.sum()),
            edge=float(at_edge.sum()),
            edge_gradient=at_edge @ costed.gradient,
            by_replicate=np.array(
                [np.bincount(owners, w, max(self.replicates, 1)) for w in (weights, weights * loss)]
            ),
            active=weights @ (v != 0),
            sizes=weights @ v,
            missed=float(chunk.weights @ unsolved),
            undecided=([chunk.rows[undecided]] if undecided.any() else []),
            unsolved=([chunk.rows[unsolved]] if unsolved.any() else []),
            causes=causes,
            gap=float(gaps.sum()),
            unproved=int(np.count_nonzero(gaps)),
        )
