"""Write a file so that a reader finds the old text or the new, and never a part."""

import os
import uuid
from pathlib import Path

from pyomo_tsp.errors import DataError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, text: str | bytes) -> None:
    content = text.encode() if isinstance(text, str) else text
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device must be written to, not replaced.
            Path(path).write_bytes(content)
            return
        with open(draft, "wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()
