"""The command `vary`, and how its table is printed and saved."""

import io
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_tsp.claims.verdict import Status
from pyomo_tsp.errors import OptionError
from pyomo_tsp.reporting import storage
from pyomo_tsp.reporting.tables import number
from pyomo_tsp.runtime.atomic_write import write_atomically
from pyomo_tsp.studies.resolving import SETTLED
from pyomo_tsp.studies.study import Study
from pyomo_tsp.studies.tables import Sensitivity

PICTURES = (".png", ".svg", ".pdf")
# More of the plan than this would not fit a terminal.
MOST_PRINTED = 12


@dataclass
class Answer:
    table: Sensitivity
    asked: int

    @property
    def is_settled(self) -> bool:
        """That a value is infeasible is an answer too."""
        ends = [each.solved or each in SETTLED for each in map(Status, self.table.iloc[:, 0])]
        return len(ends) == self.asked and all(ends)

    def __str__(self) -> str:
        text = self.table.to_string(float_format=number, na_rep="", max_cols=2 + MOST_PRINTED)
        done = f"\nInterrupted after {len(self.table)} of {self.asked} values."
        return str(text) + (done if len(self.table) < self.asked else "")

    def to_json(self, path: str | None) -> str:
        rows = [
            {"value": value, "status": row.iloc[0], "objective": row.iloc[1],
             "x": row.iloc[2:].dropna().astype(float)}
            for value, row in self.table.iterrows()
        ]  # fmt: skip
        return storage.to_json("sensitivity", {"varied": self.table.index.name, "rows": rows}, path)

    def to_csv(self, path: str) -> None:
        storage.write_csv(self.table, path)

    def plot(self, path: str) -> None:
        buffer = io.BytesIO()
        self.table.figure().savefig(buffer, format=Path(path).suffix[1:].lower(), dpi=150)
        write_atomically(path, buffer.getvalue())


def vary(model: Any, arguments: Namespace, options: dict[str, Any]) -> Answer:
    if arguments.plot and Path(arguments.plot).suffix.lower() not in PICTURES:
        raise OptionError(f"--plot needs a name that ends in one of {', '.join(PICTURES)}.")
    try:
        component = model.find_component(arguments.param)
    except (ValueError, OSError):
        component = None
    if component is None:
        raise OptionError(f"The model has no {arguments.param}. Give its full name, as plan.rent.")
    fixed = {name: options.pop(name, None) for name in ("scenarios", "seed", "sampler", "client")}
    options |= {"method": arguments.method, "tee": arguments.tee}
    table = Study(model, **fixed).vary(component, arguments.values, **options)
    return Answer(table, len(arguments.values))
