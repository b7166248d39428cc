"""The steps of a solve, and the order in which a named method or `auto` takes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyomo_tsp.claims.evidence import Evidence
from pyomo_tsp.claims.verdict import Outcome, Status
from pyomo_tsp.descent.minimise import prove_by_tangents
from pyomo_tsp.equivalent.scip import needs_no_pairs
from pyomo_tsp.methods.reduced import branch_and_cut, by_groups
from pyomo_tsp.methods.scip import scip_on_trial
from pyomo_tsp.oracle.shares import call_work
from pyomo_tsp.problem.cost_form import Selection
from pyomo_tsp.problem.line_form import line_form
from pyomo_tsp.runtime.linear_program import LARGE_COUNT
from pyomo_tsp.search.lattice import has_few_choices
from pyomo_tsp.strategy.facts import METHODS, Facts
from pyomo_tsp.task.task import Task

# A short run gets so many passes, enough for a proof by sweeps or a rough climb, and this share of
# the time.
SHORT_PASSES, SHORT_SHARE = 100, 0.25
# SCIP mostly ends within seconds on so many pairs in all, or where it need not branch on them.
SCIP_PAIRS, UNBRANCHED_PAIRS = 400, 5000
# Its budget on trial, which lasts a few seconds. One scenario of a random model is mostly one of
# many, as for the EVPI, and gets this share.
SCIP_WORK, LONE_SHARE = 5e7, 0.04
# Up to this many pairs in all, Ipopt is a quick second opinion.
FALLBACK_PAIRS = 5000
# In units of `Problem.effort`: the equivalent takes a fixed part, and so much for each nonzero,
# which doubles at this many. Integers multiply it.
LEAST_WORK, WORK_A_NONZERO, SUPERLINEAR, BRANCHING = 2e6, 30, 300_000, 5
# It also doubles where this many first-stage variables join the scenarios, and fill its factors.
COUPLING = 500


def _unproved(before: Outcome) -> bool:
    return not before.proved


@dataclass(frozen=True)
class Step:
    name: str
    # The method that an answer of this step is credited to.
    method: str
    # It gets those of the user's options that it has, as keywords.
    run: Callable[..., Evidence]
    applies: Callable[[Facts], Any] = lambda facts: True
    # Whether it is still taken after this outcome of the earlier steps.
    follows: Callable[[Outcome], bool] = _unproved
    # Its budget of work, and its share of the time that is left.
    work: Callable[[Task, Facts], float] = lambda task, facts: math.inf
    share: float = 1.0
    # Whether its outcome counts only if it is proved. Its plan and bound are kept in any case.
    tentative: bool = False


def step_of(name: str) -> Step:
    return Step(name, name, METHODS[name].run)


def _is_undecided(before: Outcome) -> bool:
    return before.status in (Status.limit, Status.failed)


def _is_rough(facts: Facts) -> bool:
    return bool(facts.nonconvexity) or facts.problem.jumps


def _short_work(task: Task, facts: Facts) -> float:
    """Where faces of solutions are searched, one sweep can outlast SCIP, and proves nothing."""
    if facts.pairs <= SCIP_PAIRS and facts.problem.form.selection is Selection.FACES:
        return 0
    return SHORT_PASSES * call_work(facts.problem, facts.scenarios)


def _short(step: Step) -> Step:
    name, run = f"a short run of {step.name}", lambda task: step.run(task, starts=1)
    return replace(step, name=name, run=run, work=_short_work, share=SHORT_SHARE, tentative=True)


def _suits_scip(facts: Facts) -> bool:
    problem = facts.problem
    return bool(
        facts.count
        and facts.options <= {"starts", "client"}
        and problem.stage.names
        and facts.pairs <= (UNBRANCHED_PAIRS if needs_no_pairs(problem) else SCIP_PAIRS)
        and not METHODS["global"].refusal(problem)
        and facts.nonconvexity
    )


def _trial(task: Task) -> Evidence:
    lone = task.source.count == 1 and task.problem.layout.width
    return scip_on_trial(task, SCIP_WORK * (LONE_SHARE if lone else 1))


def _is_sweepable(facts: Facts) -> bool:
    """Whether the search can be expected to end with a proof."""
    problem = facts.problem
    curves = (problem.decisions & ~problem.first.integer).sum()
    swept = not curves or (curves == 1 and line_form(problem).exact)
    return swept and problem.form.selection is not Selection.FACES and has_few_choices(problem)


def _suits_tree(facts: Facts) -> bool:
    """With integer recourse, all that the second stage sees of the plan must be integer."""
    problem, first = facts.problem, facts.problem.first
    if problem.integer_recourse:
        return bool(first.integer.any() and first.integer[problem.linking].all())
    narrow = ((first.upper - first.lower)[first.integer] < LARGE_COUNT).all()
    return bool(facts.integer and narrow and problem.polyhedral)


def _hands_over(facts: Facts) -> bool:
    """With integer recourse, the equivalent is often the only way to a proof."""
    return (facts.allows("direct") or facts.problem.integer_recourse) and facts.suits_direct


def _work_of_direct(task: Task, facts: Facts) -> float:
    """Decomposition may take this much, and so at most about doubles the time where it stalls."""
    if not _hands_over(facts):
        return math.inf
    size, coupling = facts.nonzeros, 1 + facts.width / COUPLING
    work = LEAST_WORK + WORK_A_NONZERO * size * (1 + size / SUPERLINEAR) * coupling
    return work * (BRANCHING if facts.integer else 1)


def _suits_ipopt(facts: Facts) -> bool:
    small = facts.pairs <= FALLBACK_PAIRS and facts.allows("extensive")
    return small and not METHODS["extensive"].refusal(facts.problem)


_REDUCED, _DIRECT, _SQG, _IPOPT, _SCIP, _SEARCH = map(
    step_of, ("reduced", "direct", "sqg", "extensive", "global", "search")
)
_SEARCH = replace(_SEARCH, applies=_is_rough)
_REDUCED = replace(_REDUCED, applies=lambda facts: not facts.problem.integer_recourse)
_TREE = Step("branch and cut", "reduced", branch_and_cut, _suits_tree)
_GROUPS = Step(
    "dual decomposition", "reduced", by_groups,
    lambda facts: facts.problem.integer_recourse and not _suits_tree(facts),
)  # fmt: skip
# Where branch and cut has failed, and not merely run out of passes or work.
_AFTER_TREE = replace(_REDUCED, follows=lambda before: not (before.proved or before.cut_short))
_DESCENT = replace(_REDUCED, method="search", applies=lambda facts: not _is_rough(facts))
# Decomposition names the scenarios that are to blame, and follows slopes of any size.
_AFTER_DIRECT = replace(
    _REDUCED, follows=lambda before: before.status not in (Status.optimal, Status.unbounded)
)
_TANGENTS = Step(
    "tangents", "extensive", prove_by_tangents,
    applies=lambda facts: facts.problem.form.exact and not facts.nonconvexity,
    follows=lambda before: before.z is not None and not (before.proved or before.cut_short),
)  # fmt: skip
TRIAL = Step("a trial of SCIP", "global", _trial, _suits_scip, tentative=True)
_SECOND_OPINION = (
    replace(_IPOPT, applies=_suits_ipopt, follows=lambda o: _is_undecided(o) or o.doubtful),
    replace(_TANGENTS, applies=lambda facts: _suits_ipopt(facts) and _TANGENTS.applies(facts)),
)

# The steps of a method that the user names.
NAMED: dict[str, tuple[Step, ...]] = {
    "reduced": (
        _TREE, _AFTER_TREE, _GROUPS,
        replace(_DIRECT, applies=lambda f: f.problem.integer_recourse and _hands_over(f)),
    ),
    "direct": (
        _DIRECT, _AFTER_DIRECT,
        replace(_TREE, applies=lambda f: f.problem.integer_recourse and _suits_tree(f)), _GROUPS,
    ),
    "search": (_DESCENT, _SEARCH),
    "sqg": (_SQG,),
    "extensive": (_IPOPT, _TANGENTS),
    "global": (
        replace(_DESCENT, method="global", tentative=True),
        replace(
            _SEARCH, method="global", tentative=True,
            applies=lambda facts: _is_rough(facts) and _is_sweepable(facts),
        ),
        replace(
            _short(_SEARCH), method="global",
            applies=lambda facts: _is_rough(facts) and not _is_sweepable(facts),
        ),
        replace(_SCIP, name="SCIP"),
        replace(_SEARCH, method="global"),
    ),
}  # fmt: skip
# The steps of a method that `auto` chooses.
CHOSEN = NAMED | {
    "search": (
        replace(_short(_SEARCH), applies=_suits_scip), TRIAL, *NAMED["search"], *_SECOND_OPINION,
    ),
    "reduced": (
        replace(_short(_REDUCED), applies=_suits_scip), TRIAL,
        replace(_TREE, work=_work_of_direct), replace(_AFTER_TREE, work=_work_of_direct), _GROUPS,
        replace(_DIRECT, applies=_hands_over),
        replace(
            _REDUCED, applies=lambda f: _hands_over(f) and _REDUCED.applies(f),
            follows=_is_undecided,
        ),
        *_SECOND_OPINION,
    ),
    "direct": (*NAMED["direct"], *_SECOND_OPINION),
}  # fmt: skip
