"""The master problem of a decomposition under chances.

Its columns are the plan, the cost of each group of scenarios, the cost of each scenario whose
conditions have been seen to cost something, and a binary for each miss that switches off a cut.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_tsp.descent.divergence import DIVERGED
from pyomo_tsp.descent.master import ROUNDING
from pyomo_tsp.equivalent.highs import USUAL
from pyomo_tsp.equivalent.switches import Switches, least_in_box, shares_of
from pyomo_tsp.oracle.grouping import FEWEST_PARTS, MOST_GROUPS, PARTS_A_VARIABLE
from pyomo_tsp.region.region import Region
from pyomo_tsp.runtime.arrays import Array, row_peaks
from pyomo_tsp.runtime.highs import PLAIN_BRANCHING, End, Highs
from pyomo_tsp.runtime.linear_program import LinearProgram, normalised
from pyomo_tsp.tolerances import PROOF_GAP, TRUSTED_M

# A column of usual size is so many units. HiGHS then meets a cut as closely as a condition must be.
FINE = 1e3
# Where the cuts do not yet bound the plan, it is sought in a box, which then grows by this factor.
GROWTH = 4
# A cost that is near zero is taken to be this share of what a usual move changes it by.
LEAST_COST = 1e-5
# A MILP gets this share of the time that is left, so that its plan can still be tried.
MILP_SHARE = 0.5
# An entry below this share of its row's largest is the rounding error of a scenario's duals.
NOISE = 1e3 * ROUNDING


class Choice(NamedTuple):
    z: Array
    # For each scenario and chance, whether it may be missed.
    excused: Array
    # The model's value at z.
    value: float
    multipliers: Array


class _Cut(NamedTuple):
    """own·(the scenario's cost) - slope·z >= height, unless one of the `chances` is missed.

    Missed or not, the left side is at least  base + lean·z  if it has the cost.
    """

    scenario: int
    chances: Array
    own: bool
    slope: Array
    height: float
    base: float
    lean: Array


class ChanceMaster:
    """The standards are  outputs + slopes·z + miss_weights·(the chance of each miss) <= 0."""

    def __init__(
        self, region: Region, weights: Array, outputs: Array, slopes: Array, sizes: Array
    ) -> None:
        self._region, self._weights, self._n = region, weights, (n := len(sizes))
        self._outputs, self._slopes, self._sizes = outputs, sparse.csr_array(slopes), sizes
        self._misses = region.problem.standards.miss_weights
        room = -outputs - least_in_box(self._slopes, region.lower, region.upper)
        self.shares = shares_of(weights, self._misses, room)
        self._groups = min(max(PARTS_A_VARIABLE * n, FEWEST_PARTS), MOST_GROUPS, len(weights))
        # The scenarios that have a cost of their own, and those that have any switched cut.
        self._apart, self.watched = np.zeros((2, len(weights)), bool)
        self._tangents = sparse.csr_array((0, n + self._groups + len(weights)))
        self._heights, self._cuts = np.zeros(0), list[_Cut]()
        self._magnitude, self._first_sizes = 1.0, sizes
        # How many times its size the plan was last allowed to be, if the cuts did not bound it.
        self.reach = 1.0
        # Whether the last choice gave no bound for want of a big M.
        self.lacks_big_m = False

    def add_pass(self, z: Array, losses: Array, slopes: Array) -> None:
        """Of each scenario with its conditions free. A group's cost includes those kept apart."""
        count, weights, apart = len(losses), self._weights, np.flatnonzero(self._apart)
        self._sizes = np.maximum(self._sizes, np.abs(z))
        slopes = slopes * self._region.can_move(z)
        least = LEAST_COST * float(weights @ np.abs(slopes) @ self._sizes)
        self._magnitude = max(float(weights @ np.abs(losses)), least) or self._magnitude
        each = sparse.eye_array(count, format="csr")
        members = sparse.csr_array(
            (np.ones(count), (np.arange(count) % self._groups, np.arange(count)))
        )
        summed = sparse.vstack([members * ~self._apart, each[apart]], "csr") * weights
        own = sparse.vstack([-members * self._apart, each[apart]])
        groups = sparse.eye_array(summed.shape[0], self._groups)
        slopes = summed @ slopes
        rows = sparse.hstack([sparse.csr_array(-slopes), groups, own], "csr")
        self._tangents = sparse.vstack([self._tangents, rows], "csr")
        self._heights = np.append(self._heights, summed @ losses - slopes @ z)

    def require(self, scenario: int, chances: Array, z: Array, miss: float, slope: Array) -> None:
        """The tangent of what the conditions must be missed by may not be positive."""
        slope, self.watched[scenario] = slope * self._region.can_move(z), True
        self._cuts.append(_Cut(scenario, chances, False, slope, miss - slope @ z, -np.inf, 0 * z))

    def charge(
        self, scenario: int, chances: Array, z: Array, met: tuple[float, Array],
        free: tuple[float, Array],
    ) -> None:  # fmt: skip
        """With the loss and its slope where the conditions are met, and where they are free."""
        weight, moves = self._weights[scenario], self._region.can_move(z)
        slope, other = weight * moves * met[1], weight * moves * free[1]
        height, base = weight * met[0] - slope @ z, weight * free[0] - other @ z
        lean = np.where(np.abs(other - slope) > NOISE * np.abs(slope), other - slope, 0)
        self._cuts.append(_Cut(scenario, chances, True, slope, height, base, lean))
        self._apart[scenario] = self.watched[scenario] = True

    def held(self, z: Array, excused: Array, radius: float = np.inf) -> Choice | None:
        """The best plan with these misses and the integers of z, within so many sizes of it."""
        region, lp = self._region, self._plain()
        low = np.where(region.integer, z, np.maximum(z - radius * self._sizes, region.lower))
        high = np.where(region.integer, z, np.minimum(z + radius * self._sizes, region.upper))
        used = self._misses @ (self._weights @ excused) / self._output_norms()
        lp.row_upper[: len(used)] -= used
        # Without any of the plan in it, a row is met by the choice of the misses alone.
        lp.row_upper[: len(used)][np.diff(self._slopes.indptr) == 0] = np.inf
        if cuts := [cut for cut in self._cuts if not excused[cut.scenario, cut.chances].any()]:
            switches = self._switches(cuts)[0]
            lp = lp.with_rows(switches.rows, switches.heights)
        lp, units = self._within(lp, low, high).relaxed(), self._units()[: self._n]
        if (end := (solver := Highs(lp)).solve()) not in (End.OPTIMAL, End.INFEASIBLE):
            end = (solver := Highs(self._boxed(lp))).solve()
        if end is not End.OPTIMAL:
            return None
        u, _, duals, value = solver.solution()
        rows = sparse.csr_array(region.linearise(z)[1])
        multipliers = -duals[len(used) :][: rows.shape[0]] * self._unit / normalised(rows, units)[1]
        plan = (u[: self._n] * units).clip(low, high)
        return Choice(plan, excused, value * self._unit, multipliers)

    def choose(self, cutoff: float, gap: float) -> tuple[Choice | None, float]:
        """The best misses and integers, and a bound. That is infinite if no plan is allowed."""
        lp = self._narrowed(self._plain(), cutoff)
        end, choice, bound = self._branch(lp, gap)
        self.lacks_big_m = end is None
        if end is End.INFEASIBLE:
            return None, np.inf if cutoff == np.inf else -np.inf
        if choice:
            return choice, bound if len(self._heights) else -np.inf
        while choice is None and self.reach < DIVERGED:
            choice = self._branch(self._boxed(lp), gap)[1]
        return choice, -np.inf

    def _branch(self, lp: LinearProgram, gap: float) -> tuple[End | None, Choice | None, float]:
        """There is no end if some cut has no big M in this box."""
        n, width, units, pairs = self._n, len(lp.costs), self._units(), np.zeros(0, int)
        if cuts := self._cuts:
            switches, pairs = self._switches(cuts)
            lean = sparse.csr_array(np.array([cut.lean for cut in cuts]) * units[:n])
            floors = [cut.base for cut in cuts] + least_in_box(lean, lp.lower, lp.upper)
            floors = np.maximum(floors / switches.norms, switches.floors(lp.lower, lp.upper))
            if (switches.heights - floors > TRUSTED_M).any():
                return None, None, -np.inf
            scenarios, chances = np.divmod(pairs, self._misses.shape[1])
            uses = self._misses[:, chances] * self._weights[scenarios]
            uses = sparse.csr_array(uses / self._output_norms()[:, None])
            uses.resize(len(lp.row_lower), len(pairs))
            lp = switches.added_to(lp, uses, floors)
        options = USUAL | PLAIN_BRANCHING | {"mip_rel_gap": gap, "mip_abs_gap": 0.0}
        # What a binary is off by, times its big M, must not show in the gap.
        solver = Highs(lp, **options | {"mip_feasibility_tolerance": PROOF_GAP / 100})
        end = solver.solve(MILP_SHARE if lp.integer.any() else 1)
        if not (
            end is End.OPTIMAL or (end is End.LATE and lp.integer.any() and solver.has_solution())
        ):
            return end, None, -np.inf
        u, _, _, value = solver.solution()
        excused, z = np.zeros(self.shares.shape, bool), u[:n] * units[:n]
        excused.flat[pairs] = u[width:][: len(pairs)] > 0.5
        z = np.where(self._region.integer, z.round(), z).clip(
            self._region.lower, self._region.upper
        )
        choice = Choice(z, excused, value * self._unit, np.zeros(len(self._region.linear)))
        return end, choice, (solver.bound() if lp.integer.any() else value) * self._unit

    @property
    def has_diverged(self) -> bool:
        return bool((np.maximum(self._sizes / self._first_sizes, self.reach) >= DIVERGED).any())

    @property
    def _unit(self) -> float:
        return self._magnitude / self._groups / FINE

    def _columns(self) -> Array:
        return np.flatnonzero(np.append(np.ones(self._n + self._groups, bool), self._apart))

    def _units(self) -> Array:
        plan = np.where(self._region.integer, 1, self._sizes / FINE)
        return np.append(plan, np.full(self._groups + self._apart.sum(), self._unit))

    def _output_norms(self) -> Array:
        """The miss of a usual scenario counts about one."""
        own = row_peaks(sparse.csr_array(self._slopes * self._units()[: self._n]))
        misses = self._misses.max(axis=1) / len(self._weights)
        return np.where(misses > 0, misses, np.where(own > 0, own, 1))

    def _plain(self) -> LinearProgram:
        """Without the switched cuts. The standards come first, and then the region's rows."""
        region, n, units = self._region, self._n, self._units()
        box = LinearProgram.of_box(
            region.lower / units[:n], region.upper / units[:n], region.integer
        )
        norms = self._output_norms()
        rows = sparse.csr_array(self._slopes * units[:n] / norms[:, None])
        lp = box.with_rows(rows, upper=-self._outputs / norms)
        values, slopes = region.linearise(np.zeros(n))
        rows, norms = normalised(sparse.csr_array(slopes), units[:n])
        lp = lp.with_rows(
            rows, (region.row_lower - values) / norms, (region.row_upper - values) / norms
        )
        costs = (np.arange(len(units) - n) < self._groups) * float(len(self._heights) > 0)
        rows, norms = normalised(self._tangents[:, self._columns()], units)
        lp = lp.with_columns(costs, -np.inf, np.inf).with_rows(
            _cleaned(rows), self._heights / norms
        )
        return lp.without_far_bounds(FINE * TRUSTED_M, np.inf)

    def _switches(self, cuts: list[_Cut]) -> tuple[Switches, Array]:
        """Also the places of its misses among those of all the scenarios and chances."""
        scenarios, chances, own, slopes, heights = map(np.array, list(zip(*cuts))[:5])
        places, shape = (
            (np.arange(len(cuts)), self._groups + scenarios),
            (len(cuts), self._groups + len(self._weights)),
        )
        rows = sparse.hstack(
            [sparse.csr_array(-slopes), sparse.csr_array((1.0 * own, places), shape)], "csr"
        )
        rows = _cleaned(sparse.csr_array(rows[:, self._columns()] * self._units()))
        cut, chance = np.nonzero(chances)
        pairs, owner = np.unique(scenarios[cut] * chances.shape[1] + chance, return_inverse=True)
        owners = sparse.csr_array((np.ones(len(cut)), (cut, owner)))
        return Switches(
            rows, heights, owners, pairs % chances.shape[1], self.shares.flat[pairs]
        ), pairs

    def _narrowed(self, lp: LinearProgram, cutoff: float) -> LinearProgram:
        """To the box of the plans that may cost less than `cutoff`, which shrinks each big M."""
        if cutoff == np.inf or not self._cuts:
            return lp
        ceiling = (cutoff + PROOF_GAP * self._magnitude) / self._unit
        solver = Highs(lp.relaxed().with_rows(lp.costs[None], upper=ceiling))
        lower, upper = lp.lower.copy(), lp.upper.copy()
        seen = np.any([cut.lean if cut.own else cut.slope for cut in self._cuts], axis=0)
        for j in np.flatnonzero(seen):
            aim = 1.0 * (np.arange(len(lower)) == j)
            # One unit more keeps the solver's tolerance from cutting anything off.
            lower[j] = max(lower[j], np.floor(solver.least(aim)) - 1)
            upper[j] = min(upper[j], np.ceil(-solver.least(-aim)) + 1)
        return lp._replace(lower=lower, upper=upper)

    def _boxed(self, lp: LinearProgram) -> LinearProgram:
        self.reach *= GROWTH
        lower, upper = (ends[: self._n] * self._units()[: self._n] for ends in (lp.lower, lp.upper))
        centre, far = np.zeros(self._n).clip(lower, upper), self.reach * self._first_sizes
        return self._within(lp, np.maximum(lower, centre - far), np.minimum(upper, centre + far))

    def _within(self, lp: LinearProgram, low: Array, high: Array) -> LinearProgram:
        n, units = self._n, self._units()[: self._n]
        return lp._replace(
            lower=np.append(low / units, lp.lower[n:]), upper=np.append(high / units, lp.upper[n:])
        )


def _cleaned(rows: sparse.csr_array) -> sparse.csr_array:
    rows.data[np.abs(rows.data) <= NOISE * row_peaks(rows).repeat(np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return rows
