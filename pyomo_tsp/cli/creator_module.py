"""Build a model from a module written for mpi-sppy, calling it as mpi-sppy's own driver does."""

import inspect
from argparse import Namespace
from typing import Any, NoReturn

from pyomo_tsp.cli.model_file import own_lines
from pyomo_tsp.errors import ModelError, OptionError
from pyomo_tsp.importing.creators import from_scenarios
from pyomo_tsp.runtime.options import whole_number


def load_creator(module: dict[str, Any], arguments: Namespace) -> tuple[Any, Any]:
    path, count = arguments.model, arguments.scenarios
    creator = module["scenario_creator"]
    if "scenario_names_creator" not in module:
        raise ModelError(
            f"{path} defines scenario_creator, so it must define "
            f"scenario_names_creator(num_scens) too."
        )
    if isinstance(count, str):
        raise OptionError(f"{path} makes its own scenarios: --scenarios takes a count, not a file.")
    count = None if count is None else whole_number("--scenarios", count)
    if "kw_creator" in module:
        keywords, count = _configured(module, path, count, arguments.module_flags)
    elif arguments.module_flags:
        raise OptionError(f"{path} has no kw_creator to take flags. Use --keyword NAME=VALUE.")
    else:
        with own_lines(path, path):
            counted = count and "num_scens" in inspect.signature(creator).parameters
        keywords = {"num_scens": count} if counted else {}
    keywords |= dict(arguments.keyword or ())

    try:
        with own_lines(path, path):
            names = list(module["scenario_names_creator"](count))
    except ModelError:
        # Only some modules know their own count.
        if count is None:
            raise OptionError(f"{path} needs --scenarios N, the number of scenarios.") from None
        raise

    # The keywords stay apart from those of `from_scenarios`, since one could be named `relax`.
    def create(name: str) -> Any:
        with own_lines(path, f"Scenario {name} of {path}"):
            return creator(name, **keywords)

    return from_scenarios(create, names, arguments.first_stage, arguments.relax)


def _configured(
    module: dict[str, Any], path: str, count: int | None, flags: list[str]
) -> tuple[dict[str, Any], int | None]:
    """The keywords from `kw_creator`, and the count, which `kw_creator` may set."""
    try:
        from mpisppy.utils.config import Config
    except ImportError:
        raise ModelError(
            f"kw_creator in {path} takes mpi-sppy's Config. Run: pip install mpi-sppy"
        ) from None

    def refuse(message: str) -> NoReturn:
        raise OptionError(f"{path}: {message.replace('--num-scens', '--scenarios')}.")

    config = Config()
    if "inparser_adder" in module:
        with own_lines(path, path):
            module["inparser_adder"](config)
    if count is not None:
        config.num_scens_optional()
    parser = config.create_parser(path) if len(config) else None
    if parser:
        parser.error = refuse
        # A module may declare the count without a flag, which leaves it among the unknown ones.
        counted = [] if count is None else [f"--num-scens={count}"]
        parsed, flags = parser.parse_known_args([*flags, *counted])
        config.import_argparse(parsed)
        flags = [flag for flag in flags if flag not in counted]
    if flags:
        refuse(f"unrecognized arguments: {' '.join(flags)}")
    if count is not None:
        config["num_scens"] = count
    # A module may read the defaults of the options that mpi-sppy's drivers always declare.
    config.popular_args()
    with own_lines(path, path):
        keywords = dict(module["kw_creator"](config))
    return keywords, config.get("num_scens")
