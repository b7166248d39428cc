"""Find the three files of an SMPS problem."""

import os
from pathlib import Path
from typing import NamedTuple

from pyomo_tsp.errors import DataError, listing
from pyomo_tsp.importing.smps.records import read_text
from pyomo_tsp.runtime.atomic_write import PathLike

# In order of precedence: an .mps beside a .cor is often the deterministic equivalent.
ENDINGS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
# A file that lists the three, as SCIP takes it.
INDEX = ".smps"


class Files(NamedTuple):
    core: Path
    time: Path
    stoch: Path


def is_smps(path: PathLike) -> bool:
    """Whether a path is meant as an SMPS problem."""
    return Path(path).is_dir() or _role(Path(path)) is not None or _is_index(Path(path))


def find_files(
    path: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> Files:
    """The problem in a folder, or the one that a file or the files' common stem belongs to."""
    path = Path(path)
    given = {role: Path(each) for role, each in (("time", time), ("stoch", stoch)) if each}
    if _is_index(path):
        return _listed(path)._replace(**given)
    if given and path.is_file() and _role(path) in (None, "core"):
        given["core"] = path
    if len(given) == len(ENDINGS):
        return Files(**given)
    try:
        return _by_name(path, given)
    except DataError:
        indices = list(filter(_is_index, path.glob("*"))) if path.is_dir() else []
        if len(indices) != 1:
            raise
        return _listed(indices[0])._replace(**given)


def _listed(index: Path) -> Files:
    """Their endings tell the files apart, or else their order: core, time, stoch."""
    lines = [line.strip() for line in read_text(index).splitlines()]
    names = [line for line in lines if line[:1] not in "*#"]
    names = names if len(names) == len(ENDINGS) else " ".join(names).split()
    if len(names) != len(ENDINGS):
        raise DataError(f"{index} must list three files, one a line: core, time and stoch.")
    paths = [_beside(index, name.strip("'\"").replace("\\", "/")) for name in names]
    roles = {role: each for each in paths if (role := _role(each))}
    others = (each for each in paths if each not in roles.values())
    return Files(*(roles.get(role) or next(others) for role in ENDINGS))


def _beside(index: Path, name: str) -> Path:
    """An index often outlives the folder, the case and the packing of the files that it lists."""
    if os.path.isfile(path := index.parent / name):
        return path
    for each in sorted(index.parent.iterdir()):
        if _parts(each) == _parts(path):
            return each
    raise DataError(f"{index} lists {name[:200]}, and there is no such file.")


def _by_name(path: Path, given: dict[str, Path]) -> Files:
    try:
        folder = path if path.is_dir() else path.parent
        present = sorted(each for each in folder.iterdir() if _role(each) and each.is_file())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if path == folder:
        anchor = given.get("stoch") or _only_problem(folder, present)
        stem = _parts(anchor)[0]
    elif path.is_file() and (_role(path) or given):
        anchor, stem = path, _parts(path)[0]
    elif named := [each for each in present if _parts(each)[0] == path.name.lower()]:
        anchor, stem = named[0], path.name.lower()
    elif path.exists():
        known = ", ".join(ending for endings in ENDINGS.values() for ending in endings)
        raise DataError(
            f"{path} is not named as an SMPS file. The endings are {known} and {INDEX}. A core "
            f"of any name can be read if its time and stoch files are named too."
        )
    else:
        raise DataError(f"Cannot read {path}: there is no such file or folder.")
    if path in present:
        given = {str(_role(path)): path} | given
    return Files(*(given.get(role) or _partner(role, stem, anchor, present) for role in ENDINGS))


def _only_problem(folder: Path, present: list[Path]) -> Path:
    stochs = {_parts(each)[0]: each for each in present if _role(each) == "stoch"}
    if not stochs:
        raise DataError(f"{folder} holds no stoch file ({', '.join(ENDINGS['stoch'])}).")
    if len(stochs) > 1:
        names = listing(each.name for each in stochs.values())
        raise DataError(f"{folder} holds several problems: {names}. Name one of these files.")
    return next(iter(stochs.values()))


def _partner(role: str, stem: str, anchor: Path, present: list[Path]) -> Path:
    """The file with this stem, or else one that several problems share."""
    files = [each for each in present if _role(each) == role]
    stems = {_parts(each)[0] for each in files}
    if stem not in stems:
        # A file that has a namesake in the anchor's role belongs to another problem.
        taken = {_parts(each)[0] for each in present if _role(each) == _role(anchor)}
        shared = {other for other in stems if stem.startswith(other) and role != "stoch"}
        stems = shared or stems - taken
        if len(stems) != 1:
            endings = ", ".join(ENDINGS[role])
            others = f" There are {listing(each.name for each in files)}." if files else ""
            raise DataError(f"{anchor} has no {role} file ({endings}) of its name.{others}")
        stem = stems.pop()
    files = [each for each in files if _parts(each)[0] == stem]
    return min(files, key=lambda each: ENDINGS[role].index(_parts(each)[1]))


def _parts(path: Path) -> tuple[str, str]:
    stem, dot, ending = path.name.lower().removesuffix(".gz").rpartition(".")
    return stem, dot + ending


def _is_index(path: Path) -> bool:
    return _parts(path)[1] == INDEX and not (path.name.startswith("._") or path.is_dir())


def _role(path: Path) -> str | None:
    # macOS leaves a hidden "._name" beside each file of an archive.
    if path.name.startswith("._"):
        return None
    return next((role for role, endings in ENDINGS.items() if _parts(path)[1] in endings), None)
