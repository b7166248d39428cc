"""The analyst's options for Ipopt, made to mean the same to the embedded one and an executable."""

import os
import shlex
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_tsp.errors import OptionError

# Of MUMPS's orderings only 6, QAMD, takes linear time on the plan's dense columns.
ORDERING = {"mumps_pivot_order": 6}
# Ipopt reads an integer option of 32 bits.
_LARGEST_INTEGER = 2**31 - 1


def given_options(given: Any, warnings: list[str]) -> dict[str, Any]:
    """Those of the option file, and over them those of `ipopt_options`."""
    if not isinstance(given, Mapping | None):
        raise OptionError(f"ipopt_options must be a dict; got {given!r}.")
    # Pyomo marks with this prefix the options that must go into a file.
    options = {str(name).removeprefix("OF_"): value for name, value in (given or {}).items()}
    path = options.pop("option_file_name", None)
    if path is None and Path("ipopt.opt").is_file():
        path = "ipopt.opt"
        warnings.append("Ipopt's options were read from ipopt.opt, in the working folder.")
    options = (_from_file(Path(path)) if path else {}) | options
    if options.get("output_file"):
        options["output_file"] = os.path.abspath(options["output_file"])
    return {name: _plain(value) for name, value in options.items()}


def _from_file(path: Path) -> dict[str, Any]:
    try:
        words = shlex.shlex(path.read_text("utf-8-sig", errors="replace"), posix=True)
        words.whitespace_split, words.escape = True, ""
        found = list(words)
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot read Ipopt's option file {path}: {error}.") from None
    if len(found) % 2:
        raise OptionError(f"Ipopt's option file {path} gives {found[-1]!r} no value.")
    return dict(zip(found[::2], map(_number_or_text, found[1::2])))


def _number_or_text(word: str) -> float | str:
    try:
        # Ipopt also reads Fortran's exponents.
        return float(word.casefold().replace("d", "e"))
    except ValueError:
        return word


def _plain(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    number = float(value)
    return int(number) if number.is_integer() and abs(number) <= _LARGEST_INTEGER else number
