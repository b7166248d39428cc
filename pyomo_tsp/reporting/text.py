"""Results as plain text, and the facts that text, JSON and HTML share."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

MOST_ROWS = 40
# Quantiles need every cost in memory, so past this many scenarios they wait to be asked for.
MOST_SORTED = 20_000_000
STATUS_IN_WORDS = {
    "optimal": "No plan is better on these scenarios.",
    "locally_optimal": "No nearby plan is better on these scenarios. A distant one may be.",
    "converged": "The plan has settled: further draws are unlikely to improve it by much.",
    "limit": "The method stopped early. Any plan shown is feasible, but may not be the best.",
    "infeasible": "No plan meets the constraints and can be compensated in every scenario.",
    "unbounded": "The objective can be improved without end, so there is no best plan.",
    "failed": "The method found no plan. That does not show that there is none.",
}

Facts = list[tuple[str, str]]


def number(value: float, digits: int = 8) -> str:
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return (
        f"{value + 0.0:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"
    )


def objective_facts(value: float, interval: Any, maximise: bool, risk: Any) -> Facts:
    measure = "expectation"
    if risk:
        blend = f"{1 - risk.weight:g} expectation + {risk.weight:g} " * (risk.weight < 1)
        measure = f"{blend}CVaR at {risk.alpha:g}"
    facts = [
        ("objective", f"{number(value)}  ({measure}, {'maximised' if maximise else 'minimised'})")
    ]
    if interval and interval[0] < interval[1]:
        facts.append(("95% interval", f"{number(interval[0])} to {number(interval[1])}"))
    return facts


def result_facts(result: Any) -> Facts:
    facts = [("status", str(result.status)), ("method", f"{result.method}, {result.seconds:.2f} s")]
    facts.append(("scenarios", f"{result.scenarios:,}"))
    if not math.isnan(result.objective):
        facts += objective_facts(result.objective, result.interval, result.maximise, result.risk)
    if result.bound is not None:
        facts.append(("bound", f"{number(result.bound)}  (no plan is better on these scenarios)"))
    if result.gap is not None:
        facts.append(("gap", f"{result.gap:.2g}"))
    return facts


def evaluation_facts(costed: Any) -> Facts:
    facts = [("scenarios", f"{costed.scenarios:,}")]
    facts += objective_facts(costed.mean, costed.interval, costed.maximise, costed.risk)
    if costed.unsolved:
        facts.append(("uncompensated", f"probability {costed.uncompensated:.3g}"))
    if costed.undecided:
        facts.append(("undecided", f"{len(costed.undecided):,} scenarios"))
    if (partial := bool(costed.unsolved or costed.undecided)) or costed.risk:
        facts.append(("mean" + " of the rest" * partial, number(costed.expected)))
    return facts


def assessment_facts(judged: Any) -> Facts:
    kind = "on this table" if judged.exact else f"95% bound, {judged.replications} replications"
    if not judged.proved:
        kind += ", against the best plan found"
    elif judged.exact:
        kind = "exact for this table"
    return [
        ("scenarios", f"{judged.scenarios:,}" + " in each replication" * (not judged.exact)),
        ("this plan", number(judged.objective)),
        ("optimum" if judged.proved else "best found", number(judged.optimum)),
        ("gap", f"{number(judged.gap, 4)}  ({kind})"),
        ("VSS", f"{number(judged.vss, 6)}  (gain over planning for the mean scenario)"),
        ("EVPI", f"{number(judged.evpi, 6)}  (further gain from knowing the scenario)"),
    ]


def of_result(result: Any) -> str:
    prices, plans = result.duals[result.duals != 0], result.x.to_frame("plan")
    if result.favour and len(result.favour.safe_plan):
        plans["needing no favour"] = result.favour.safe_plan.map(lambda value: number(value, 9))
    tables = [_table(plans), _table(prices.to_frame("shadow price"))]
    return page([*result_facts(result), ("note", result.message)], tables, result.warnings)


def of_evaluation(costed: Any) -> str:
    facts = evaluation_facts(costed)
    if costed.scenarios <= MOST_SORTED:
        levels = (0.05, 0.5, 0.95, 0.99)
        facts.append(
            ("quantiles", ", ".join(f"{p:.0%}: {number(costed.quantiles[p], 6)}" for p in levels))
        )
    usage = costed.compensations.rename(columns={"mean_when_active": "mean when active"})
    usage["active"] = usage["active"].map("{:.1%}".format)
    return page(facts, [_table(costed.x.to_frame("plan")), _table(usage)], costed.warnings)


def page(facts: Facts, tables: Iterable[str], warnings: Iterable[str]) -> str:
    width = max(len(name) for name, _ in facts) + 2
    lines = [_wrap(value, name.ljust(width)) for name, value in facts]
    notes = "\n".join(_wrap(warning, "warning: ") for warning in warnings)
    return "\n\n".join(filter(None, ["\n".join(lines), *tables, notes]))


def _wrap(value: str, head: str) -> str:
    return textwrap.fill(
        value, 100, initial_indent=head, subsequent_indent=" " * len(head),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _table(frame: pd.DataFrame) -> str:
    if frame.empty:
        return ""
    rest = f"\n... and {len(frame) - MOST_ROWS:,} more" * (len(frame) > MOST_ROWS)
    return (
        str(frame.head(MOST_ROWS).to_string(float_format=lambda v: number(v, 7), na_rep="-")) + rest
    )
