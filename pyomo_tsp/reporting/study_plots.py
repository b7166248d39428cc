"""The figures of a sensitivity run and of a frontier."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pandas.api.types import is_numeric_dtype

from pyomo_tsp.reporting.plots import ACCENT, INK, new_axes, plain_ticks

# More lines than this cannot be told apart, so those that move most are drawn.
MOST_LINES = 6


def sensitivity(table: pd.DataFrame) -> Figure:
    numeric = is_numeric_dtype(table.index)
    table = table.sort_index() if numeric else table
    places = table.index.to_numpy(float) if numeric else np.arange(len(table))
    label = str(table.index.name) + ("" if numeric else ", by row")
    return _figure(places, label, table.iloc[:, 1], table.iloc[:, 2:])


def frontier(table: pd.DataFrame) -> Figure:
    return _figure(table.iloc[:, 2].to_numpy(float), "CVaR", table.iloc[:, 1], table.iloc[:, 3:])


def _figure(places: np.ndarray, label: str, aim: pd.Series, plans: pd.DataFrame) -> Figure:
    figure, _ = new_axes(5.0, rows=2)
    top, bottom = figure.axes
    top.plot(places, aim.to_numpy(float), "o-", color=INK)
    if (lost := places[aim.isna().to_numpy() & np.isfinite(places)]).size:
        edge = top.get_xaxis_transform()
        top.plot(lost, [0.04] * len(lost), "x", color=ACCENT, transform=edge, label="no plan")
        top.legend(frameon=False)
    for name in (plans.max() - plans.min()).nlargest(MOST_LINES).index:
        bottom.plot(places, plans[name].to_numpy(), ".-", label=str(name).replace("$", r"\$"))
    if bottom.lines:
        figure.legend(
            handles=list(bottom.lines), loc="outside lower center", ncols=2, frameon=False
        )
    some = f" ({MOST_LINES} of {plans.shape[1]:,})" if plans.shape[1] > MOST_LINES else ""
    top.set(ylabel=str(aim.name))
    bottom.set(xlabel=label, ylabel=f"plan{some}")
    for axis in (top.yaxis, bottom.yaxis, bottom.xaxis):
        plain_ticks(axis)
    return figure
