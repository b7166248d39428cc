"""The methods and their options. Classes are only named, so that reading this loads none."""

from collections.abc import Callable
from typing import Any, NamedTuple

# Each one's class, and a line about it.
CATALOGUE = {
    "search": ("search.Search", "A global search in the first stage alone"),
    "reduced": ("reduced.Reduced", "The sampled problem in the first stage alone"),
    "direct": ("direct.Direct", "The deterministic equivalent, by HiGHS or Clarabel"),
    "extensive": ("extensive.Extensive", "The deterministic equivalent, by Ipopt"),
    "sqg": ("sqg.method.Sqg", "Stochastic quasi-gradients"),
    "global": ("scip.Global", "The deterministic equivalent, proved by SCIP"),
}


def number_or_text(text: str) -> float | str:
    try:
        number = float(text.replace(",", "_") if text.replace(",", "").isdigit() else text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


class Option(NamedTuple):
    methods: tuple[str, ...]
    meaning: str
    # Reads it from the command line, if it has a flag there.
    parse: Callable[[str], Any] | None = None

    def __str__(self) -> str:
        return (
            f"{', '.join(self.methods)}: " if len(self.methods) < len(CATALOGUE) else ""
        ) + self.meaning


# `solve`, its help and the command line all read this. A method's `run` takes them as keywords.
OPTIONS = {
    "starts": Option(tuple(CATALOGUE), "starting points for a nonconvex program", int),
    "tolerance": Option(("reduced", "direct", "sqg"), "the relative gap at which to stop", float),
    "max_iterations": Option(("reduced",), "the most passes over the scenarios", int),
    "client": Option(("search", "reduced", "sqg"), "a Dask client"),
    "draws": Option(("sqg",), "the total budget of draws", float),
    "batch_size": Option(("sqg",), "draws in a step", int),
    "step": Option(("sqg",), "adaptive, textbook or a number", number_or_text),
    "direction": Option(("sqg",), "auto, exact, smoothed or paper", str),
    "ipopt": Option(("extensive",), "auto, embedded or an executable's path", str),
    "ipopt_options": Option(("extensive",), "a dict of Ipopt's own options"),
}
