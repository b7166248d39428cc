"""Take the plan to be judged from the Vars, from a Result or from a file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError, ModelError, OptionError, listing, suggestion
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.reading.reader import Reading
from pyomo_tsp.region.region import Region
from pyomo_tsp.reporting.presentation import Presentable
from pyomo_tsp.reporting.storage import as_plan, read_plan
from pyomo_tsp.runtime.arrays import Array

# A plan from another solver may miss a bound or a row by this share of its terms.
USUAL_TOLERANCE = 1e-6


def plan_to_judge(reading: Reading, plan: Any) -> tuple[Array, list[str]]:
    """x, and notes on what the given plan says that the model cannot follow."""
    names = reading.problem.first.names[: len(reading.variables)]
    if plan is None:
        x = reading.problem.first.start
        if unset := [name for name, value in zip(names, x) if np.isnan(value)]:
            raise ModelError(
                f"There is no plan to price: {listing(unset)} has no value. Solve the model first, "
                f"set the Vars, or pass a saved result as plan= (--plan on the command line)."
            )
        return x, []

    origin, values = _named_values(plan)
    if missing := [name for name in names if name not in values]:
        hint = suggestion(missing[0], values.index.difference(names))
        hint = hint and f"{hint.replace('Did you mean', 'Is it')} Then rename that."
        raise DataError(f"{origin} has no value for {listing(missing)}.{hint}")
    rest = values.drop(names)
    ignored = [name for name, value in rest.items() if reading.values.get(name) != value]
    note = f"{origin} sets {listing(ignored)}, which this model lacks, fixes or does not use."
    return reading.completed(values[names].to_numpy()), ([note] if ignored else [])


def other_risk(plan: Any, risk: CVaR | None) -> list[str]:
    """A note if the plan is a Result that was found for another measure of risk."""
    plan_risk = getattr(plan, "risk", None)
    if not isinstance(plan, Presentable) or plan.kind != "result" or plan_risk is None or risk:
        return []
    return [f"The plan was made for {plan_risk}, and is judged by its mean. To match, pass risk=."]


def _named_values(plan: Any) -> tuple[str, pd.Series]:
    """What to call the plan in messages, and its values."""
    if isinstance(plan, str) and plan.lstrip().startswith("{") and "\n" in plan:
        raise OptionError("plan takes the path of a JSON file, or json.loads of its text.")
    if isinstance(plan, str | os.PathLike):
        return os.fspath(plan), read_plan(plan)
    if not isinstance(plan, Mapping | pd.Series):
        plan = getattr(plan, "x", plan)
    elif "format_version" in plan:
        plan = plan.get("x")
    if not isinstance(plan, Mapping | pd.Series):
        raise OptionError(
            f"plan must be a Result, a mapping from names to values or a path; got {plan!r}."
        )
    return "The plan", as_plan(plan, "The plan")


def breaches(region: Region, x: Array) -> list[str]:
    """A note if the plan lies outside X by more than a solver's usual tolerance."""
    first = region.problem.first
    slack = USUAL_TOLERANCE * (np.abs(x) + 1e-3)
    outside = ~((x >= first.lower - slack) & (x <= first.upper + slack))
    violated = [f"the bounds of {first.names[j]}" for j in np.flatnonzero(outside)]
    broken = region.broken_rows(x, np.ones(len(x)), USUAL_TOLERANCE)
    violated += [first.row_names[k] for k in np.flatnonzero(broken)]
    violated += [
        f"the domain of {first.names[j]}" for j in np.flatnonzero(first.integer & (x % 1 != 0))
    ]
    return [f"The plan is not feasible: it violates {listing(violated)}."] if violated else []
