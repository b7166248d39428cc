"""Drawn two-stage programs: their SMPS text, and their optimum found without reading it."""

import gzip
import itertools
import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

FIRST, SECOND, ROWS = 2, 3, 3
PENALTY = 40.0
CODES = {"lower": "LO", "upper": "UP"}


class Drawn:
    """`core` maps (column, row) to a number. A column of rhs, range, lower or upper is special.

    Each factor is a list of (probability, changes). A dear slack on each side of each second-stage
    row, and a finite bound on the side that a cost favours, make the optimum finite.
    """

    def __init__(self, seed, form, mode, spaces=False):
        self.rng = rng = np.random.default_rng(seed)
        self.form, self.mode, self.sign = form, mode, rng.choice([1, -1])
        gap = " " if spaces else ""
        self.plan = [f"X{gap}{j}" for j in range(FIRST)]
        later = [f"Y{gap}{j}" for j in range(SECOND)]
        rows = [f"R{gap}{i}" for i in range(ROWS)]
        self.types = {"CAP": "L"} | {row: rng.choice(list("LGE")) for row in rows}
        self.integer = self.plan[: rng.integers(2)]
        self.columns = self.plan + later
        core = {(x, "CAP"): 1.0 for x in self.plan} | {("rhs", "CAP"): 6.5}
        core["rhs", "OBJ"] = self.number()
        for column in self.columns:
            core[column, "OBJ"] = self.number()
            core["lower", column] = float(rng.integers(-2, 1))
            core["upper", column] = float(rng.integers(3, 7))
            core |= {(column, row): self.number() for row in rows if rng.random() < 0.7}
        for row in rows:
            core["rhs", row] = self.number()
            if rng.random() < 0.4:
                core["range", row] = self.number()
        places = [(column, row) for column in [*self.columns, "rhs"] for row in [*rows, "OBJ"]]
        places += [(side, y) for side in CODES for y in later] + [("upper", self.plan[1])]
        places += [key for key in core if key[0] == "range"]
        for (i, row), side in itertools.product(enumerate(rows), (1.0, -1.0)):
            self.columns.append(slack := f"S{i}{'PM'[side < 0]}")
            core |= {(slack, row): side, (slack, "OBJ"): self.sign * PENALTY}
        self.core = core
        places = [places[k] for k in rng.permutation(len(places))]
        groups = {
            "INDEP": [places[k : k + 1] for k in range(3)],
            "BLOCKS": [places[:4], places[4:7]],
            "SCENARIOS": [places[:9]],
        }[form]
        self.stoch = []
        self.factors = [self.factor(k, group) for k, group in enumerate(groups)]

    def number(self):
        return float(self.rng.choice([-1, 1]) * self.rng.integers(1, 13) / 4)

    def change(self, place):
        """The number to write, and the value that it stands for."""
        base = self.core.get(place, 0.0)
        if place[0] in ("lower", "upper", "range"):
            scale = float(self.rng.choice([0.5, 1.5, 2.0]))
        elif self.mode == "MULTIPLY":
            scale = self.number()
        else:
            value = self.number()
            return value - base * (self.mode == "ADD"), value
        written = {"REPLACE": base * scale, "ADD": base * scale - base, "MULTIPLY": scale}
        return written[self.mode], base * scale

    def factor(self, number, places):
        rng, outcomes = self.rng, []
        weights = rng.integers(1, 5, rng.integers(2, 6 if self.form == "SCENARIOS" else 4))
        for k, p in enumerate(weights / weights.sum()):
            values, chance = {}, f"{p:.10f}"
            if self.form == "BLOCKS":
                values = dict(outcomes[0][1]) if k else {}
                self.stoch.append(("BL", f"B{number}", "LATE", chance))
            elif self.form == "SCENARIOS":
                parent = rng.integers(-1, k)
                values = dict(outcomes[parent][1]) if parent >= 0 else {}
                name = f"S{parent}" if parent >= 0 else "'ROOT'"
                self.stoch.append(("SC", f"S{k}", name, chance, "LATE"))
            for place in places:
                if self.form == "INDEP" or rng.random() < 0.7:
                    written, values[place] = self.change(place)
                    rest = ("LATE", chance) if self.form == "INDEP" else ()
                    self.stoch.append((*fields(place), written, *rest))
            outcomes.append((p, values))
        return outcomes

    def files(self, explicit):
        """Each file's lines: a header's text, or a record's fields."""
        core = ["NAME          DRAWN", *["OBJSENSE", ("", "MAX")] * int(self.sign < 0), "ROWS"]
        core += [("N", "OBJ"), *((kind, row) for row, kind in self.types.items()), "COLUMNS"]

        def records(*columns):
            return [(*fields(key), value) for key, value in self.core.items() if key[0] in columns]

        for column in self.columns:
            marks = [("", "M", "'MARKER'", "", f"'{word}'") for word in ("INTORG", "INTEND")]
            marked = column in self.integer
            core += marks[:1] * marked + records(column) + marks[1:] * marked
        core += ["RHS", *records("rhs"), "RANGES", *records("range"), "BOUNDS", *records(*CODES)]
        if explicit:
            time = ["PERIODS       EXPLICIT", ("", "NOW"), ("", "LATE"), "ROWS"]
            time += [("", row, "NOW" if row == "CAP" else "LATE") for row in self.types]
            time += [
                "COLUMNS",
                *(("", x, "NOW" if x in self.plan else "LATE") for x in self.columns),
            ]
        else:
            time = ["PERIODS", ("", self.plan[0], "OBJ", "", "NOW")]
            time += [("", self.columns[FIRST], list(self.types)[1], "", "LATE")]
        stoch = ["STOCH         DRAWN", f"{self.form:14}DISCRETE      {self.mode}", *self.stoch]
        return [[*lines, "ENDATA"] for lines in (core, ["TIME          DRAWN", *time], stoch)]

    def write(self, folder, style, explicit=False):
        endings = ("mps.gz", "time.gz", "stoch.gz") if style == "gzip" else ("cor", "tim", "sto")
        for ending, lines in zip(endings, self.files(explicit)):
            text = "\n".join(["* drawn", *(render(line, style) for line in lines), ""])
            if style == "dos":
                text = (text if ending == "cor" else text.lower()).replace("\n", "\r\n")
            pack = gzip.compress if style == "gzip" else bytes
            (folder / f"drawn.{ending}").write_bytes(pack(text.encode()))

    def optimum(self):
        """By HiGHS, with a copy of the second stage for each outcome."""
        outcomes = list(itertools.product(*self.factors))
        own = len(self.columns) - FIRST
        size = FIRST + own * len(outcomes)
        cost, lower, upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        rows, constant = [], 0.0
        for s, picks in enumerate(outcomes):
            p = math.prod(chance for chance, _ in picks)
            data = self.core | {key: v for _, changes in picks for key, v in changes.items()}
            where = {x: j + own * s * (j >= FIRST) for j, x in enumerate(self.columns)}
            constant -= p * data["rhs", "OBJ"]
            for x, j in where.items():
                cost[j] += p * data[x, "OBJ"]
                lower[j] = max(lower[j], data.get(("lower", x), 0))
                upper[j] = min(upper[j], data.get(("upper", x), np.inf))
            for row, kind in self.types.items():
                a = np.zeros(size)
                a[list(where.values())] = [data.get((x, row), 0) for x in where]
                b, r = data["rhs", row], data.get(("range", row), 0 if kind == "E" else np.inf)
                far = b + {"L": -abs(r), "G": abs(r), "E": r}[kind]
                rows.append((a, min(b, far), max(b, far)))
        found = milp(
            self.sign * cost,
            constraints=LinearConstraint(*map(np.array, zip(*rows))),
            bounds=Bounds(lower, upper),
            integrality=np.arange(size) < len(self.integer),
            options={"mip_rel_gap": 0},
        )
        assert found.success
        return self.sign * found.fun + constant


def fields(place):
    column, row = place
    if column in CODES:
        return CODES[column], "BND", row
    return "", {"rhs": "B", "range": "WIDTH"}.get(column, column), row


def render(line, style):
    if isinstance(line, str):
        return line
    words = [str(word) for word in line]
    if style == "fixed":
        return " {:2} {:8}  {:8}  {:12}   {:8}  {:12}".format(*words, *[""] * 6)
    return {"free": "", "dos": "\t", "gzip": " "}[style] + "\t ".join(filter(None, words))
