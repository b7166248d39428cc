"""Run one command."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from pyomo_tsp.analysis.assess import assess
from pyomo_tsp.analysis.describe import describe
from pyomo_tsp.analysis.evaluate import evaluate
from pyomo_tsp.analysis.plans import plan_to_judge
from pyomo_tsp.cli.arguments import METHOD_FLAGS
from pyomo_tsp.cli.compiling import compile_kernels
from pyomo_tsp.cli.inputs import input_files, load
from pyomo_tsp.cli.log import logging_to_stderr
from pyomo_tsp.cli.varying import vary
from pyomo_tsp.errors import DataError, OptionError, TspError
from pyomo_tsp.modeling.sampling import table_layout
from pyomo_tsp.modeling.stages import Stages
from pyomo_tsp.problem.measures import CVaR
from pyomo_tsp.reading.reader import read
from pyomo_tsp.runtime.clock import Clock, Stopped
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.scenarios.files.formats import read_table
from pyomo_tsp.solving import solve

SOLVED, NOT_SOLVED, BAD_INPUT = range(3)


def run(arguments: Namespace) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with logging_to_stderr(arguments.verbose):
            return _run(arguments)
    except TspError as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    except BrokenPipeError:
        # The reader has gone, and Python's last flush must not complain of it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return NOT_SOLVED


def _run(arguments: Namespace) -> int:
    if arguments.command == "compile":
        compile_kernels()
        return SOLVED
    _check_outputs(arguments)
    with ExitStack() as stack:
        if arguments.json == "-":
            stack.enter_context(_output_to_stderr())
        answer = _answer(arguments, stack)
        text = (
            answer.to_json(None if arguments.json == "-" else arguments.json)
            if arguments.json
            else ""
        )
        if getattr(arguments, "report", None):
            answer.report(arguments.report)
        if getattr(arguments, "plot", None):
            answer.plot(arguments.plot)
        if getattr(arguments, "csv", None):
            answer.to_csv(arguments.csv, *([arguments.prices] if "prices" in arguments else []))
    print(text.rstrip() if arguments.json == "-" else answer, flush=True)
    if arguments.command == "vary":
        return SOLVED if answer.is_settled else NOT_SOLVED
    if arguments.command == "solve":
        return SOLVED if answer.status.solved else NOT_SOLVED
    return NOT_SOLVED if getattr(answer, "unsolved", None) else SOLVED


def _answer(arguments: Namespace, stack: ExitStack) -> Any:
    model, scenarios = load(arguments)
    hints = arguments.decimal, arguments.encoding, arguments.sheet
    # What is read here counts too. If it uses up the time, `solve` or `assess` says so.
    clock = Clock.of(getattr(arguments, "time_limit", None))
    if any(hints):
        if not isinstance(scenarios, str):
            raise OptionError("--decimal, --encoding and --sheet need --scenarios FILE.")
        with _within(clock):
            scenarios = read_table(scenarios, table_layout(Stages(model)), *hints)
    if arguments.command == "describe":
        return describe(model, scenarios)

    options = {"scenarios": scenarios, "seed": arguments.seed, "sampler": arguments.sampler}
    if arguments.cvar is not None:
        options["risk"] = CVaR(
            arguments.cvar, 1.0 if arguments.cvar_weight is None else arguments.cvar_weight
        )
    elif arguments.cvar_weight is not None:
        raise OptionError("--cvar-weight needs --cvar ALPHA.")
    if getattr(arguments, "scheduler", None):
        options["client"] = stack.enter_context(_connect(arguments.scheduler))
    if arguments.command == "evaluate":
        return evaluate(model, plan=arguments.plan, **options)
    if arguments.command == "assess":
        options |= {"replications": arguments.replications, "time_limit": clock}
        return assess(model, plan=arguments.plan, **options)
    options |= {
        flag: value for flag in METHOD_FLAGS if (value := getattr(arguments, flag)) is not None
    }
    if arguments.command == "vary":
        return vary(model, arguments, options)
    if arguments.plan:
        with _within(clock):
            reading = read(model, scenarios, arguments.seed, arguments.sampler)
            reading.load(plan_to_judge(reading, arguments.plan)[0], None)
    options["time_limit"] = clock
    return solve(model, arguments.method, tee=arguments.tee, **options)


@contextmanager
def _within(clock: Clock) -> Iterator[None]:
    with suppress(Stopped), nullcontext() if clock.limit is None else clock.reading():
        yield


def _check_outputs(arguments: Namespace) -> None:
    """Refuse before the work is done, and never write over an input."""
    if getattr(arguments, "prices", False) and not arguments.csv:
        raise OptionError("--prices adds columns to the CSV file. Name one with --csv.")
    inputs = [*input_files(arguments), arguments.data, arguments.scenarios]
    if arguments.command != "solve":
        inputs.append(getattr(arguments, "plan", None))
    taken = [Path(name).resolve() for name in inputs if isinstance(name, str)]
    for flag in ("json", "report", "csv", "plot"):
        name = getattr(arguments, flag, None)
        if name is None or (flag, name) == ("json", "-"):
            continue
        if name == "-":
            raise OptionError(f"--{flag} needs a file's name; only --json takes -.")
        path = Path(name).resolve()
        if path in taken:
            raise DataError(f"--{flag} {name} would overwrite a file that this command uses.")
        if path.is_dir() or not (path.exists() or os.access(path.parent, os.W_OK)):
            cause = "it is a folder" if path.is_dir() else "its folder is missing or read-only"
            raise DataError(f"Cannot write {name}: {cause}.")
        taken.append(path)


def _connect(address: str) -> Any:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot reach the Dask scheduler at {address}: {error}") from None


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Whatever the model file, its subprocesses or a C library print must not mix with the JSON."""
    sys.stdout.flush()
    original, saved = sys.stdout, os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, 1)
        os.close(saved)
