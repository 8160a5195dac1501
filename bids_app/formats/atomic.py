"""Writing a file so that readers see all of it or none."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_app.errors import OutputError, StorageError, SurfbayesError

_PART_WAY = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def write_error(path: Path, error: OSError) -> SurfbayesError:
    """The user's form of an error that the system gave while ``path`` was written."""
    message = f"Cannot write {path}: {error.strerror or error}."
    if error.errno in _PART_WAY:
        return StorageError(f"{message} Free some space or choose another folder, and run again.")
    return OutputError(f"{message} Choose a folder that you can write to.")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a hidden name beside ``path`` to write to, and move it into place on success."""
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:12]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))
