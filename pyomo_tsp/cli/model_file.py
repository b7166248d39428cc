"""Run a model file, and report its mistakes by its own lines."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData

from pyomo_tsp.errors import DataError, ModelError, TspError
from pyomo_tsp.modeling.block import TwoStageBlock

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
_MODEL_IS = "MODEL must be a Python file that builds the model, or an SMPS file or folder."
_ENTRIES = {"create_model", "model", "scenario_creator"}
# Where the other files that are mistaken for a model belong.
_PLACES = {
    ".txt": " A table goes after it: model.py --scenarios {}",
    ".dat": " Its data go after it: model.py {}",
    ".json": " A saved plan goes after it: model.py --plan {}",
    ".ipynb": " Export the notebook as a script.",
}


def run_file(path: str, data: str | None) -> dict[str, Any]:
    """The names that a Python file defines."""
    for name in filter(None, (path, data)):
        if not Path(name).is_file():
            raise DataError(f"Cannot read {name}: there is no such file.")
    if _ending(path) in _TABLES:
        raise DataError(
            f"{path} is a table. {_MODEL_IS} Give the table after it: model.py --scenarios {path}"
        )
    if data and _ending(data) in _TABLES:
        raise DataError(f"{data} is not a .dat file. For a table, write --scenarios {data}")
    # The model may import its neighbours, as it could if run as a script.
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        with own_lines(path, path):
            names = runpy.run_path(path, run_name="pyomo_tsp_model")
    except ModelError:
        # Python may have any ending, so another kind of file shows only when it fails.
        if _ending(path) == ".py" or _imports(path):
            raise
        names = {}
    if _ending(path) != ".py" and not (names.keys() & _ENTRIES or _imports(path)):
        place = _PLACES.get(_ending(path), "").format(path)
        raise DataError(f"{path} is not a Python model. {_MODEL_IS}{place}")
    return names


def _ending(path: str) -> str:
    return Path(path.lower().removesuffix(".gz")).suffix


def _imports(path: str) -> bool:
    """Every model has a line that imports something."""
    with suppress(OSError), open(path, "rb") as file:
        return any(line.lstrip().startswith((b"import ", b"from ")) for line in file)
    return True


def load_model(names: dict[str, Any], path: str, data: str | None) -> Any:
    """The file's model, or None if it is only a part of the file's `scenario_creator`."""
    has_creator = "scenario_creator" in names
    if has_creator and "create_model" in names and _needs_arguments(names["create_model"]):
        return None
    with own_lines(path, path):
        model = names["create_model"]() if "create_model" in names else names.get("model")
    if has_creator and not (isinstance(model, BlockData) and _may_have_stages(model, data)):
        return None
    if not isinstance(model, BlockData):
        found = (
            "neither"
            if model is None and "create_model" not in names
            else f"a {type(model).__name__}"
        )
        raise ModelError(
            f"{path} must define create_model() or model, a Pyomo model; it gives {found}. "
            f"Or it may define scenario_creator and scenario_names_creator, as for mpi-sppy."
        )
    if model.is_constructed():
        if data:
            raise DataError(
                f"{data} cannot be loaded: the model in {path} is not an AbstractModel."
            )
        return model
    with own_lines(
        path, f"{path} with {data}" if data else f"{path}, an abstract model with no .dat file,"
    ):
        return model.create_instance(data)


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    return False


def _may_have_stages(model: Any, data: str | None) -> bool:
    blocks = [model, *model.component_objects()]
    return bool(data) or any(isinstance(each, TwoStageBlock) for each in blocks)


@contextmanager
def own_lines(path: str, subject: str) -> Iterator[None]:
    try:
        # Pyomo logs each failed rule before it raises, which would say everything twice.
        with LoggingIntercept(module="pyomo") as log:
            yield
    except (Exception, SystemExit) as error:
        folder = Path(path).resolve().parent
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if Path(frame.filename).resolve().parent == folder and Path(frame.filename).is_file()
        ]
        cause = "".join(traceback.format_exception_only(error)).rstrip()
        if isinstance(error, TspError):
            cause = str(error)
        lines = "".join(traceback.format_list(frames[-5:]))
        raise ModelError(f"{subject} failed to build:\n{lines}{cause}") from None
    print(log.getvalue(), end="", file=sys.stderr)
