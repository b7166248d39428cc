"""Find an Ipopt executable that really runs."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyomo_tsp.errors import OptionError


def find_ipopt(choice: Any, warnings: list[str]) -> Path | None:
    """None stands for the Ipopt in casadi."""
    if not isinstance(choice, str | os.PathLike):
        raise OptionError(f'ipopt must be "auto", "embedded" or a path; got {choice!r}.')
    if choice == "embedded":
        return None
    if choice != "auto":
        path = Path(shutil.which(choice) or choice).expanduser().absolute()
        if fault := _fault(path):
            raise OptionError(
                f'The Ipopt executable {choice} cannot run: {fault}. ipopt="embedded" needs none.'
            )
        return path
    for path in dict.fromkeys(_candidates()):
        if not (fault := _fault(path)):
            return path
        warnings.append(f"Skipped the Ipopt executable {path}, which cannot run: {fault}.")
    return None


def environment(executable: Path) -> dict[str, str]:
    """IDAES keeps the libraries that its solvers need beside them."""
    variables = dict(os.environ)
    for name in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PATH"):
        variables[name] = os.pathsep.join(
            filter(None, [variables.get(name), str(executable.parent)])
        )
    return variables


def _candidates() -> Iterator[Path]:
    homes = [os.environ.get("IDAES_DATA"), os.path.expanduser("~/.idaes")]
    if windows := os.environ.get("LOCALAPPDATA"):
        homes.append(os.path.join(windows, "idaes"))
    for folders in (None, *(os.path.join(home, "bin") for home in homes if home)):
        if found := shutil.which("ipopt", path=folders):
            yield Path(found).absolute()


def _fault(path: Path) -> str:
    try:
        ended = subprocess.run(
            [path, "-v"], stdin=subprocess.DEVNULL, capture_output=True, text=True,
            errors="replace", timeout=20, env=environment(path),
        )  # fmt: skip
    except OSError as error:
        return error.strerror or str(error)
    except subprocess.TimeoutExpired:
        return "it did not answer -v"
    said = (ended.stderr + ended.stdout).strip().splitlines()
    if ended.returncode:
        return said[0] if said else f"it ended with status {ended.returncode}"
    return "" if said else "it printed no version"
