"""The tables that a study returns."""

from collections.abc import Sequence
from typing import Any

import pandas as pd


class Sensitivity(pd.DataFrame):
    """A row for each value: `status`, `objective`, and then the plan."""

    def figure(self) -> Any:
        """A matplotlib figure of the objective and the plan against the values."""
        from pyomo_tsp.reporting.study_plots import sensitivity

        return sensitivity(self)


class Frontier(pd.DataFrame):
    """A row for each efficient plan: `status`, `mean`, `cvar`, and then the plan."""

    def figure(self) -> Any:
        """A matplotlib figure of the mean and the plan against the CVaR."""
        from pyomo_tsp.reporting.study_plots import frontier

        return frontier(self)


def with_plans(head: dict[str, Any], plans: Sequence[pd.Series], index: pd.Index) -> pd.DataFrame:
    """A row without a plan has NaN for each variable."""
    body = pd.DataFrame([plan.to_dict() for plan in plans], range(len(plans)), dtype=float)
    return pd.concat([pd.DataFrame(head), body], axis=1).set_axis(index)
