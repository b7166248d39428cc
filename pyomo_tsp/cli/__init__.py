"""The command line. Exit status: 0 solved, 1 not solved, 2 bad input."""

from pyomo_tsp.cli.commands import main

__all__ = ["main"]
