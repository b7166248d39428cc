"""The command line. Exit status: 0 solved, 1 not solved, 2 bad input."""

import gc
from collections.abc import Sequence

from pyomo_tsp.cli.arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    # Imports make objects that live to the end. Searching them for cycles, now and at exit, would
    # take a quarter of a short run. A caller who gives `argv` owns the process, and decides.
    if is_program := argv is None:
        gc.disable()
    # Only now, so that --help and a mistyped flag need not wait for the solver's libraries.
    from pyomo_tsp.cli.commands import run

    if is_program:
        gc.freeze()
        gc.enable()
    return run(arguments)
