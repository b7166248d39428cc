"""Whether an answer is true, and how much it proves."""

from itertools import product
from math import inf, isfinite

from . import reference
from .program import PLAN, terms

TOLERANCE = 1e-5  # of the drawn cost's size
GAP = 1e-6  # the most that `optimal` allows, relative to the objective
FEASIBILITY = 1e-5  # of the terms of a first-stage row or bound
NUDGE = 2e-6  # of a plan, in its drawn units: enough to cross a jump that SCIP cannot resolve
FAR = 100  # SCIP's box is too small to price a plan beyond this
# Words by which a warning admits that the objective may be above the plan's true cost.
ADMISSIONS = ("may not be",)


class Unpriced(Exception):
    """The reference can neither confirm nor refute an objective."""


def judge(drawn, program, truth, answer):
    """The verdict on the answer to `program`, a change of `drawn`, and the reason for it."""
    if answer.status == "crash":
        return "crash", ""
    if answer.status in ("infeasible", "unbounded"):
        return judge_claim_without_plan(drawn, truth, answer)
    try:
        fault = plan_fault(drawn, program, truth, answer) or claim_fault(program, truth, answer)
    except Unpriced:
        if not (fault := claim_fault(program, truth, answer)):
            return "no reference", ""
    if fault:
        return "false", fault
    if not answer.plan:
        return "undecided", ""
    return ("proved" if answer.status == "optimal" else "unproved"), ""


def judge_claim_without_plan(drawn, truth, answer):
    if answer.status == truth.status:
        return "proved", ""
    if answer.status == "unbounded":  # a gentle ray may pay only beyond the first box
        far = reference.Equivalent(drawn, reference.BOXES[-1]).solve()
        if far.cost < truth.cost - 1:
            return "no reference", ""
    return "false", "a wrong status"


def plan_fault(drawn, program, truth, answer):
    if not answer.plan:
        return "no plan" if answer.status in ("optimal", "locally_optimal") else None
    if broken := broken_limit(program, answer.plan):
        return f"the plan breaks {broken}"
    plan = {
        name: x * program.vars[name].unit for name, x in answer.plan.items() if name in drawn.vars
    }
    return objective_fault(drawn, truth, answer, plan)


def broken_limit(program, plan):
    for name, var in program.owned_by(PLAN).items():
        x = plan[name]
        slack = FEASIBILITY * max(abs(x), 1 / var.unit)
        if not var.lower - slack <= x <= var.upper + slack:
            return f"the bounds of {name}"
        if var.integer and abs(x - round(x)) > FEASIBILITY:
            return f"the integrality of {name}"
    sizes = {name: max(abs(x), 1 / program.vars[name].unit) for name, x in plan.items()}
    for name, row in program.rows.items():
        if row.owner == PLAN:
            level = sum(terms(row.body, plan, 0))
            slack = FEASIBILITY * sum(map(abs, terms(row.body, sizes, 0)))
            lower = -inf if row.lower is None else row.lower[0]
            upper = inf if row.upper is None else row.upper[0]
            if not lower - slack <= level <= upper + slack:
                return name
    return None


def objective_fault(drawn, truth, answer, plan):
    """The objective must be the cost of the plan, or of one that differs from it by rounding."""

    def matches(cost):
        size = max(truth.size, abs(answer.objective))
        return abs(cost - answer.objective) <= TOLERANCE * size

    if not isfinite(answer.objective):
        return None if "no time to evaluate" in answer.message else "a plan with no objective"
    if matches(truth.cost) and all(abs(x - truth.plan[n]) < NUDGE for n, x in plan.items()):
        return None
    is_far = max(map(abs, plan.values())) > FAR
    priced = reference.Truth("unknown") if is_far else reference.solve(drawn, plan)
    if matches(truth.cost if priced.status == "unknown" else priced.cost):
        return None
    if is_far and answer.objective < truth.cost:
        return f"the far plan {plan} beats the optimum"
    if priced.status == "unknown":
        raise Unpriced
    admitted = any(words in warning for words in ADMISSIONS for warning in answer.warnings)
    if admitted and answer.status != "optimal" and answer.objective > priced.cost:
        return None
    if matches(reference.solve(drawn, plan, indicators=True).cost):
        return None
    if any(matches(reference.solve(drawn, near).cost) for near in neighbours(drawn, plan)):
        return None
    return f"the plan {plan} costs {priced.cost:.8g}"


def neighbours(drawn, plan):
    choices = [
        [float(round(x))] if drawn.vars[name].integer else [x, x - NUDGE, x + NUDGE]
        for name, x in plan.items()
    ]
    return (dict(zip(plan, point)) for point in product(*choices))


def claim_fault(program, truth, answer):
    """An objective below the reference's is no fault here: its plan has been priced."""
    slack = TOLERANCE * truth.size
    if answer.bound is not None and answer.bound > truth.cost + slack + 1e-9 * abs(program.shift):
        return "the bound cuts off the optimum"
    excess = answer.objective - truth.cost - GAP * abs(program.shift)
    if answer.status == "optimal":
        if excess > slack:
            return "a better plan exists"
        if answer.gap is None or not answer.gap <= GAP:
            return f"optimal with a gap of {answer.gap}"
    is_convex = program.convex and not program.has_integers
    if answer.status == "locally_optimal" and is_convex and excess > 10 * slack:
        return "the program is convex, so nearby plans are better"
    return None
