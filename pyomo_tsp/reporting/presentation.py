"""The ways of showing and saving that results, evaluations and assessments share."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from pyomo_tsp.reporting import storage
from pyomo_tsp.reporting.text import Facts
from pyomo_tsp.runtime.atomic_write import PathLike, write_atomically


class Presentable(ABC):
    """Plots and pages are imported late, since matplotlib takes longer to load than most solves."""

    kind: str
    x: pd.Series
    warnings: list[str]

    @abstractmethod
    def _facts(self) -> Facts: ...

    @abstractmethod
    def _content(self) -> dict[str, Any]: ...

    @abstractmethod
    def _costed(self) -> Any:
        """The Evaluation of the plan, or None if there is no plan."""

    def __repr__(self) -> str:
        return str(self)

    def to_json(self, path: PathLike | None = None) -> str:
        """Strict JSON, which `plan=` and `--plan` read back. A file is written atomically."""
        return storage.to_json(self.kind, self._content(), path)

    def to_csv(self, path: PathLike, prices: bool = False) -> None:
        """Each scenario's cost and second stage, and with `prices` a column for each price.

        No label can act as a spreadsheet formula.
        """
        costed = self._costed()
        table = pd.DataFrame({"cost": []}) if costed is None else costed.recourse()
        if costed is not None:
            table.insert(0, "cost", costed.costs.to_numpy(), allow_duplicates=True)
            if prices:
                found = costed.prices().rename(columns="dual({})".format)
                table = table.drop(columns=found.columns, errors="ignore")
                table = pd.concat([table, found], axis=1)
        storage.write_csv(table, path)

    def figures(self) -> dict[str, Any]:
        """matplotlib figures by name, those of the following that there is something to show in.

        They are plan, schedule, costs, compensations, binding, prices, convergence and sections.
        """
        from pyomo_tsp.reporting.plots import drawings

        return {name: draw() for name, draw in drawings(self, self._costed()).items()}

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        from pyomo_tsp.reporting.pages import report

        write_atomically(path, report(self, self._facts(), self._costed()))

    def _repr_html_(self) -> str:
        from pyomo_tsp.reporting.pages import notebook

        return notebook(self, self._facts())
