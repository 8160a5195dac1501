"""Digests that change whenever something that a result depends on does."""

import hashlib
import json
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import MissingInputError
from bids_app.version import __version__

_READ_WHOLE = 2**22  # bytes


def fingerprint(*parts: Any) -> str:
    """A digest of settings, arrays and tables, and of the state of every file named."""
    text = json.dumps([__version__, parts], default=_plain, sort_keys=True)
    return _digest(text.encode())


def file_state(path: Path) -> str:
    """A small file's content, or a large one's size and times of change."""
    try:
        status = path.stat()
        if status.st_size <= _READ_WHOLE:
            return _digest(path.read_bytes())
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}.") from error
    # A copy can keep the modification time of the file that it replaces, but not the change time.
    return _digest(f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}".encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return file_state(value)
    if isinstance(value, pd.DataFrame):
        return [list(map(str, value.columns)), value.to_numpy(float)]
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, _digest(value.tobytes())]
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    return value.item()
