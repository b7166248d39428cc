"""The second stage as it was written: programs, or complementarity conditions.

Either kind has coordinates y, which its solver finds for each scenario's data q(x, ω), and falls
into `blocks` that share nothing.
"""

import re
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_tsp.errors import listing
from pyomo_tsp.lcp import Engine, engine_for
from pyomo_tsp.lcp.classes import MatrixClass
from pyomo_tsp.lcp.monotone.monotone_engine import MonotoneEngine
from pyomo_tsp.lcp.sparse.structure import TRACE, find_sides, find_units
from pyomo_tsp.lcp.variation import Terms, Variation
from pyomo_tsp.problem.symbols import times, varying_supply
from pyomo_tsp.runtime.arrays import Array

# Up to this many coordinates a sparse scenario takes microseconds. Beyond, time grows as their
# square, and a default number of scenarios is cut down, though not below the second figure.
LIGHT, FEWEST_BY_DEFAULT = 100, 1000
# The same for a nonlinear scenario, in which each step factors a matrix anew.
LIGHT_CURVES = 8
# Pivoting takes a microsecond for so much of a scenario's `work`, and at most so long a coordinate.
SQUARES_A_MICROSECOND, MICROSECONDS_A_COORDINATE = 20_000, 0.3
# Branch and bound takes about so many microseconds for a scenario, and so many more a coordinate.
BRANCHING, BRANCHING_A_COORDINATE = 2000, 10
# With integers, a default number of scenarios is at most this.
MOST_WITH_INTEGERS = 1000
# A nonlinear scenario takes as long as this many linear ones, since each step has a new matrix.
NEWTON_STEPS = 6
# A message names at most so many of a certificate's rows or Vars.
MOST_BLAMED = 5
# An entry below this share of a certificate's largest is rounding error, and is not named.
BLAME_NOISE = 1e-12


@dataclass(eq=False, kw_only=True)
class SecondStage(ABC):
    names: list[str]
    # The coordinates that have no sign.
    free: Array
    # For each coordinate, the program that it belongs to or "", and whether as a variable.
    owners: list[str]
    primal: Array
    # How the matrices, which are then only typical, depend on the plan or the scenario.
    variation: Variation | None = None
    # The coordinates that take integer values, if there are any.
    integer: Array | None = None

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def programs(self) -> list[str]:
        return [name for name in dict.fromkeys(self.owners) if name]

    @property
    def is_one_program(self) -> bool:
        return all(self.owners) and len(self.programs) == 1

    @cached_property
    @abstractmethod
    def lcp(self) -> Engine:
        """The same stage as  0 <= y ⊥ P y - q >= 0,  ready to be solved."""

    def relaxed(self) -> Self:
        """Without its integers, and with the same engine."""
        other = copy(self)
        other.lcp, other.integer = self.lcp, None
        return other

    def supply(self, y: ca.SX) -> ca.SX:
        """The part of each coordinate's row that has fixed coefficients."""
        return times(self.variation.base if self.variation else self.lcp.P, y)

    def varying_supply(self, theta: ca.SX, y: ca.SX) -> ca.SX:
        return varying_supply(self.variation.terms, theta, y) if self.variation else ca.SX(0)

    @property
    def blocks(self) -> Array:
        """For each coordinate the number of its block, from 0."""
        return self.lcp.blocks

    @property
    def work(self) -> float:
        return self.lcp.work

    @property
    def warm_starts(self) -> bool:
        """Whether a first solve is dear, and one from a neighbour's basis cheap."""
        return self.lcp.sparse

    @property
    def batch_size(self) -> int:
        """The most scenarios that its solver should get at once."""
        return self.lcp.batch_size

    @property
    def always_solvable(self) -> bool:
        return self.lcp.kind.always_solvable

    @cached_property
    def curved(self) -> bool:
        """Whether it is anything but linear programs."""
        return bool(self.lcp.P.diagonal().any())

    def usual_sizes(self, q: Array) -> tuple[Array, Array]:
        """For each row and for each y, a size that no far bound can move, given a usual q."""
        return self.lcp.usual_sizes(q)

    @property
    def coefficients(self) -> sparse.csr_array:
        """The coefficients of y in each coordinate's row, typical ones where they vary."""
        return sparse.csr_array(self.lcp.P)

    def require_selectable(self) -> None:
        """Raise LimitError if the best of several solutions cannot be found."""
        self.lcp.require_selectable()

    def within(self, places: Array, known: dict[Any, "SecondStage"]) -> "SecondStage":
        """The blocks that have these coordinates, nameless. Equal ones are shared in `known`."""
        P, free, none = self.lcp.P[places][:, places], self.free[places], [""] * len(places)
        variation = self.variation and self.variation.within(places)
        part = Pairs(
            matrix=P, names=none, free=free, owners=none, primal=self.primal[places],
            variation=variation,
        )  # fmt: skip
        packed = sparse.csr_array(P).sorted_indices()
        key = tuple(each.tobytes() for each in (packed.indptr, packed.indices, packed.data, free))
        return part if variation else known.setdefault(key, part)

    def effort(self, selecting: bool) -> float:
        """About the microseconds that a scenario takes, `selecting` among its solutions or not."""
        m = self.size
        if self.integer is not None:
            return BRANCHING + BRANCHING_A_COORDINATE * m
        if not self.warm_starts:
            return 5.0 + m**3 / 10 if selecting else 0.2 + m * (0.03 + m / 1000)
        # Sparse factors of a P that is in fact dense take far longer.
        return float(0.5 + m * (0.2 if self.curved else 0.04) + (self.lcp.P.nnz / m) ** 3 / 1000)

    @property
    def pivoting(self) -> float:
        """The microseconds that large blocks or integers add to that."""
        if self.integer is not None:
            return BRANCHING
        return min(self.work / SQUARES_A_MICROSECOND, MICROSECONDS_A_COORDINATE * self.size)

    def affordable(self, count: int) -> int:
        """A default number of scenarios, cut down where each is a large sparse program."""
        if self.integer is not None:
            return min(count, MOST_WITH_INTEGERS)
        if not self.warm_starts:
            return count
        light = LIGHT_CURVES if isinstance(self, Curves) else LIGHT
        return min(count, max(FEWEST_BY_DEFAULT, int(count * (light / self.size) ** 2)))

    def cause(self, certificate: Array) -> str:
        """Which programs a certificate of no solution shows to be infeasible or unbounded."""
        faults = {
            f"{self.owners[k]} is {'unbounded' if self.primal[k] else 'infeasible'}"
            for k in np.flatnonzero(certificate)
            if self.owners[k]
        }
        return " and ".join(sorted(faults)[:3])

    def culprits(self, *certificates: Array) -> str:
        """Sentences, each after a space, on the rows that conflict and on the Vars of a ray."""
        rows: dict[str, None] = {}
        ray: dict[str, None] = {}
        paired: dict[str, None] = {}
        for sizes in map(np.abs, certificates if self.names else ()):
            for k in np.flatnonzero(sizes > BLAME_NOISE * sizes.max()):
                kind = paired if not self.owners[k] else ray if self.primal[k] else rows
                kind[_as_written(self.names[k], kind is paired)] = None
        text = ""
        if rows:
            verb = "cannot hold" if len(rows) == 1 else "cannot hold together"
            text += f" Within the bounds of the Vars, {listing(rows, MOST_BLAMED)} {verb}."
        if ray:
            text += f" The objective improves without end along {listing(ray, MOST_BLAMED)}."
        if paired:
            text += f" The conditions paired with {listing(paired, MOST_BLAMED)} cannot be met."
        return text

    def is_ray(self, certificate: Array) -> bool:
        """Whether it shows a program to be unbounded, and none to be infeasible."""
        blamed = [k for k in np.flatnonzero(certificate) if self.owners[k]]
        return bool(blamed and self.primal[blamed].all())


