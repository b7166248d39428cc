"""Import the optional packages."""

import importlib
from types import ModuleType

from pyomo_tsp.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs the package {package}, from the extra pyomo_tsp[{extra}]. "
            f'In a clone of pyomo_tsp run: pip install ".[{extra}]"'
        ) from error
