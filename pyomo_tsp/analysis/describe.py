"""Show what was read from a model."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import pandas as pd
from scipy import sparse

from pyomo_tsp.errors import ModelError
from pyomo_tsp.methods.method import Method
from pyomo_tsp.problem.convexity import nonconvexity
from pyomo_tsp.problem.problem import Problem
from pyomo_tsp.problem.standards import Standards
from pyomo_tsp.problem.uniqueness import ambiguity
from pyomo_tsp.reading.as_written import AsWritten
from pyomo_tsp.reading.reader import read
from pyomo_tsp.reporting import storage, text
from pyomo_tsp.reporting.tables import MOST_NAMED, components, counted, limit
from pyomo_tsp.runtime.atomic_write import PathLike
from pyomo_tsp.scenarios.resolve import Scenarios, resolve
from pyomo_tsp.scenarios.source import Source
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.strategy.rules import choose

# A larger P is not printed. A sparse one with more than MOST_DENSE_SHOWN rows stays sparse.
MOST_SHOWN, MOST_DENSE_SHOWN = 100, 1000
NONLINEAR = "none: the second stage is nonlinear"


@dataclass(repr=False, eq=False)
class Description:
    """What `describe` returns.

    Attributes
    ----------
    name, objective : the block's name, and the objective's with its sense
    variables, constraints, random : the names of the first stage's parts and the random parameters
    standards, limits : the names of the Constraints with a measure, and the limit of each in words
    programs, followers : the second stage's programs, and those that are Followers
    second_variables, equalities, inequalities : the names of their parts
    prices : the constraints whose duals the model uses
    paired : whether the model has complementarity conditions; only then are the pairs printed
    P, matrix_class : the LCP's matrix and its proved class. A nonlinear stage's P has no columns
    varies : whether P depends on the plan or the scenario; `P` is then its value at one point
    free : the coordinates of y that have no sign, and whose rows are equations
    solutions, cost : in words, how many solutions a scenario has, and the form of its cost
    convex, convexity : whether the program is proved convex, and why
    methods : for each method, why it applies or does not
    auto, why : the method that `auto` chooses, and its reason
    steps : the steps that `auto` takes in turn, until one of them settles the problem
    warnings : notes on the table and the model
    """

    name: str
    variables: list[str]
    constraints: list[str]
    random: list[str]
    P: pd.DataFrame
    matrix_class: str
    solutions: str
    cost: str
    convex: bool
    convexity: str
    methods: dict[str, str]
    auto: str
    warnings: list[str]
    followers: list[str] = field(default_factory=list)
    free: list[str] = field(default_factory=list)
    varies: bool = False
    why: str = ""
    objective: str = ""
    paired: bool = True
    programs: list[str] = field(default_factory=list)
    second_variables: list[str] = field(default_factory=list)
    equalities: list[str] = field(default_factory=list)
    inequalities: list[str] = field(default_factory=list)
    prices: list[str] = field(default_factory=list)
    steps: list[str] = field(default_factory=list)
    standards: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        facts = [
            ("block", self.name),
            ("first-stage variables", counted(self.variables)),
            ("first-stage constraints", counted(self.constraints)),
            *self._of_standards(),
            ("random parameters", counted(self.random)),
            *self._of_programs(),
            *(self._of_pairs() if self.paired else ()),
            ("in a scenario" if self.programs else "second stage", self.solutions),
            ("objective", self.cost if self.paired else self.objective),
            ("convexity", self.convexity),
            *((f"method {name}", why) for name, why in self.methods.items()),
            ("method auto", f"chooses {self.auto}: {self.why}"),
            ("  its steps", ", then if need be ".join(self.steps)),
        ]
        if not (self.paired and 0 < len(self.P.columns) <= MOST_SHOWN):
            return text.page(facts, [], self.warnings)
        shown = self.P.set_axis(range(1, len(self.P) + 1), axis=1)
        matrix = shown.to_string(float_format="{:.4g}".format, max_rows=20, max_cols=12)
        which = "P at one plan and scenario" if self.varies else "P"
        return text.page(facts, [f"{which}, in  0 <= y ⊥ P y - q >= 0:\n{matrix}"], self.warnings)

    __repr__ = __str__

    def _of_standards(self) -> text.Facts:
        if not self.standards:
            return []
        limits = [(f"  {name}", limit) for name, limit in zip(self.standards, self.limits)]
        return [("standards", counted(self.standards)), *limits[:MOST_NAMED]]

    def _of_programs(self) -> text.Facts:
        if not self.programs:
            return []
        rest = len(self.programs) - MOST_NAMED
        programs = self.programs[:MOST_NAMED] + ([f"and {rest:,} more"] if rest > 0 else [])
        return [
            ("second stage", "; ".join(programs)),
            ("  variables", counted(self.second_variables)),
            ("  equalities", counted(self.equalities)),
            ("  inequalities", counted(self.inequalities)),
            *([("  prices in use", counted(self.prices))] if self.prices else []),
        ]

    def _of_pairs(self) -> text.Facts:
        scope = ", for these scenarios and every plan" if self.varies else ""
        return [
            ("complementary pairs", counted(list(self.P.index))),
            *([("of these, equations", counted(self.free))] if self.free else []),
            ("class of P", self.matrix_class + scope)
            if self.matrix_class != NONLINEAR
            else ("conditions", "nonlinear, so there is no matrix P"),
        ]

    def to_json(self, path: PathLike | None = None) -> str:
        content = vars(self) | {"P": _listed(self.P), "pairs": list(self.P.index)}
        return storage.to_json("description", content, path)


def describe(model: Any, scenarios: Scenarios = None) -> Description:
    """What each stage holds, what is convex, and which methods apply.

    A table as `scenarios` is checked against the model, and its signs may prove convexity.
    """
    reading = read(model, scenarios)
    problem, source = reading.problem, None
    if scenarios is not None or problem.layout.can_draw:
        source = resolve(scenarios, problem.layout, 1, 0)
    reason = nonconvexity(problem, source, beyond_sample=scenarios is None)
    fixed = source and (scenarios is not None or not problem.layout.width)
    count = source.count if source and fixed else None
    methods = {name: _applicability(problem, each, count) for name, each in METHODS.items()}
    if reason and problem.has_integers and methods["reduced"].startswith("applies"):
        methods["reduced"] = "does not apply: with integer variables the rest must be convex"
    if reason and methods["direct"].startswith("applies"):
        methods["direct"] = "does not apply: the program is not proved convex"
    choice = choose("auto", facts := Facts(problem, source, count))
    if count is None:
        facts = replace(facts, count=METHODS[choice.method].default_count(problem))
    sense = "minimised" if problem.sense > 0 else "maximised"
    whole = " but for its integers" if problem.has_integers else ""
    return Description(
        name=problem.name,
        variables=problem.first.names[: problem.n - len(problem.standards.hidden)],
        standards=problem.standards.names[: problem.standards.shown],
        limits=_limits(problem.standards),
        constraints=problem.first.row_names,
        random=problem.layout.columns,
        P=_frame(problem),
        matrix_class=NONLINEAR if problem.nonlinear else str(problem.stage.lcp.kind),
        solutions=_solutions(problem, source),
        cost=f"{problem.objective_name}, {sense}: {problem.form.text}",
        convex=not reason,
        convexity=f"not proved: {reason}"
        if reason
        else f"proved convex{whole}, so an optimum is global",
        methods=methods,
        auto=choice.method,
        steps=[step.name for step in choice.steps(facts)],
        why=choice.reason,
        warnings=[
            *reading.warnings,
            *(source.notes if source else ()),
            *_on_variation(problem, source),
        ],
        followers=problem.followers,
        varies=problem.stage.variation is not None,
        free=[name for name, free in zip(problem.stage.names, problem.stage.free) if free],
        objective=f"{problem.objective_name}, {sense}",
        paired=problem.paired,
        **(_programs(reading.written) if reading.written else {}),
    )


def _limits(standards: Standards) -> list[str]:
    found = []
    for k in range(standards.shown):
        weights = {"CVaR": standards.tail_weights[k], "probability": standards.chance_weights[k]}
        kinds = " and ".join(kind for kind, each in weights.items() if each.any()) or "expectation"
        found.append(f"{kinds} {limit(standards.lower[k], standards.upper[k])}")
    return found


def _programs(written: AsWritten) -> dict[str, Any]:
    """The members of an indexed Follower are described together."""
    programs = [f"{name} is {what}" for name, what in written.programs]
    names, kinds = (components(each) for each in zip(*written.programs))
    alike = list(zip(names, kinds))
    member = dict(zip(alike, programs))
    return {
        "programs": [
            f"each of {count:,} {key[0]} is {key[1]}" if count > 1 else member[key]
            for key, count in Counter(alike).items()
        ],
        "second_variables": written.variables,
        "equalities": list(compress(written.constraints, written.equality)),
        "inequalities": list(compress(written.constraints, ~written.equality)),
        "prices": list(compress(written.constraints, written.asked)),
    }


def _on_variation(problem: Problem, source: Source | None) -> list[str]:
    subject = "P varies, and its class"
    if not problem.paired:
        subject = "Coefficients of the second stage vary, and this description"
    text = f"{subject} takes the RandomParams to be positive. Pass scenarios to be sure."
    return [text] if source is None and problem.stage.variation else []


def _frame(problem: Problem) -> pd.DataFrame:
    if problem.nonlinear:
        return pd.DataFrame(index=problem.stage.names)
    P, names = sparse.csc_array(problem.stage.lcp.P), problem.stage.names
    if len(names) <= MOST_DENSE_SHOWN or not sparse.issparse(problem.stage.lcp.P):
        return pd.DataFrame(P.toarray()[: len(names), : len(names)], names, names)
    return pd.DataFrame.sparse.from_spmatrix(P, names, names).fillna(0)


def _listed(P: pd.DataFrame) -> Any:
    if not (len(P.columns) and isinstance(P.dtypes.iloc[0], pd.SparseDtype)):
        return P.to_numpy().tolist()
    entries = P.sparse.to_coo()
    return {
        "rows": entries.row.tolist(),
        "columns": entries.col.tolist(),
        "values": entries.data.tolist(),
    }


def _solutions(problem: Problem, source: Source | None) -> str:
    if reason := ambiguity(problem, source):
        return f"may have no solution; among several, one is followed: {reason}"
    kind = problem.stage.lcp.kind
    if not problem.stage.names:
        return "none"
    if problem.integer_recourse:
        return "may have no solution in whole numbers; its prices are those with the integers held"
    if kind.unique:
        return "one solution in every scenario"
    exists = "always has a solution" if kind.always_solvable else "may have no solution"
    return f"{exists}; among several, {problem.form.selection.value}"


def _applicability(problem: Problem, method: Method, count: int | None) -> str:
    try:
        method.require_valid(problem, count or method.default_count(problem))
    except ModelError as error:
        return f"does not apply: {str(error).split('cannot solve this model: ')[-1].rstrip('.')}"
    return method.treatment(problem)
