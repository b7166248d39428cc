"""Find plans that trade the mean against a CVaR, spread along the whole frontier.

The widest gap is split by the blend for which its two ends are equally good: Aneja and Nair,
"Bicriteria transportation problem", Management Science 25 (1979). No blend finds a plan inside a
straight stretch or a dent, so a limit on the CVaR splits the gaps that are then left.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.tolerances import CANCELLING, PROOF_GAP

# This much of the other aim breaks ties at each end. A solve could not tell much less from none.
TIE_BREAK = 1e-3
# Neighbours lie at least this share of an even spacing apart.
CLOSEST = 0.1
# A gap is tried with limits at these shares of the way from its safer end.
LIMITS = (0.5, 0.95)


@dataclass(eq=False)
class Point:
    """The mean and the CVaR are costs. They are NaN where there is no plan."""

    status: Status
    mean: float
    cvar: float
    plan: pd.Series

    @property
    def place(self) -> np.ndarray:
        return np.array([self.mean, self.cvar])

    def covers(self, other: "Point") -> bool:
        """Whether it is as good in both aims, as far as a proof can tell."""
        sizes = np.maximum(np.abs(other.place), CANCELLING * np.abs(other.place).max())
        return bool((self.place <= other.place + PROOF_GAP * sizes).all())


class Tracing:
    """`points` holds the efficient plans so far, from the best mean to the best CVaR."""

    def __init__(
        self, blended: Callable[[float], Point], limited: Callable[[float], Point | None]
    ) -> None:
        self._blended, self._limited = blended, limited
        self.points: list[Point] = []

    def run(self, count: int) -> Iterator[int]:
        """Yields the number of points after each solve."""
        self.points = [self._blended(0.0)]
        if np.isnan(self.points[0].mean) and self.points[0].status != Status.unbounded:
            return
        for weight in (1.0, TIE_BREAK, 1 - TIE_BREAK):
            yield len(self.points)
            self._add(self._blended(weight), np.inf if weight < 1 else 0)
        for split in (self._by_blend, self._by_limit):
            tried: set[tuple[Point, Point]] = set()
            while len(self.points) < count and (gaps := self._gaps(tried)):
                yield len(self.points)
                tried.add(gap := max(gaps, key=lambda pair: self._distance(*pair)))
                any(self._add(point, CLOSEST / (count - 1)) for point in split(*gap))

    def _gaps(self, tried: set[tuple[Point, Point]]) -> list[tuple[Point, Point]]:
        pairs = pairwise(point for point in self.points if not np.isnan(point.mean))
        return [pair for pair in pairs if pair not in tried]

    def _by_blend(self, risky: Point, safe: Point) -> Iterator[Point]:
        loss, gain = safe.mean - risky.mean, risky.cvar - safe.cvar
        yield self._blended(loss / (loss + gain))

    def _by_limit(self, risky: Point, safe: Point) -> Iterator[Point]:
        limits = (safe.cvar + share * (risky.cvar - safe.cvar) for share in LIMITS)
        return filter(None, map(self._limited, limits))

    def _distance(self, one: Point, other: Point) -> float:
        """The two ends are one apart."""
        spans = np.ptp([each.place for each in self.points if not np.isnan(each.mean)], axis=0)
        return float(np.mean(np.abs(one.place - other.place) / spans.clip(np.finfo(float).tiny)))

    def _add(self, new: Point, room: float) -> bool:
        """If it takes the place of worse points, or has so much room beside the others."""
        planned = [each for each in self.points if not np.isnan(each.mean)]
        if np.isnan(new.mean):
            # An end without a plan shows why the frontier stops short.
            self.points += [new] if planned and not room else []
            return False
        if any(each.covers(new) for each in planned):
            return False
        beaten = [each for each in planned if new.covers(each)]
        if not beaten and len(planned) > 1 and min(self._distance(new, p) for p in planned) < room:
            return False
        lost = [each for each in self.points if each not in planned]
        kept = sorted([new, *(p for p in planned if p not in beaten)], key=lambda p: p.mean)
        self.points = lost + kept if self.points[0] in lost else kept + lost
        return True
