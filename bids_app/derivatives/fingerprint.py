"""Digests that change whenever something that a result depends on does."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from msgspec import Struct, to_builtins

from bids_app.errors import MissingInputError, TemporaryError
from bids_app.formats.labels import label_table_path
from bids_app.version import __version__

_READ_WHOLE = 2**22  # bytes
_DIGITS = 20


def fingerprint(*parts: Any) -> str:
    """A digest of every field of settings, arrays and tables, and of this version.

    A path counts by its name alone, so give its ``file_state`` too.
    """
    return _digest(json.dumps([__version__, _plain(parts)]).encode())


def file_state(path: Path, known: Mapping[str, str] | None = None) -> str:
    """A small file's content, or a large one's size and times of change.

    ``known`` is an earlier job's ``large_contents``: a mere copy keeps the state of its original.
    """
    try:
        if path.stat().st_size <= _READ_WHOLE:
            return _content(path)
        if known and _stamp(path) not in known.values():
            return known.get(_content(path), _stamp(path))
        return _stamp(path)
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}.") from error


def atlas_states(paths: Iterable[Path]) -> dict[Path, str]:
    """The state of each file of labels, and of any table of their names beside it."""
    files = (own for path in paths for own in (path, label_table_path(path)))
    return {path: file_state(path) for path in files if path.exists()}


def check_unchanged(states: Mapping[str, str], known: Mapping[str, str]) -> None:
    """Refuse to go on unless each file is still in the state that ``file_state`` gave."""
    for name, state in states.items():
        if not Path(name).exists() or file_state(Path(name), known) != state:
            raise TemporaryError(
                f"{name} has changed since the job was planned, so nothing is published. "
                "Run it again."
            )


def check_fingerprint(path: Path, found: str, expected: str) -> None:
    """Refuse a stored result that is not the one which this job planned to build on."""
    if found != expected:
        raise TemporaryError(
            f"Another job, with other settings, has just replaced {path}. Give each its own "
            "OUTPUT_DIR, and run again."
        )


def large_contents(states: Mapping[str, str]) -> dict[str, str]:
    """The state of each large file that is still in it, by the digest of its content."""
    contents = {}
    for path, state in zip(map(Path, states), states.values(), strict=True):
        with suppress(OSError):
            if _stamp(path) == state:
                contents[_content(path)] = state
    return contents


def _stamp(path: Path) -> str:
    status = path.stat()
    # A copy can keep the modification time of the file that it replaces, but not the change time.
    return _digest(
        ascii((path.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
    )


def _content(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGITS]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


def _plain(value: Any) -> Any:
    """What JSON can hold, with nothing left out. JSON refuses a type that is not known here."""
    if is_dataclass(value):
        return [[field.name, _plain(getattr(value, field.name))] for field in fields(value)]
    if isinstance(value, Struct):
        return to_builtins(value)
    if isinstance(value, pd.DataFrame):
        return _plain([list(value.index), [(name, own.to_numpy()) for name, own in value.items()]])
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value.shape, value.dtype.str, _digest(value.tobytes())]
    if isinstance(value, Mapping):
        return _plain(list(value.items()))
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    if isinstance(value, Path):
        return value.name
    return value.item() if isinstance(value, np.generic) else value
