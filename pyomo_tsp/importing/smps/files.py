"""Find the three files of an SMPS problem."""

from pathlib import Path
from typing import NamedTuple

from pyomo_tsp.errors import DataError, listing
from pyomo_tsp.runtime.atomic_write import PathLike

# In order of precedence: an .mps beside a .cor is often the deterministic equivalent.
ENDINGS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}


class Files(NamedTuple):
    core: Path
    time: Path
    stoch: Path


def is_smps(path: PathLike) -> bool:
    """Whether a path is meant as an SMPS problem."""
    return Path(path).is_dir() or _role(Path(path)) is not None


def find_files(path: PathLike) -> Files:
    """The problem in a folder, or the one that a file or the files' common stem belongs to."""
    path = Path(path)
    try:
        folder = path if path.is_dir() else path.parent
        present = sorted(each for each in folder.iterdir() if _role(each) and each.is_file())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if path == folder:
        anchor = _only_problem(folder, present)
        stem = _parts(anchor)[0]
    elif path.is_file() and _role(path):
        anchor, stem = path, _parts(path)[0]
    elif named := [each for each in present if _parts(each)[0] == path.name.lower()]:
        anchor, stem = named[0], path.name.lower()
    elif path.exists():
        known = ", ".join(ending for endings in ENDINGS.values() for ending in endings)
        raise DataError(f"{path} is not named as an SMPS file. The endings are {known}.")
    else:
        raise DataError(f"Cannot read {path}: there is no such file or folder.")
    found = (path if _role(path) == role and path in present else None for role in ENDINGS)
    return Files(
        *(given or _partner(role, stem, anchor, present) for role, given in zip(ENDINGS, found))
    )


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


def _role(path: Path) -> str | None:
    # macOS leaves a hidden "._name" beside each file of an archive.
    if path.name.startswith("._"):
        return None
    return next((role for role, endings in ENDINGS.items() if _parts(path)[1] in endings), None)
