"""The truth about a drawn program, by SCIP on its deterministic equivalent.

Followers are replaced by their KKT conditions. Nothing here uses pyomo_tsp, and only programs as
drawn come here, so the numbers are small. Open sides are closed by a box, as SCIP cannot branch on
unbounded products: a cost that keeps falling as the box grows is unbounded.
"""

from dataclasses import dataclass, field
from math import inf, nan

import pyscipopt as scip

from .program import MATRIX, PENALTY, PLAN, STANDARD, dual, terms, value

SECONDS = 2
BOXES = (1e3, 1e4, 1e5)
# A given plan may miss a standard by this much, as one that just meets it does by rounding.
LEEWAY = 2e-6


@dataclass
class Truth:
    status: str  # optimal, infeasible, unbounded or unknown
    cost: float = nan  # inf if infeasible, and -inf if unbounded
    plan: dict = field(default_factory=dict)
    size: float = 10.0  # of the cost; where that is near zero, of its terms
    reach: float = 0.0  # the largest value of any variable


def solve(program, plan=None, indicators=False):
    """The optimum, or the cost of `plan`, which need not meet the first stage's own limits.

    With `indicators` each pair is a binary choice and not an SOS1 set, for a second opinion.
    """

    def within(box):
        return Equivalent(program, box, plan, indicators).solve()

    near = within(BOXES[0])
    if near.status == "infeasible":
        far = within(BOXES[2])
        return far if far.status == "infeasible" else Truth("unknown")
    if near.status == "unknown" or near.reach < BOXES[0] / 10:
        return near
    middle = within(BOXES[1])
    gain = near.cost - middle.cost
    if abs(gain) < 1e-6 * near.size:
        return near
    if gain > 1 and middle.cost - within(BOXES[2]).cost > 5 * gain:
        return Truth("unbounded", -inf)
    return Truth("unknown")


def followers_stay_near(program):
    """Whether a far bound on the Followers' Vars could bind at no plan at all."""
    far = 1e3
    equivalent = Equivalent(program, box=100 * far, follower_box=far)
    model, flags = equivalent.model, []
    for symbols in equivalent.scenarios:
        for name, var in program.owned_by(*program.followers).items():
            for sign, bound in ((-1, var.lower), (1, var.upper)):
                if abs(bound) == inf:
                    flags.append(model.addVar(vtype="B"))
                    model.addCons(sign * symbols[name] >= far * (1.5 * flags[-1] - 1))
    if not flags:
        return True
    model.addCons(scip.quicksum(flags) >= 1)
    model.optimize()
    return model.getStatus() == "infeasible"


def derivative(polynomial, name):
    slope = {}
    for monomial, coefficient in polynomial.items():
        if name in monomial:
            at = monomial.index(name)
            slope[monomial[:at] + monomial[at + 1 :]] = monomial.count(name) * coefficient
    return slope


def total(polynomial, symbols, scenario):
    return scip.quicksum(terms(polynomial, symbols, scenario))


def new_model():
    model = scip.Model()
    model.hideOutput()
    model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
    model.setSeparating(scip.SCIP_PARAMSETTING.FAST)
    model.setParams(
        {
            "limits/time": SECONDS,
            "limits/gap": 1e-7,
            "limits/absgap": 1e-7,
            "numerics/feastol": 1e-7,
            # SCIP's presolve of SOS1 pairs can cut off the optimum.
            "constraints/SOS1/maxprerounds": 0,
            # Its search for symmetry can end in a segmentation fault.
            "misc/usesymmetry": 0,
        }
    )
    return model


