"""The rows that are news, as tables of text that the printed page and the HTML page share."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_tsp.errors import listing

# A line names this many members, or components, and counts the rest.
MOST_NAMED = 4
# With more components than this, as where SMPS names have no index, a summary by them is no help.
MOST_COMPONENTS = 20
# Statistics over scenarios are read for their size, and not for their last digits.
SHORT_DIGITS = 5
_INDEX = re.compile(r"\[.*?\](?=\.|\)|$)")


class Table(NamedTuple):
    """`cells` are text. `note` says what was left out."""

    cells: pd.DataFrame
    note: str = ""


def number(value: float, digits: int = 8) -> str:
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return (
        f"{value + 0.0:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"
    )


def percent(share: float) -> str:
    """Only never and always are 0% and 100%."""
    if math.isnan(share):
        return "-"
    if share in (0, 1):
        return f"{share:.0%}"
    return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text := f"{share:.1%}", text)


def components(names: Sequence[str] | pd.Index) -> list[str]:
    """``a[1].b[2]`` is a member of ``a[*].b[*]``."""
    return [_INDEX.sub("[*]", name) for name in names]


def counted(names: Sequence[str]) -> str:
    """How many, and which: by component, where the members are too many to name."""
    if len(names) <= MOST_NAMED:
        return f"{len(names)}: {listing(names)}" if names else "none"
    kinds = components(names)
    member = dict(zip(kinds, names))
    parts = [f"{kind} ({n:,})" if n > 1 else member[kind] for kind, n in Counter(kinds).items()]
    if len(parts) == 1:
        return f"{len(names):,}: {kinds[0]}"
    most = MOST_NAMED if len(parts) == len(names) else 2 * MOST_NAMED
    return f"{len(names):,}: {listing(parts, most)}"


def values(frame: pd.DataFrame, most: int, digits: Sequence[int] = (7, 9)) -> Table:
    """Of a plan or its shadow prices. Among too many, the largest that are not zero."""
    note = ""
    if len(frame) > most:
        sizes = frame.abs().max(axis=1).to_numpy()
        count, nonzero = len(frame), int(np.count_nonzero(sizes))
        frame = frame.iloc[np.sort(np.argsort(-sizes, kind="stable")[: min(most, nonzero)])]
        note = f"{nonzero:,} of {count:,} are not zero."
        if nonzero > most:
            note += f" These are the largest {most}."
    cells = {name: [number(v, n) for v in frame[name]] for name, n in zip(frame, digits)}
    return Table(pd.DataFrame(cells, frame.index), note)


def by_component(x: pd.Series, most: int) -> Table:
    """A line for each Var of a plan that has more than `most` values."""
    kinds = np.array(components(x.index) if len(x) > most else [])
    if not 0 < len(set(kinds)) <= MOST_COMPONENTS:
        return Table(pd.DataFrame())
    found = x.groupby(kinds, sort=False).agg(["size", np.count_nonzero, "min", "max", "sum"])
    return Table(
        found.set_axis(["values", "not zero", "min", "max", "sum"], axis=1).map(number, digits=7)
    )


def measure_table(measures: pd.DataFrame, most: int) -> Table:
    """Among too many standards, those that are missed come first."""
    holds, note = measures["holds"].to_numpy(bool), ""
    if len(measures) > most:
        note = f"{holds.sum():,} of {len(measures):,} standards hold. {most} are shown."
    found = measures.iloc[np.sort(np.argsort(holds, kind="stable")[:most])]
    cells = {
        "value": [number(value, 7) for value in found["value"]],
        "limit": list(map(limit, found["lower"], found["upper"])),
        "holds": ["yes" if each else "no" for each in found["holds"]],
    }
    if (found["low"] < found["high"]).any():
        ends = zip(found["low"], found["high"])
        cells["95% interval"] = [f"{_short(low)} to {_short(high)}" for low, high in ends]
    return Table(pd.DataFrame(cells, found.index), note)


def limit(lower: float, upper: float) -> str:
    low, high = number(lower, 7), number(upper, 7)
    if math.isinf(lower) or math.isinf(upper):
        return f"<= {high}" if math.isinf(lower) else f">= {low}"
    return f"== {low}" if lower == upper else f"{low} to {high}"


def sometimes(shares: Any) -> Any:
    return (shares > 0) & (shares < 1)


def binding(constraints: pd.DataFrame) -> pd.DataFrame:
    """The inequalities that ever bind, by how often. Those that always do are the least news."""
    found = constraints[~constraints["equality"] & (constraints["binds"] > 0)]
    return found.iloc[np.lexsort((-found["mean"].abs(), -found["binds"], found["binds"] == 1))]


def binding_table(constraints: pd.DataFrame, most: int) -> Table:
    if constraints.empty or constraints["equality"].all():
        return Table(pd.DataFrame())
    found, count = binding(constraints), (~constraints["equality"]).sum()
    always = (found["binds"] == 1).sum()
    note = (
        f"Inequalities that bind always: {always:,}, sometimes: {len(found) - always:,}, "
        f"never: {count - len(found):,}."
    )
    cells = {
        "binds": found["binds"].head(most).map(percent),
        "mean price then": (found["mean"] / found["binds"]).head(most).map(_short),
    }
    if len(found) > most:
        note += f" {most} are shown."
    return Table(pd.DataFrame(cells), note)


def priced(constraints: pd.DataFrame, most: int) -> pd.DataFrame:
    """The prices that the model uses, and then those of each component that vary the most."""
    found = constraints[constraints["in_model"] | constraints[["min", "max"]].any(axis=1)]
    keys = -found["mean"].abs(), found["5%"] - found["95%"]
    return _leading(found, keys, most, found["in_model"].to_numpy())


def price_table(constraints: pd.DataFrame, most: int) -> Table:
    if constraints.empty:
        return Table(pd.DataFrame())
    found, count = priced(constraints, most), sum(constraints[["min", "max"]].any(axis=1))
    cells = found[["mean", "min", "5%", "50%", "95%", "max"]].map(_short)
    cells = cells.rename(columns={"mean": "mean price"})
    note = f"{count:,} of {len(constraints):,} constraints have a price in some scenario."
    if count > most:
        note += f" {most} are shown."
    return Table(cells, note if len(found) < len(constraints) else "")


def variable_table(variables: pd.DataFrame, most: int) -> Table:
    """Among too many, those of each component that come and go from a bound."""
    if variables.empty:
        return Table(pd.DataFrame())
    shares = variables[["at_lower", "at_upper"]]
    switching = (shares * (1 - shares)).sum(axis=1)
    found = _leading(variables, (variables["min"] - variables["max"], -switching), most)
    cells = found[["mean", "min", "max"]].map(_short)
    for name in shares.columns[shares.notna().any()]:
        cells[f"{name.replace('_', ' ')} bound"] = found[name].map(percent)
    return Table(cells, f"{most} of {len(variables):,} are shown." if len(variables) > most else "")


def in_use(compensations: pd.DataFrame, most: int) -> pd.DataFrame:
    """Among too many, the most often active. One that always is, as a free one, comes last."""
    active = compensations["active"].round(12)
    order = np.lexsort((-active, ~sometimes(active)))
    return compensations.assign(active=active).iloc[np.sort(order[:most])]


def compensation_table(compensations: pd.DataFrame, most: int) -> Table:
    found, count = in_use(compensations, most), len(compensations)
    cells = {
        "active": found["active"].map(percent),
        "mean": found["mean"].map(_short),
        "mean when active": found["mean_when_active"].map(_short),
    }
    return Table(pd.DataFrame(cells), f"{most} of {count:,} are shown." if count > most else "")


def _leading(
    frame: pd.DataFrame, keys: Sequence[Any], most: int, first: Any = None
) -> pd.DataFrame:
    """In the model's order. Components take turns, lest one fill the table. The last key leads."""
    order = np.lexsort(keys)
    kinds = pd.Series(components(frame.index[order]), dtype=object)
    turns = kinds.groupby(kinds).cumcount().to_numpy()
    later = np.zeros(len(frame), bool) if first is None else ~first
    chosen = order[np.lexsort((turns, later[order]))[:most]]
    return frame.iloc[chosen[np.lexsort((chosen, later[chosen]))]]


def _short(value: float) -> str:
    return "-" if math.isnan(value) else number(value, SHORT_DIGITS)
