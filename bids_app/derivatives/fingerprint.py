"""Digests that change whenever something that a result depends on does."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import MissingInputError
from bids_app.version import __version__

_READ_WHOLE = 2**22  # bytes
_DIGITS = 20


def fingerprint(*parts: Any) -> str:
    """A digest of settings, arrays, tables and the states of files."""
    text = json.dumps([__version__, parts], default=_plain, sort_keys=True)
    return _digest(text.encode())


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
    if isinstance(value, pd.DataFrame):
        return [list(map(str, value.columns)), value.to_numpy(float)]
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, _digest(value.tobytes())]
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.item()
