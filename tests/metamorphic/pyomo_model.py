"""A program as a user would write it in Pyomo."""

from math import inf, prod

import pandas as pd
import pyomo.environ as pyo

import pyomo_tsp as tsp

from .program import MATRIX, PENALTY, PLAN, RECOURSE, STANDARD, dual, value

TIME_LIMIT = 5
STARTS = 2
# Integer recourse has a looser default than the verdict allows.
TOLERANCE = 1e-6


def build(program):
    """The model, and the keywords for `tsp.solve`."""
    writer = Writer(program)
    options = {"method": program.method, "time_limit": TIME_LIMIT}
    if writer.columns:
        options["scenarios"] = pd.DataFrame({**writer.columns, "probability": program.probability})
    if program.cvar:
        options["risk"] = tsp.CVaR(*program.cvar)
    if not program.convex:
        options["starts"] = STARTS
    if program.has_integer_recourse and program.method in ("auto", "reduced", "direct"):
        options["tolerance"] = TOLERANCE
    return writer.model, options


class Writer:
    def __init__(self, program):
        self.program, self.columns, self.symbols = program, {}, {}
        self.model = pyo.ConcreteModel()
        self.model.plan = tsp.TwoStageBlock()
        self.blocks = {PLAN: self.model.plan, STANDARD: self.model.plan}
        for name, var in program.vars.items():
            if var.owner != MATRIX:
                self.add_var(name, var)
        if program.matrix:
            self.add_matrix()
        for name, row in program.rows.items():
            self.add_row(name, row)
        for owner in [*program.followers, PLAN]:
            self.add_cost(owner)

    def block(self, owner):
        if owner not in self.blocks:
            self.blocks[owner] = tsp.Recourse() if owner == RECOURSE else tsp.Follower()
            self.model.plan.add_component(owner, self.blocks[owner])
        return self.blocks[owner]

    def datum(self, numbers):
        """A plain number if all scenarios agree, and otherwise a RandomParam."""
        if numbers is None:
            return None
        if (numbers == numbers[0]).all():
            return float(numbers[0])
        name = f"random{len(self.columns)}"
        self.columns[name] = numbers
        self.model.plan.add_component(name, tsp.RandomParam())
        return self.model.plan.component(name)

    def expression(self, polynomial):
        return sum(
            self.datum(coefficient) * prod(self.symbols[each] for each in monomial)
            for monomial, coefficient in polynomial.items()
        )

    def add_var(self, name, var):
        bounds = tuple(None if abs(bound) == inf else bound for bound in (var.lower, var.upper))
        domain = pyo.Integers if var.integer else pyo.Reals
        self.symbols[name] = pyo.Var(within=domain, bounds=bounds, initialize=var.start)
        self.block(var.owner).add_component(name, self.symbols[name])

    def add_matrix(self):
        names = list(self.program.owned_by(MATRIX))
        shortfall = [self.expression(self.program.shortfall[name]) for name in names]
        self.model.plan.matrix = recourse = tsp.Recourse(
            matrix=[[self.program.matrix[i, j] for j in names] for i in names],
            residual=lambda _, i: shortfall[i],
        )
        self.symbols |= {name: recourse.y[i] for i, name in enumerate(names)}
        self.symbols[PENALTY] = recourse.penalty

    def add_row(self, name, row):
        body, lower = self.expression(row.body), self.datum(row.lower)
        if row.owner == STANDARD:
            self.add_standard(name, row, body)
            return
        relation = body == lower if row.is_equation else (lower, body, self.datum(row.upper))
        constraint = pyo.Constraint(expr=relation)
        self.block(row.owner).add_component(name, constraint)
        if any(dual(name) in monomial for monomial in self.program.costs[PLAN]):
            self.symbols[dual(name)] = tsp.dual(constraint)

    def add_standard(self, name, row, body):
        upper = self.datum(row.upper)
        if row.chance:
            relation = tsp.probability(body <= upper) >= row.chance
        else:
            relation = (tsp.cvar(body, row.alpha) if row.alpha else tsp.expectation(body)) <= upper
        self.model.plan.add_component(name, pyo.Constraint(expr=relation))

    def add_cost(self, owner):
        sense = pyo.maximize if owner in self.program.maximisers else pyo.minimize
        cost = self.expression(self.program.costs[owner])
        self.block(owner).cost = pyo.Objective(expr=cost, sense=sense)
        self.symbols[value(owner)] = self.block(owner).cost.expr
