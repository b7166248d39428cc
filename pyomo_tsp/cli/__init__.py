"""The command line. Exit status: 0 solved, 1 not solved, 2 bad input."""

from collections.abc import Sequence

from pyomo_tsp.cli.arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    # Only now, so that --help and a mistyped flag need not wait for the solver's libraries.
    from pyomo_tsp.cli.commands import run

    return run(arguments)
