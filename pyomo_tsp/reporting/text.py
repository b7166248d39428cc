"""Results as plain text, and the facts that text, JSON and HTML share."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pyomo_tsp.reporting import tables
from pyomo_tsp.reporting.tables import Table, number

# A table fits a terminal's screen, and so do the second stage's tables together.
MOST_ROWS, BRIEF = 40, 8
# Quantiles need every cost in memory, so past this many scenarios they wait to be asked for.
MOST_SORTED = 20_000_000
STATUS_IN_WORDS = {
    "optimal": "No plan is better on these scenarios.",
    "locally_optimal": "No nearby plan is better on these scenarios. A distant one may be.",
    "converged": "The plan has settled: further draws are unlikely to improve it by much.",
    "limit": "The method stopped early. Any plan shown is feasible, but may not be the best.",
    "infeasible": "No plan meets the constraints and has a second stage in every scenario.",
    "unbounded": "The objective can be improved without end, so there is no best plan.",
    "failed": "The method found no plan. That does not show that there is none.",
}

Facts = list[tuple[str, str]]


def failing(paired: bool) -> str:
    """What a plan does in a scenario whose second stage has no solution."""
    return "cannot be compensated" if paired else "leaves the second stage with no solution"


def objective_facts(shown: Any) -> Facts:
    value, interval, maximise, risk = shown.objective, shown.interval, shown.maximise, shown.risk
    measure = "the Objective's own measures" if shown._own_measures else "expectation"
    if risk:
        blend = f"{1 - risk.weight:g} expectation + {risk.weight:g} " if risk.weight < 1 else ""
        measure = f"{blend}CVaR at {risk.alpha:g}"
    facts = [
        ("objective", f"{number(value)}  ({measure}, {'maximised' if maximise else 'minimised'})")
    ]
    if interval and interval[0] < interval[1]:
        facts.append(("95% interval", f"{number(interval[0])} to {number(interval[1])}"))
    return facts


def result_facts(result: Any) -> Facts:
    facts = [("status", str(result.status)), ("method", f"{result.method}, {result.seconds:.2f} s")]
    if result.steps and result.steps != [result.method]:
        facts.append(("steps", ", then ".join(result.steps)))
    facts.append(("scenarios", f"{result.scenarios:,}"))
    if not math.isnan(result.objective):
        facts += objective_facts(result)
    if result.bound is not None:
        facts.append(("bound", f"{number(result.bound)}  (no plan is better on these scenarios)"))
    if result.gap is not None:
        facts.append(("gap", f"{result.gap:.2g}"))
    return facts


def evaluation_facts(costed: Any) -> Facts:
    facts = [("scenarios", f"{costed.scenarios:,}")]
    facts += objective_facts(costed)
    if costed.unsolved:
        facts.append(("no solution", f"probability {costed.uncompensated:.3g}"))
    if costed.undecided:
        facts.append(("undecided", f"{len(costed.undecided):,} scenarios"))
    if (partial := bool(costed.unsolved or costed.undecided)) or costed.risk:
        facts.append(("mean" + (" of the rest" if partial else ""), number(costed.expected)))
    return facts


def assessment_facts(judged: Any) -> Facts:
    kind = "on this table" if judged.exact else f"95% bound, {judged.replications} replications"
    if len(judged.measures) and math.isnan(judged.gap):
        kind = "see the warning"
    elif not judged.proved:
        kind += ", against the best plan found"
    elif judged.exact:
        kind = "exact for this table"
    return [
        (
            "scenarios",
            f"{judged.scenarios:,}" + (" in each replication" if not judged.exact else ""),
        ),
        ("this plan", number(judged.objective)),
        ("optimum" if judged.proved else "best found", number(judged.optimum)),
        ("gap", f"{number(judged.gap, 4)}  ({kind})"),
        ("VSS", f"{number(judged.vss, 6)}  (gain over planning for the mean scenario)"),
        ("EVPI", f"{number(judged.evpi, 6)}  (further gain from knowing the scenario)"),
    ]


def of_result(result: Any, activity: Any) -> str:
    """With an `activity`, the constraints and prices of the second stage follow."""
    plans = result.x.to_frame("plan")
    if result.favour and len(result.favour.safe_plan):
        plans["needing no favour"] = result.favour.safe_plan
    prices = result.duals[result.duals != 0].to_frame("shadow price")
    parts = [*_plan(plans), _standards(result.measures)]
    parts.append(
        _standards(result.fresh_measures, f"on {result.fresh_scenarios:,} fresh scenarios")
    )
    parts.append(_table(tables.values(prices, MOST_ROWS)))
    parts += [] if activity is None else _constraints(activity)
    return page([*result_facts(result), ("note", result.message)], parts, result.warnings)


def of_evaluation(costed: Any) -> str:
    facts = evaluation_facts(costed)
    if costed.scenarios <= MOST_SORTED:
        levels = (0.05, 0.5, 0.95, 0.99)
        facts.append(
            ("quantiles", ", ".join(f"{p:.0%}: {number(costed.quantiles[p], 6)}" for p in levels))
        )
    parts = [
        *_plan(costed.x.to_frame("plan")),
        _standards(costed.measures),
        _table(tables.compensation_table(costed._paired, MOST_ROWS)),
        _table(tables.variable_table(costed.variables, BRIEF), "second-stage variable"),
        *_constraints(costed._activity),
    ]
    return page(facts, parts, costed.warnings)


def of_assessment(judged: Any) -> str:
    return page(assessment_facts(judged), [_standards(judged.measures)], judged.warnings)


def _standards(measures: pd.DataFrame, heading: str = "standard") -> str:
    return _table(tables.measure_table(measures, MOST_ROWS), heading)


def _plan(plans: pd.DataFrame) -> list[str]:
    summary = _table(tables.by_component(plans["plan"], MOST_ROWS))
    return [summary, _table(tables.values(plans, MOST_ROWS))]


def _constraints(activity: Any) -> list[str]:
    return [
        _table(tables.binding_table(activity.constraints, BRIEF), "second-stage inequality"),
        _table(tables.price_table(activity.constraints, BRIEF), "second-stage constraint"),
        activity.note,
    ]


def page(facts: Facts, parts: Iterable[str], warnings: Iterable[str]) -> str:
    width = max(len(name) for name, _ in facts) + 2
    lines = [_wrap(value, name.ljust(width)) for name, value in facts]
    notes = "\n".join(_wrap(warning, "warning: ") for warning in warnings)
    return "\n\n".join(filter(None, ["\n".join(lines), *parts, notes]))


def _wrap(value: str, head: str) -> str:
    return textwrap.fill(
        value, 100, initial_indent=head, subsequent_indent=" " * len(head),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _table(table: Table, heading: str = "") -> str:
    if table.cells.empty:
        return table.note
    labels = [heading, *table.cells.index]
    width = max(map(len, labels))
    columns = [[label.ljust(width) for label in labels]]
    for name, cells in table.cells.items():
        width = max(len(str(name)) + 1, *map(len, cells))
        columns.append([cell.rjust(width) for cell in (name, *cells)])
    return "\n".join([*map(" ".join, zip(*columns)), table.note]).rstrip()
