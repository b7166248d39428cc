"""The market of models/wind_investment.py on RTS-GMLC, as arrays for HiGHS: the peer."""

import os
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
from scipy import optimize, sparse

from models import wind_investment as wind


def rts_folder() -> Path:
    folder = Path(os.environ.get("PYOMO_TSP_DATA", ""), "rts-gmlc")
    if not folder.is_dir():
        raise SystemExit("This benchmark needs PYOMO_TSP_DATA, a folder that holds rts-gmlc.")
    return folder


def one_year() -> pd.DataFrame:
    return pd.read_csv(rts_folder() / "hours.csv")


def many_years(count: int) -> pd.DataFrame:
    """Each year has 0.3% more load and 1% less wind than the last, so no two rows are equal."""
    hours = one_year().select_dtypes("number").drop(columns="scenario", errors="ignore")
    growth = np.select(
        [hours.columns.str.startswith(n) for n in ("load", "wind")], [1.003, 0.99], 1
    )
    return pd.concat([hours * growth**year for year in range(count)], ignore_index=True)


class Dispatch:
    """The columns are the units, new farms first, and then the angles. Rows: buses, then lines."""

    def __init__(self, sites: list[int], hours: pd.DataFrame) -> None:
        network, self.farms = wind.rts_gmlc(rts_folder()), len(sites)
        load = {i: share * hours[f"load[{area}]"] for i, (area, share) in network.buses.items()}
        units = [(i, wind.OFFER, hours[f"wind[{network.sites[i]}]"]) for i in sites]
        units += [(i, cost, capacity) for i, capacity, cost in network.plants.values()]
        units += [(i, 0, size * hours[f"wind[{i}]"]) for i, size in network.farms.items()]
        units += [(i, 0, hours[f"free[{i}]"]) for i in network.free]
        units += [(i, wind.SHEDDING, load[i]) for i, (_, share) in network.buses.items() if share]

        row = {bus: k for k, bus in enumerate(network.buses)}
        ends = np.zeros((len(network.lines), len(row)))
        for line, (i, j, _, _) in zip(ends, network.lines.values()):
            line[row[i]], line[row[j]] = 1, -1
        _, _, reactances, self.limits = map(np.array, zip(*network.lines.values()))
        flows = ends[:, 1:] / reactances[:, None]
        self.buses = np.array([row[i] for i, _, _ in units])
        feeds = sparse.eye_array(len(row), format="csc")[:, self.buses]
        self.matrix = sparse.block_array([[feeds, -ends.T @ flows], [None, flows]], format="csr")
        self.costs = np.pad([cost for _, cost, _ in units], (0, len(row) - 1)).astype(float)
        self.tops = np.column_stack([np.broadcast_to(top, len(hours)) for _, _, top in units])
        self.loads, self.angles = np.column_stack(list(load.values())), len(row) - 1

    def merchant_profit(self, sizes: list[float]) -> float:
        """Hour by hour, each from the basis of the one before."""
        solver, matrix, k = highspy.Highs(), self.matrix, self.farms
        solver.setOptionValue("output_flag", False)
        endless = np.full(len(self.costs), np.inf)
        solver.addVars(len(endless), -endless, endless)
        solver.changeColsCost(len(endless), np.arange(len(endless)), self.costs)
        ends = np.append(self.loads[0], self.limits)
        solver.addRows(
            len(ends), -ends, ends, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        tops, revenue = self.tops.copy(), 0.0
        tops[:, :k] *= sizes
        units, buses = np.arange(tops.shape[1]), np.arange(self.loads.shape[1])
        floors = np.zeros(len(units))
        for top, load in zip(tops, self.loads):
            solver.changeColsBounds(len(units), units, floors, top)
            solver.changeRowsBounds(len(buses), buses, load, load)
            solver.run()
            solution = solver.getSolution()
            revenue += np.array(solution.row_dual)[self.buses[:k]] @ solution.col_value[:k]
        return revenue / len(tops) - wind.RENT * sum(sizes)

    def planner_optimum(self, block: float | None = None) -> float:
        """Of the deterministic equivalent. With `block`, each farm has that size or none."""
        count, k, width, unit = len(self.tops), self.farms, len(self.costs), block or 1.0
        each = sparse.eye_array(count)
        weather = sparse.vstack([sparse.diags_array(-unit * top[:k]) for top in self.tops])
        matrix = sparse.block_array([
            [None, sparse.kron(each, self.matrix)],
            [weather, sparse.kron(each, sparse.eye_array(k, width))],
        ])  # fmt: skip
        limits = np.tile(self.limits, (count, 1))
        rows = optimize.LinearConstraint(
            matrix,
            np.append(np.c_[self.loads, -limits], np.full(count * k, -np.inf)),
            np.append(np.c_[self.loads, limits], np.zeros(count * k)),
        )
        tops = np.pad(self.tops[:, k:], ((0, 0), (k, self.angles)), constant_values=np.inf)
        floors = np.pad(0 * self.tops, ((0, 0), (0, self.angles)), constant_values=-np.inf)
        largest = np.full(k, 1 if block else wind.LARGEST)
        end = optimize.milp(
            np.append(np.full(k, count * wind.RENT * unit), np.tile(self.costs, count)),
            integrality=np.arange(matrix.shape[1]) < (k if block else 0),
            bounds=optimize.Bounds(np.append(np.zeros(k), floors), np.append(largest, tops)),
            constraints=rows,
            options={"mip_rel_gap": 1e-7},
        )
        return end.fun / count
