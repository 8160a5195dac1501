"""A run's regressors as plain arrays, for the steps that fit it, and what was checked first."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from bids_app.derivatives.record import Checks
from bids_app.errors import DataError
from bids_app.formats import bundles
from bids_app.formats.arrays import RUN_AGAIN, read_arrays, write_arrays


def save_design(
    path: Path, fields: pd.DataFrame, nuisance: pd.DataFrame, keep: np.ndarray, tr: float
) -> None:
    values = {"keep": keep, "tr": tr}
    for name, table in (("design", fields), ("nuisance", nuisance)):
        values |= {name: table.to_numpy(float), f"{name}_columns": list(table.columns)}
    write_arrays(path, bundles.pack(values))


def load_design(path: Path) -> dict[str, Any]:
    """``design``, ``nuisance``, ``keep`` and ``tr``, as ``reduce_run`` takes them."""
    values = bundles.unpack(read_arrays(path))
    for name in ("design", "nuisance"):
        values[name] = pd.DataFrame(values[name], columns=values.pop(f"{name}_columns"))
    return values


def read_checks(path: Path) -> Checks:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Checks)
    except (OSError, msgspec.DecodeError) as error:
        raise DataError(f"Cannot read {path}: {error}. {RUN_AGAIN}") from error
