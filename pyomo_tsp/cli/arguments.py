"""The flags of each command."""

import argparse
import sys
from ast import literal_eval
from collections.abc import Sequence
from typing import Any

from pyomo_tsp.methods.catalogue import CATALOGUE, OPTIONS, number_or_text
from pyomo_tsp.scenarios.layout import SAMPLERS
from pyomo_tsp.version import __version__

# Flags that go to `solve` under the same name.
METHOD_FLAGS: dict[str, dict[str, Any]] = {
    "time_limit": {"type": float, "metavar": "SECONDS", "help": "then return the best plan so far"},
} | {name: {"type": each.parse, "help": str(each)} for name, each in OPTIONS.items() if each.parse}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    root = argparse.ArgumentParser(
        prog="pyomo-tsp",
        description="Two-stage stochastic programs with linear complementarity recourse.",
        epilog="Exit status: 0 solved, 1 not solved, 2 bad input.",
    )
    root.add_argument("--version", action="version", version=f"pyomo-tsp {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, purpose in (
        ("solve", "find the best plan"),
        ("vary", "solve for each of several values of a Param"),
        ("evaluate", "price a plan"),
        ("assess", "bound a plan's gap, and value the model and perfect information"),
        ("describe", "show what is read from a model"),
    ):
        # Without abbreviations, a new flag cannot break an old script.
        _add_flags(
            commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False), name
        )
    purpose = "fill the kernel cache, for an image or a cluster"
    compiling = commands.add_parser("compile", help=purpose, description=purpose)
    compiling.set_defaults(verbose=0)
    ours, module_flags = _split(list(sys.argv[1:] if argv is None else argv))
    arguments, rest = root.parse_known_args(ours)
    arguments.module_flags = module_flags
    # argparse does not look for an optional positional argument after a flag.
    if getattr(arguments, "data", "") is None and len(rest) == 1 and rest[0].endswith(".dat"):
        arguments.data = rest.pop()
    if rest:
        root.error(
            f"unrecognized arguments: {' '.join(rest)}\n"
            f"The flags of an mpi-sppy module go last, after --."
        )
    return arguments


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Flags after -- are an mpi-sppy module's, so that they cannot clash with ours."""
    for k, (word, following) in enumerate(zip(words, words[1:])):
        if word == "--" and following.startswith("--"):
            return words[:k], words[k + 1 :]
    return words, []


def _keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (equals and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, and found {text!r}")
    try:
        return name, literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _add_flags(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    add(
        "model",
        metavar="MODEL",
        help="a Python file with create_model(), model or scenario_creator; an SMPS folder or file",
    )
    add("data", metavar="DATA.dat", nargs="?", help="the data of an abstract model")
    add("--scenarios", metavar="N|FILE", type=number_or_text, help="a count to draw, or a table")
    add("--decimal", choices=[".", ","], metavar=".|,", help="its decimal mark, if in doubt")
    add("--encoding", help="its encoding, if in doubt")
    add("--sheet", help="its sheet, if several fit")
    imported = command.add_argument_group(
        "SMPS files and scenario creators", "An mpi-sppy module's own flags go last, after --."
    ).add_argument
    imported("--relax", action="store_true", help="make integer second-stage Vars continuous")
    imported("--time-file", metavar="FILE", help="the time file of the SMPS core MODEL")
    imported("--stoch-file", metavar="FILE", help="its stoch file")
    imported("--first-stage", action="append", metavar="VAR", help="one more first-stage Var")
    imported(
        "--keyword",
        action="append",
        type=_keyword,
        metavar="NAME=VALUE",
        help="one more keyword for scenario_creator",
    )
    add("--json", metavar="FILE|-", help="save the result; with - print it, and nothing else")
    add("-v", "--verbose", action="count", default=0, help="log progress; twice for detail")
    if name == "describe":
        return
    add("--seed", type=int, default=0)
    add("--sampler", choices=SAMPLERS, help="how scenarios are drawn")
    add("--cvar", type=float, metavar="ALPHA", help="use CVaR, the mean of the worst 1 - ALPHA")
    add("--cvar-weight", type=float, metavar="W", help="blend it with the mean (default 1)")
    if name == "vary":
        add("--param", required=True, metavar="NAME", help="a mutable Param or a Var, as plan.rent")
        add("--values", required=True, nargs="+", type=float, metavar="V", help="its values")
        add("--csv", metavar="FILE.csv", help="write the table")
        add("--plot", metavar="FILE.png", help="draw it, as PNG, SVG or PDF")
    else:
        role = "start from" if name == "solve" else "judge"
        add("--plan", metavar="RESULT.json", help=f"{role} a saved plan, not the Vars' values")
        add("--report", metavar="FILE.html", help="write a one-page report")
        add("--csv", metavar="FILE.csv", help="write each scenario's cost and second stage")
        add("--prices", action="store_true", help="add each scenario's prices to the CSV file")
    if name == "assess":
        add("--replications", type=int, default=20, metavar="N", help="how many (default 20)")
        add("--time-limit", type=float, metavar="SECONDS", help="then return the figures so far")
    add("--scheduler", metavar="ADDRESS", help="spread the scenarios over a Dask cluster")
    if name in ("solve", "vary"):
        add("--method", choices=["auto", *CATALOGUE], default="auto")
        add("--tee", action="store_true", help="print a table of iterations")
        for flag, settings in METHOD_FLAGS.items():
            add("--" + flag.replace("_", "-"), **settings)
