"""Results as JSON and CSV, and plans read back from JSON."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from importlib import metadata
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_tsp.errors import DataError
from pyomo_tsp.runtime.atomic_write import PathLike, write_atomically
from pyomo_tsp.version import __version__

FORMAT_VERSION = 1
_PACKAGES = ("pyomo", "casadi", "numba", "numpy", "scipy", "pandas")


def to_json(kind: str, content: dict[str, Any], path: PathLike | None) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    versions = {"pyomo_tsp": __version__} | {name: metadata.version(name) for name in _PACKAGES}
    document = {"format_version": FORMAT_VERSION, "kind": kind, **content, "versions": versions}
    text = json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"
    if path is not None:
        write_atomically(path, text)
    return text


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return getattr(value, "__name__", None) or str(value)


def read_plan(path: PathLike) -> pd.Series:
    """The plan in a JSON file that `to_json` wrote, by variable name."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON: {error}.") from None
    if not (isinstance(document, dict) and isinstance(document.get("x"), dict)):
        raise DataError(f'{path} is not a saved result: it has no "x" that maps names to values.')
    version = document.get("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{path} has format_version {version!r}, and this pyomo_tsp reads up to "
            f"{FORMAT_VERSION}. Upgrade pyomo_tsp."
        )
    if not document["x"]:
        raise DataError(f"{path} holds no plan; its status is {document.get('status')}.")
    return as_plan(document["x"], os.fspath(path))


def as_plan(values: Mapping[Any, Any], origin: str) -> pd.Series:
    for name, value in values.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and abs(value) < 1e308):  # type: ignore[operator]
            raise DataError(f"{origin} gives {name} the value {value!r}, not a finite number.")
    return pd.Series({str(name): value for name, value in values.items()}, dtype=float, name="x")


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    write_atomically(path, frame.rename(index=inert, columns=inert).to_csv())


def inert(label: Any) -> Any:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    risky = isinstance(label, str) and (
        label.lstrip()[:1] in tuple("=+-@") or label[:1] in tuple("\t\r")
    )
    return f"'{label}" if risky else label
