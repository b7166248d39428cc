"""Turn a command's MODEL, of whichever kind, into a model and its scenarios."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_tsp.cli.creator_module import load_creator
from pyomo_tsp.cli.model_file import load_model, run_file
from pyomo_tsp.errors import DataError, ModelError, OptionError
from pyomo_tsp.importing.smps.files import find_files, is_smps
from pyomo_tsp.importing.smps.reader import read_smps


def input_files(arguments: Namespace) -> list[str]:
    path = arguments.model
    if not _is_smps(arguments):
        return [path]
    return [path, *map(str, find_files(path, arguments.time_file, arguments.stoch_file))]


def _is_smps(arguments: Namespace) -> bool:
    return bool(arguments.time_file or arguments.stoch_file) or is_smps(arguments.model)


def load(arguments: Namespace) -> tuple[Any, Any]:
    path, data = arguments.model, arguments.data
    if _is_smps(arguments):
        return _load_smps(arguments)
    names = run_file(path, data)
    model = load_model(names, path, data)
    if model is None:
        _refuse_data(arguments, "a scenario_creator finds its own data")
        with _plain_warnings(), _naming_flags():
            return load_creator(names, arguments)
    _refuse_keywords(arguments)
    if arguments.relax or arguments.first_stage:
        raise OptionError(
            f"--relax and --first-stage are for SMPS files and scenario creators. {path} has a "
            f"model that states its own stages."
        )
    return model, arguments.scenarios


def _load_smps(arguments: Namespace) -> tuple[Any, Any]:
    _refuse_data(arguments, "SMPS files hold their own data")
    _refuse_keywords(arguments)
    with _plain_warnings(), _naming_flags():
        model, outcomes = read_smps(
            arguments.model,
            arguments.relax,
            arguments.first_stage,
            time=arguments.time_file,
            stoch=arguments.stoch_file,
        )
    return model, outcomes if arguments.scenarios is None else arguments.scenarios


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Python would show each with a line of our source, which is no help here."""
    with warnings.catch_warnings(record=True) as notes:
        yield
    for message in dict.fromkeys(str(note.message) for note in notes):
        print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _naming_flags() -> Iterator[None]:
    """The importers' errors advise keywords of Python, which are flags here."""
    try:
        yield
    except ModelError as error:
        text = str(error).replace("first_stage=", "--first-stage")
        raise type(error)(text) from None


def _refuse_data(arguments: Namespace, reason: str) -> None:
    if arguments.data:
        raise DataError(f"{arguments.data} cannot be loaded: {reason}.")


def _refuse_keywords(arguments: Namespace) -> None:
    if arguments.keyword or arguments.module_flags:
        raise OptionError("--keyword and flags after -- are only for a scenario_creator.")