class Equivalent:
    def __init__(self, program, box, plan=None, indicators=False, follower_box=inf):
        self.program, self.box, self.follower_box = program, box, follower_box
        self.model, self.boxed, self.indicators = new_model(), [], indicators
        self.plan = plan or self.first_stage()
        self.scenarios = [self.second_stage(s) for s in range(len(program.probability))]
        for row in program.rows.values():
            if row.owner == STANDARD:
                self.standard(row, float(row.upper[0]) + LEEWAY * bool(plan))

    def variable(self, lower=-inf, upper=inf, integer=False):
        lower, upper = max(lower, -self.box), min(upper, self.box)
        self.boxed.append(self.model.addVar(lb=lower, ub=upper, vtype="I" if integer else "C"))
        return self.boxed[-1]

    def multiplier(self, slack):
        """A new variable with 0 <= it ⊥ slack >= 0."""
        multiplier, gap = self.variable(0), self.model.addVar(lb=0)
        self.model.addCons(gap == slack)
        if self.indicators:
            is_tight = self.model.addVar(vtype="B")
            self.model.addConsIndicator(gap <= 0, is_tight)
            self.model.addConsIndicator(multiplier <= 0, is_tight, activeone=False)
        else:
            self.model.addConsSOS1([multiplier, gap])
        return multiplier

    def impose(self, row, symbols, s):
        body = total(row.body, symbols, s)
        if row.lower is not None:
            self.model.addCons(body >= float(row.lower[s]))
        if row.upper is not None:
            self.model.addCons(body <= float(row.upper[s]))

    def first_stage(self):
        plan = {
            name: self.variable(var.lower, var.upper, var.integer)
            for name, var in self.program.owned_by(PLAN).items()
        }
        for row in self.program.rows.values():
            if row.owner == PLAN:
                self.impose(row, plan, 0)
        return plan

    def second_stage(self, s):
        program, symbols = self.program, dict(self.plan)
        for name, var in program.vars.items():
            if var.owner != PLAN:
                symbols[name] = self.variable(var.lower, var.upper, var.integer)
        for row in program.rows.values():
            if row.owner not in (PLAN, STANDARD):
                self.impose(row, symbols, s)
        for owner in program.followers:
            self.optimality(owner, symbols, s)
        if program.matrix:
            self.complementarity(symbols, s)
        return symbols

    def standard(self, row, upper):
        model, weights = self.model, self.program.probability.tolist()
        level, parts = model.addVar(lb=None) if row.alpha else 0, []
        for s, symbols in enumerate(self.scenarios):
            model.addCons((body := model.addVar(lb=None)) == total(row.body, symbols, s))
            if row.chance:
                model.addConsIndicator(body <= upper, part := model.addVar(vtype="B"))
            elif row.alpha:
                model.addCons((part := model.addVar(lb=0)) >= (body - level) / (1 - row.alpha))
            parts.append(part if row.chance or row.alpha else body)
        mean = scip.quicksum(weight * part for weight, part in zip(weights, parts))
        model.addCons(mean >= row.chance if row.chance else level + mean <= upper)

    def net_multiplier(self, body, lower, upper):
        """The change in the least cost for each unit added to the bounds."""
        if lower == upper:
            return self.variable()
        sides = [(1, lower), (-1, upper)]
        return scip.quicksum(
            sign * self.multiplier(sign * (body - bound))
            for sign, bound in sides
            if abs(bound) < inf
        )

    def optimality(self, owner, symbols, s):
        cost = self.program.costs[owner]
        rows = {name: row for name, row in self.program.rows.items() if row.owner == owner}
        for name, row in rows.items():
            lower = -inf if row.lower is None else float(row.lower[s])
            upper = inf if row.upper is None else float(row.upper[s])
            symbols[dual(name)] = self.net_multiplier(total(row.body, symbols, s), lower, upper)
        for name, var in self.program.owned_by(owner).items():
            lower, upper = max(var.lower, -self.follower_box), min(var.upper, self.follower_box)
            pull = self.net_multiplier(symbols[name], lower, upper)
            for label, row in rows.items():
                pull = pull + total(derivative(row.body, name), symbols, s) * symbols[dual(label)]
            self.model.addCons(total(derivative(cost, name), symbols, s) - pull == 0)
        symbols[value(owner)] = total(cost, symbols, s)

    def complementarity(self, symbols, s):
        names, matrix = self.program.owned_by(MATRIX), self.program.matrix
        supply = {i: scip.quicksum(matrix[i, j] * symbols[j] for j in names) for i in names}
        for i in names:
            surplus = supply[i] - total(self.program.shortfall[i], symbols, s)
            self.model.addCons(symbols[i] == self.multiplier(surplus))
        # y·q equals y·Py at every solution, and the latter keeps the plan out of the products.
        symbols[PENALTY] = scip.quicksum(symbols[i] * supply[i] for i in names)

    def set_objective(self):
        model, (alpha, weight) = self.model, self.program.cvar or (0, 0)
        level = model.addVar(lb=None) if weight else 0
        objective = weight * level
        for s, probability in enumerate(self.program.probability.tolist()):
            cost = model.addVar(lb=None)
            model.addCons(cost >= total(self.program.costs[PLAN], self.scenarios[s], s))
            objective = objective + (1 - weight) * probability * cost
            if weight:
                excess = model.addVar(lb=0)
                model.addCons(excess >= cost - level)
                objective = objective + weight * probability / (1 - alpha) * excess
        model.setObjective(objective)

    def solve(self):
        self.set_objective()
        try:
            self.model.optimize()
        except Exception:  # PySCIPOpt has no narrower class for numerical trouble
            return Truth("unknown")
        if self.model.getStatus() == "infeasible":
            return Truth("infeasible", inf)
        if self.model.getStatus() not in ("optimal", "gaplimit"):
            return Truth("unknown")
        cost = self.model.getObjVal()
        plan = {
            n: x if isinstance(x, float) else self.model.getVal(x) for n, x in self.plan.items()
        }
        reach = max(abs(self.model.getVal(each)) for each in self.boxed)
        return Truth("optimal", cost, plan, max(10.0, abs(cost)), reach)
