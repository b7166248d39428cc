"""The table of iterations."""

import logging
from collections.abc import Callable
from typing import Any

import pandas as pd

from pyomo_tsp.runtime.clock import Clock
from pyomo_tsp.runtime.progress import Pace

logger = logging.getLogger(__name__)


class History:
    """One row an iteration. With `tee` rows are printed as they come, and otherwise logged.

    Only the `main` one, of the solve that the user asked for, logs at INFO.
    """

    def __init__(self, clock: Clock, sense: int, tee: bool = False, main: bool = False) -> None:
        self.level = logging.INFO if main else logging.DEBUG
        self._pace = Pace(at_once=True)
        self.rows: list[dict[str, Any]] = []
        self.on_row: Callable[[int], object] = lambda count: None
        self._clock, self._sense, self._tee = clock, sense, tee

    def record(self, cost: float, **columns: float) -> None:
        row = {"iteration": len(self.rows), "objective": self._sense * cost, **columns}
        row["seconds"] = self._clock.elapsed
        if self._tee:
            if not self.rows or self.rows[-1].keys() != row.keys():
                print("".join(f"{name:>16}" for name in row))
            print("".join(_cell(name, value) for name, value in row.items()), flush=True)
        elif logger.isEnabledFor(level := self.level if self._pace.is_due() else logging.DEBUG):
            cells = (f"{name} {_cell(name, value).strip()}" for name, value in row.items())
            logger.log(level, "%s", ", ".join(cells))
        self.rows.append(row)
        self.on_row(1)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows or {"iteration": [], "objective": [], "seconds": []})


def _cell(name: str, value: float) -> str:
    style = "," if isinstance(value, int) else ".10g" if name == "objective" else ".3g"
    return f"{value:16{style}}"