@dataclass(eq=False, kw_only=True)
class Programs(SecondStage):
    """LPs, MILPs and convex QPs that do not see each other.

    Their variables are the `primal` coordinates, and each other one is the multiplier of a row:

        min ½ y·(hessian y) - q·y over the variables,  with  rows y >= q  for each multiplier.

    Both matrices are square, and empty elsewhere. The row of a free multiplier is an equation.
    """

    rows: sparse.csr_array
    hessian: sparse.csr_array

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return kkt_matrix(self.rows, self.hessian)

    @cached_property
    def lcp(self) -> Engine:
        return engine_for(self.matrix, self.free, self.variation, self.primal)


@dataclass(eq=False, kw_only=True)
class Pairs(SecondStage):
    """0 <= y ⊥ matrix y - q >= 0.  Programs that see each other are here, as their KKT systems."""

    matrix: Any

    @cached_property
    def lcp(self) -> Engine:
        return engine_for(self.matrix, self.free, self.variation)


@dataclass(eq=False, kw_only=True)
class Curves(SecondStage):
    """0 <= y ⊥ matrix y + curves(x, y, ω) - q >= 0,  with the smooth curves of the Problem.

    Its `lcp` is for Newton's steps. The factors are the `slopes` of the curves, which are `typical`
    at one point, and last the weight of a proximal term.
    """

    matrix: sparse.csr_array
    slopes: Terms
    typical: Array

    @cached_property
    def lcp(self) -> Engine:
        m, count = self.size, len(self.typical)
        P = sparse.csr_array(self.matrix + self.slopes.matrix(self.typical, m))
        sides = find_sides(P, self.primal if self.primal.any() else None)
        diagonal, weights = np.arange(m), find_units(P, sides) ** -2.0
        terms = Terms(
            *map(np.append, self.slopes, (diagonal, diagonal, np.full(m, count), weights))
        )
        # Every entry that can vary needs its place, and a trace changes no unit.
        pattern = terms._replace(
            weights=TRACE**2 * np.sqrt(weights[terms.rows] * weights[terms.columns])
        )
        P = sparse.csr_array(P + pattern.matrix(np.ones(count + 1), m)).sorted_indices()
        limits = np.tile([[-np.inf], [np.inf]], count + 1)
        unknown = MatrixClass(False, False, False, None, False)
        return MonotoneEngine(P, self.free, Variation(self.matrix, terms, unknown, limits), sides)

    @property
    def is_quantity(self) -> Array:
        """All but the multipliers of programs."""
        return self.primal | (np.array(self.owners) == "")

    def supply(self, y: ca.SX) -> ca.SX:
        return times(self.matrix, y)

    def effort(self, selecting: bool) -> float:
        return NEWTON_STEPS * super().effort(selecting)


def _as_written(name: str, paired: bool) -> str:
    """The Var, Constraint or bound that a coordinate stands for."""
    name = name.removesuffix(" (negated)")
    if bound := re.fullmatch(r"(.*) \((\w+ bound)\)", name):
        return bound[1] if paired else f"the {bound[2]} of {bound[1]}"
    return re.sub(r"^dual\((.*)\)$", r"\1", name)


def kkt_matrix(rows: sparse.csr_array, hessian: sparse.csr_array) -> sparse.csr_array:
    """The P of the programs' KKT system."""
    return sparse.csr_array(hessian + rows - rows.T).sorted_indices()
