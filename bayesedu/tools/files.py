"""Writes files so that a reader sees the old contents or the new, never a part."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesedu.errors import BayesEduError, DataError

type PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Check an argument that names a file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"'path' must be the name of a file, not {type(path).__name__}.")
    return Path(path)


def check_writable(path: PathLike) -> None:
    """Make the file's folder, and raise now if the file could not be written later."""
    target = as_path(path)
    if target.is_dir():
        raise BayesEduError(f"Cannot write {target}: it is a folder.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise BayesEduError(f"Cannot write {target}: {error.strerror}.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    check_writable(path)
    target = Path(path)
    partial = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise BayesEduError(f"Cannot write {target}: {error.strerror or error}.") from None
    finally:
        partial.unlink(missing_ok=True)
