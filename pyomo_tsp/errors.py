"""The errors that a user can cause, and the wording that they share."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class TspError(Exception):
    """Base class of every error that pyomo_tsp raises on purpose."""


class ModelError(TspError):
    """The model cannot be used as written. The message names each kind of fault, and where."""


class DomainError(ModelError):
    """An expression has no finite value or derivative at some plan and scenario."""


class LimitError(ModelError):
    """The work asked for is past a documented size limit."""


class DataError(TspError):
    """Data are broken or ambiguous. The message names the file, row and column."""


class OptionError(TspError, ValueError):
    """An option is unknown or has an invalid value."""


class MissingExtraError(TspError, ImportError):
    """A feature needs the extra `excel`, `parquet` or `dask`. The message gives the command."""


class Faults:
    """Collects the faults of a model, so that one error can name them all."""

    MOST_SHOWN = 10

    def __init__(self) -> None:
        self._found: dict[str, ModelError] = {}

    def add(self, error: ModelError) -> None:
        self._found.setdefault(str(error), error)

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.add(error)

    def raise_any(self) -> None:
        errors = list(self._found.values())
        if len(errors) == 1:
            raise errors[0]
        if errors:
            # The members of an indexed component often share one fault, and must not hide the rest.
            kinds = {re.sub(r"\[.*?\]", "", text): text for text in reversed(self._found)}
            shown = [text for text in self._found if text in kinds.values()][: self.MOST_SHOWN]
            lines = [f"The model has {len(errors):,} faults.", *(f"- {text}" for text in shown)]
            lines += (
                [f"... and {len(errors) - len(shown):,} more."] if len(shown) < len(errors) else []
            )
            alike = len(set(map(type, errors))) == 1
            raise (type(errors[0]) if alike else ModelError)("\n".join(lines))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_folded = {other.casefold(): other for other in known}
    near = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def listing(names: Iterable[object], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    items = list(names)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
