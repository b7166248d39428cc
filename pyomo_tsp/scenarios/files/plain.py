"""The fast path for a text table whose numbers are all plain, with either decimal mark."""

import io

import pandas as pd

from pyomo_tsp.runtime.clock import check_alarm
from pyomo_tsp.scenarios.columns import LABEL, Names
from pyomo_tsp.scenarios.files.numbers import evident_mark, is_blank

# Before 3.1, pandas' default parser could miss the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
# pandas reads a column of these as ones and zeros.
_TRUTHS = (b"TRUE", b"True", b"true", b"FALSE", b"False", b"false")


class _WatchedBytes(io.BytesIO):
    """pandas watches no clock, so it is stopped where it asks for more."""

    def read(self, size: int | None = -1, /) -> bytes:
        check_alarm()
        return super().read(size)

    read1 = read


def read_plain(
    data: bytes, separator: str, line: int, top: list[list[str]], names: Names, decimal: str | None
) -> pd.DataFrame | None:
    """The cells below `line`, or None if any needs a closer look. `top` starts with the header."""
    header = top[0]
    if roles := names.long_form(header):
        numeric = {k for role, k in roles.items() if role not in (LABEL, "name")}
    else:
        numeric = {k for k, name in enumerate(header) if names.candidates(name) - {LABEL}}
    shown = evident_mark(cell for row in top[1:] for k, cell in enumerate(row) if k in numeric)
    mark = decimal or shown or ("." if separator == "," else None)
    if mark == separator or is_blank(header[-1]) or any(word in data for word in _TRUTHS):
        return None

    stream = _WatchedBytes(data)
    start = sum(len(stream.readline()) for _ in range(line))
    try:
        cells = pd.read_csv(
            stream, sep=separator, header=None, skip_blank_lines=False, na_filter=False,
            dtype={k: float if k in numeric else object for k in range(len(header))},
            decimal=mark or ".", skipinitialspace=True, **_EXACT,
        )  # fmt: skip
    except ValueError:
        return None
    lines = data.count(b"\n", start) + (not data.endswith(b"\n"))
    if cells.shape != (lines, len(header)):
        return None
    if mark != ".":
        # Here a point may mark thousands, and pandas would take it for a decimal mark.
        in_text = sum("".join(cells[k]).count(".") for k in cells if k not in numeric)
        if data.count(b".", start) > in_text:
            return None
    return cells.set_axis(cells.index + line + 1)
