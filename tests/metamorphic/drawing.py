"""Seeded small programs of every kind.

The numbers are mostly small integers, so that ties and degeneracy are common. Rows are laid around
an anchor point, and costs are built from multipliers of the right signs. That makes a program
feasible and bounded, unless it is one of the few that are drawn carelessly.
"""

from itertools import product
from math import inf

import numpy as np

from .program import MATRIX, PENALTY, PLAN, RECOURSE, STANDARD, Program, Row, Var, dual, value

KINDS = ("lp", "qp", "matrix", "lp_leader", "qp_leader", "game", "planner")
# From this seed on, some leaders get a shape that lies at the edge of what a sweep covers,
# and some LPs get integers.
SHAPED = 3000
# From this seed on, every program has a standard or two.
MEASURED = 100_000


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def draw(seed):
    return Drawing(seed).finish()


class Drawing:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.kind = kind_of(seed)
        self.is_leader = self.kind in ("lp_leader", "qp_leader", "game")
        count = self.pick(1, 2, 2, 3, 3, 4, 5)
        weights = self.rng.integers(1, 5, count) if self.chance(0.4) else np.ones(count)
        self.program = Program(self.kind, weights / weights.sum(), costs={PLAN: {}})
        self.cost = self.program.costs[PLAN]
        self.careless = self.chance(0.08)
        self.decimals = self.chance(0.2)
        self.anchor, self.shaped = {}, seed >= SHAPED
        self.measured = seed >= MEASURED

    def finish(self):
        self.first_stage()
        match self.kind:
            case "lp" | "qp":
                self.optimiser(RECOURSE, self.cost, curved=self.kind == "qp")
                self.program.convex = True
            case "matrix":
                self.matrix_form()
            case "planner":
                self.follower("market", curved=self.chance(0.4))
                self.program.add(self.cost, 1, value("market"))
                self.program.convex = True
            case "lp_leader" | "qp_leader":
                self.follower("market", curved=self.kind == "qp_leader")
                self.leader()
            case "game":
                self.game()
                self.leader()
        if (self.is_leader or self.kind == "matrix") and self.chance(0.2):
            self.side_constraint()
        if self.chance(0.2):
            self.program.cvar = self.pick(0.5, 0.7, 0.9), self.pick(0.25, 0.5, 1.0)
        if self.shaped and self.is_leader and self.chance(0.3):
            self.pick(self.pinch, self.ray)()
        if self.shaped and self.kind == "lp" and self.chance(0.6):
            self.integer_recourse()
        self.use_every_var()
        for k in range(self.pick(1, 1, 2) if self.measured else 0):
            self.standard(f"standard{k}")
        return self.program

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, names, share=0.6):
        """At least one of them."""
        return [name for name in names if self.chance(share)] or [self.pick(*names)]

    def number(self, low, high, varies=0.0):
        """With the probability `varies`, another one in each scenario."""
        size = len(self.program.probability) if self.chance(varies) else None
        if self.decimals:
            return np.round(self.rng.uniform(low, high, size), 1)
        return self.rng.integers(low, high + 1, size)

    def coefficient(self, varies=0.0):
        if self.chance(varies):
            return self.pick(1, 1, -1) * self.number(1, 3, varies=1)
        return self.pick(1, 1, -1) * self.number(1, self.pick(1, 2, 3))

    def names(self, *owners):
        return list(self.program.owned_by(*owners))

    def var(self, name, var, varies=0.0):
        self.program.vars[name] = var
        low, high = int(max(var.lower, -3)), int(min(var.upper, 6))
        size = len(self.program.probability) if self.chance(varies) else None
        self.anchor[name] = self.rng.integers(low, high + 1, size)

    def row(self, name, owner, names, senses=("<=", "<=", ">=", ">=", "==", "range")):
        varies = 0.0 if owner == PLAN else 1.0
        body = {(each,): self.program.spread(self.coefficient(0.1 * varies)) for each in names}
        level = sum(c * self.anchor[each] for (each,), c in body.items())
        if self.careless:
            level = level + self.number(-9, 9, varies)
        sense = self.pick(*senses)
        below, above = (0 if sense == "==" else self.number(0, 3, varies / 2) for _ in range(2))
        lower = None if sense == "<=" else np.round(level - below, 6)
        upper = None if sense == ">=" else np.round(level + above + (sense == "range"), 6)
        self.program.rows[name] = Row(owner, body, lower, upper)
        return self.program.rows[name]

    def squares(self, cost, names):
        """Add a convex quadratic, which is often singular."""
        for _ in range(self.pick(1, 2)):
            form = {name: self.pick(1, 1, -1, 2) for name in self.some(names, 0.5)}
            for a, b in product(form, form):
                self.program.add(cost, form[a] * form[b] / 2, a, b)
        if self.chance(0.5):
            for name in names:
                self.program.add(cost, self.pick(0.5, 1), name, name)

    def first_stage(self):
        count = self.pick(*[1] * 9, 2, 2, 2, 2, 3) if self.is_leader else self.pick(1, 2, 2, 3, 4)
        integers, is_classical = self.chance(0.3), self.kind in ("lp", "qp")
        for j in range(count):
            integer = integers and self.chance(0.7)
            lower = self.pick(0, 0, 0, 1, -2)
            upper = lower + (self.pick(1, 2, 4) if integer else self.pick(3, 6, 10))
            is_open = is_classical and self.chance(0.25)
            self.var(f"x{j}", Var(PLAN, lower, inf if is_open else upper, integer))
            self.program.add(self.cost, self.number(1 if is_open else -3, 4, 0.15), f"x{j}")
        for i in range(self.pick(0, 0, 1, 1, 2) if count > 1 else 0):
            self.row(f"first{i}", PLAN, self.some(self.names(PLAN), 0.9))
        if self.kind != "lp" and self.chance(0.25):
            self.squares(self.cost, self.names(PLAN))

    def optimiser(self, owner, cost, curved, most=4):
        """The Vars, rows and cost of an LP or a convex QP."""
        ranges = [(0, inf)] * 4 + [(0, 4), (0, 8), (-2, 5), (-3, inf), (-inf, 6), (-inf, inf)]
        for j in range(self.rng.integers(1 + (most > 2), most + 1)):
            self.var(f"{owner}_y{j}", Var(owner, *self.pick(*ranges)), varies=0.6)
        names = self.names(owner)
        for i in range(self.rng.integers(1, most)):
            planned = self.some(self.names(PLAN)) if i == 0 or self.chance(0.6) else []
            row = self.row(f"{owner}_row{i}", owner, self.some(names) + planned)
            multiplier = self.number(-3 * (row.upper is not None), 3 * (row.lower is not None))
            for (name,), coefficient in row.body.items():
                if name in names:
                    self.program.add(cost, np.round(multiplier * coefficient, 6), name)
            if self.chance(0.7 if self.is_leader else 0.4):
                self.soften(f"{owner}_row{i}", cost)
        for name in names:
            var = self.program.vars[name]
            low, high = var.upper < inf or self.careless, var.lower > -inf or self.careless
            self.program.add(cost, self.number(-3 * low, 3 * high, 0.25), name)
        if curved:
            self.squares(cost, names)

    def soften(self, name, cost):
        """Let a row be broken at a price, which also bounds its dual."""
        row = self.program.rows[name]
        for suffix, side, sign in (("short", row.lower, 1), ("over", row.upper, -1)):
            if side is not None:
                slack = f"{name}_{suffix}"
                self.program.vars[slack], self.anchor[slack] = Var(row.owner, 0), 0
                self.program.add(row.body, sign, slack)
                self.program.add(cost, self.number(3, 9), slack)

    def follower(self, owner, curved, most=3):
        cost = self.program.costs[owner] = {}
        self.optimiser(owner, cost, curved, most)
        if self.is_leader and self.chance(0.3):
            tariff = self.pick(*self.names(PLAN)), self.pick(*self.names(owner))
            self.program.add(cost, self.pick(1, 1, -1), *tariff)

    def game(self):
        """Two Followers whose costs meet in a skew term, and in a square that they share."""
        for owner in ("one", "two"):
            self.follower(owner, curved=self.chance(0.6), most=2)
        one, two = self.program.costs["one"], self.program.costs["two"]
        a, b = (self.pick(*self.names(owner)) for owner in ("one", "two"))
        skew, shared = self.pick((0, 1), (0, 2), (1, 0), (1, 1), (-1, 1), (2, 1))
        for cost, own, sign in ((one, a, 1), (two, b, -1)):
            self.program.add(cost, shared + sign * skew, a, b)
            self.program.add(cost, shared * self.pick(0.5, 1), own, own)
        if self.chance(0.1):  # a rival in one's rows, which is seldom monotone
            self.program.add(self.program.rows["one_row0"].body, self.pick(1, -1), b)

    def leader(self):
        owners, add = self.program.followers, self.program.add
        for name in self.some(self.names(*owners), 0.5):
            add(self.cost, self.number(-3, 4, 0.15), name)
        name = self.pick(*(name for name, row in self.program.rows.items() if row.owner in owners))
        row = self.program.rows[name]
        if self.chance(0.25):
            add(self.cost, self.coefficient(), dual(name))
        if self.chance(0.5):  # price times quantity
            (quantity,) = self.pick(*row.body)
            add(self.cost, self.pick(-1, -1, 1) * row.body[quantity,], dual(name), quantity)
        if self.chance(0.2):
            add(self.cost, -1, self.pick(*self.names(PLAN)), self.pick(*self.names(*owners)))
        if self.chance(0.15):
            self.squares(self.cost, self.some(self.names(*owners)))

    def matrix_form(self):
        size = self.pick(1, 2, 2, 3)
        shape = self.pick("definite", "definite", "semidefinite", "skewed", "nonnegative")
        root = self.rng.integers(-1, 3, (size, size))
        matrix = {
            "definite": root @ root.T + np.eye(size),
            "semidefinite": np.outer(root[0] + (root[0] == 0), root[0] + (root[0] == 0)),
            "skewed": root - root.T + np.diag(self.rng.integers(1, 4, size)),
            "nonnegative": abs(root) + np.eye(size),
        }[shape]
        names = [f"y{i}" for i in range(size)]
        for name, entries in zip(names, matrix):
            self.var(name, Var(MATRIX, 0))
            self.program.matrix |= {(name, other): float(p) for other, p in zip(names, entries)}
            shortfall = self.program.shortfall[name] = {}
            self.program.add(shortfall, self.number(-2, 8, 0.9))
            for planned in self.some(self.names(PLAN)):
                self.program.add(shortfall, -self.coefficient(0.15), planned)
        self.program.add(self.cost, self.pick(1, 1, 0.5, 2), PENALTY)
        self.program.convex = shape in ("definite", "semidefinite")

    def side_constraint(self):
        second = self.some(self.names(MATRIX, *self.program.followers), 0.3)
        planned = self.some(self.names(PLAN)) if self.chance(0.5) else []
        row = self.row("side", RECOURSE, second + planned, senses=("<=", ">="))
        if row.upper is None:
            row.lower = row.lower - 2
        else:
            row.upper = row.upper + 2
        self.program.convex = False

    def standard(self, name):
        """The anchor meets it, and often only just."""
        program = self.program
        row = self.row(name, STANDARD, self.some(list(self.anchor), 0.4), senses=("<=",))
        levels = sum(c * self.anchor[each] for (each,), c in row.body.items())
        row.alpha, row.chance = self.pick((0, None), (0, None), (0.5, None), (0.8, None), (0, 0.55))
        limit = levels.max() if row.alpha or row.chance else program.probability @ levels
        row.upper = program.spread(np.ceil(10 * limit) / 10 + self.pick(0, 0, 1))
        program.convex &= program.is_classical

    def pinch(self):
        """A Follower echoes half of x0, and a side constraint leaves one value: often a bound."""
        program, var, owner = self.program, self.program.vars["x0"], self.program.followers[0]
        program.vars["echo"] = Var(owner)
        program.add(program.costs[owner], 1, "echo", "echo")
        program.add(program.costs[owner], -1, "echo", "x0")
        point = self.pick(var.lower, var.upper, self.anchor["x0"])
        half = program.spread(point / 2)
        lower, upper = (None if point == end else half for end in (var.lower, var.upper))
        program.rows["pinch"] = Row(RECOURSE, {("echo",): program.spread(1)}, lower, upper)

    def ray(self):
        """x0 has no upper bound, so the objective may have no end."""
        self.program.vars["x0"].upper = inf

    def integer_recourse(self):
        """The anchor is whole, so it stays feasible."""
        for name in self.some(self.names(RECOURSE)):
            self.program.vars[name].integer = True

    def use_every_var(self):
        """A Var that stands nowhere is no part of a Pyomo model."""
        for name, var in self.program.vars.items():
            own = [row.body for row in self.program.rows.values() if row.owner == var.owner]
            cost = self.program.costs.get(var.owner, self.cost)
            is_used = any(name in monomial for each in [cost, *own] for monomial in each)
            if not is_used and var.owner != MATRIX:
                self.program.add(cost, 1, name)
                var.lower = max(var.lower, -3)
