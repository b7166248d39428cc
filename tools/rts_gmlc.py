"""Make the four tables of the wind and battery models from a clone of RTS-GMLC.

The data are those of DOE/NREL/Alliance, at https://github.com/GridMod/RTS-GMLC. Their terms ask for
that credit in a publication, and for their notice in every copy. The DC link, the storage unit and
the solar-thermal plant are left out.
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

NETWORK, SERIES = Path("RTS_Data/SourceData"), Path("RTS_Data/timeseries_data_files")
LOAD, WIND = SERIES / "Load/DAY_AHEAD_regional_Load.csv", SERIES / "WIND/DAY_AHEAD_wind.csv"
FREE = [SERIES / f"{kind}/DAY_AHEAD_{kind.lower()}.csv" for kind in ("Hydro", "PV", "RTPV")]
TIME = ["Year", "Month", "Day", "Period"]
THERMAL = ["Coal", "NG", "Nuclear", "Oil"]
INCREMENTS = ["HR_incr_1", "HR_incr_2", "HR_incr_3"]
FUEL_PRICE = "Fuel Price $/MMBTU"


class Refusal(Exception):
    """A file cannot be read or written. The message names it."""


def read(path: Path, texts: Sequence[str] = (), numbers: Sequence[str] = ()) -> pd.DataFrame:
    """These columns of a file, or with none named all of them, as numbers."""
    try:
        table = pd.read_csv(path)
    except (FileNotFoundError, NotADirectoryError):
        raise Refusal(f"{path} is missing. Give the root of a clone of RTS-GMLC.") from None
    except (OSError, ValueError) as error:
        raise Refusal(f"{path} cannot be read: {error}") from error
    numbers = numbers or list(dict.fromkeys([*TIME, *table.columns]))
    if table.empty:
        raise Refusal(f"{path} has no rows.")
    for name in [*texts, *numbers]:
        if name not in table:
            raise Refusal(f"{path} has no column {name!r}.")
        if name in numbers:
            table[name] = pd.to_numeric(table[name], errors="coerce")
        bad = ~np.isfinite(table[name]) if name in numbers else table[name].isna()
        if bad.any():
            raise Refusal(f"{path} has no usable {name!r} in row {bad.idxmax() + 2}.")
    return table[[*texts, *numbers]]


def buses(clone: Path) -> pd.DataFrame:
    bus = read(clone / NETWORK / "bus.csv", numbers=["Bus ID", "Area", "MW Load"])
    share = bus["MW Load"] / bus.groupby("Area")["MW Load"].transform("sum")
    return pd.DataFrame({"bus": bus["Bus ID"], "area": bus["Area"], "share": share.round(6)})


def lines(clone: Path) -> pd.DataFrame:
    branch = read(
        clone / NETWORK / "branch.csv", ["UID"], ["From Bus", "To Bus", "X", "Cont Rating"]
    )
    return branch.set_axis(["line", "from", "to", "reactance", "limit"], axis="columns")


def generators(clone: Path) -> pd.DataFrame:
    numbers = ["Bus ID", "PMax MW", FUEL_PRICE, "VOM", "HR_avg_0", *INCREMENTS]
    return read(clone / NETWORK / "gen.csv", ["GEN UID", "Fuel"], numbers).set_index("GEN UID")


def plants(units: pd.DataFrame) -> pd.DataFrame:
    units = units[units["Fuel"].isin(THERMAL)]
    # The nuclear plant has no incremental heat rates, so its average one counts. Both are Btu/kWh.
    increment = units[INCREMENTS].mean(axis="columns")
    heat_rate = increment.where(increment > 0, units["HR_avg_0"])
    cost = units[FUEL_PRICE] * heat_rate / 1000 + units["VOM"]
    table = {"bus": units["Bus ID"], "fuel": units["Fuel"], "capacity": units["PMax MW"]}
    return pd.DataFrame(table | {"cost": cost.round(2)}).reset_index(names="plant")


def hours(clone: Path, units: pd.DataFrame) -> pd.DataFrame:
    load = read(clone / LOAD).set_index(TIME)

    def output(file: Path) -> pd.DataFrame:
        table = read(clone / file).set_index(TIME)
        if not table.index.equals(load.index):
            raise Refusal(f"{clone / file} and {clone / LOAD} do not have the same hours.")
        if unknown := [name for name in table if name not in units.index]:
            raise Refusal(f"{clone / file} names {unknown[0]}, which is not in gen.csv.")
        return table

    def by_bus(table: pd.DataFrame) -> pd.DataFrame:
        return table.T.groupby(units["Bus ID"][table.columns]).sum().T

    farms = output(WIND)
    capacity = units.loc[farms.columns].groupby("Bus ID")["PMax MW"].sum()
    parts = {
        "load": load.round(1),
        "wind": (by_bus(farms) / capacity).round(4),
        "free": by_bus(pd.concat(map(output, FREE), axis="columns")).round(1),
    }
    table = pd.DataFrame({f"{name}[{i}]": part[i] for name, part in parts.items() for i in part})
    labels = [f"{month:02}-{day:02} {period - 1:02}h" for _, month, day, period in load.index]
    return table.set_axis(labels).reset_index(names="scenario")


def tables(clone: Path) -> dict[str, bytes]:
    """What each file is to hold."""
    files = {"buses.csv": buses(clone), "lines.csv": lines(clone)}
    units = generators(clone)
    files |= {"plants.csv": plants(units), "hours.csv": hours(clone, units)}
    return {
        name: table.to_csv(
            index=False, lineterminator="\n", float_format="%g" if name == "hours.csv" else None
        ).encode()
        for name, table in files.items()
    }


def save(files: dict[str, bytes], folder: Path, overwrite: bool = False) -> None:
    """No file gets its name until all are written in full."""
    try:
        for name, content in files.items():
            path = folder / name
            if path.is_dir():
                raise Refusal(f"{path} is a folder.")
            if not overwrite and path.exists() and path.read_bytes() != content:
                raise Refusal(f"{path} holds other data. Name another folder, or add --overwrite.")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=folder) as drafts:
            for name, content in files.items():
                Path(drafts, name).write_bytes(content)
            for name in files:
                Path(drafts, name).replace(folder / name)
    except OSError as error:
        raise Refusal(f"Cannot write to {folder}: {error}") from error


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path, help="the folder that holds RTS_Data")
    parser.add_argument("folder", type=Path, help="where the tables go")
    parser.add_argument("--overwrite", action="store_true", help="replace tables that differ")
    arguments = parser.parse_args(argv)
    try:
        files = tables(arguments.clone)
        save(files, arguments.folder, arguments.overwrite)
    except Refusal as refusal:
        print(f"error: {refusal}", file=sys.stderr)
        return 2
    print(f"Wrote {', '.join(files)} to {arguments.folder}. Credit the data to DOE/NREL/Alliance.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
