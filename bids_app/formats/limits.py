"""The largest inputs that are accepted. All lie well above real studies.

They are checked from headers and file sizes, so that a damaged or mistaken file is refused before
it fills the memory.
"""

from pathlib import Path

from bids_app.errors import DataError

MAX_VERTICES = 1_000_000  # a hemisphere; fsaverage has 163,842
MAX_VOXELS = 50_000_000  # a volume; MNI space at 1 mm has 8.5 million
MAX_VOLUMES = 50_000  # a run; an HCP task run has at most 405
MAX_SERIES_VALUES = 2_000_000_000  # volumes x vertices of a hemisphere: 8 GB in single precision
MAX_FIELDS = 100  # regressors with a spatial prior
MAX_TABLE_BYTES = 200_000_000
MAX_TABLE_ROWS = 1_000_000
MAX_TABLE_COLUMNS = 20_000


def _check(count: int, limit: int, unit: str, source: Path | str, remedy: str) -> None:
    if count > limit:
        raise DataError(f"{source} has {count:,} {unit}; the limit is {limit:,}. {remedy}")


def check_vertices(count: int, source: Path | str) -> None:
    _check(count, MAX_VERTICES, "vertices", source, "Resample it to a standard mesh.")


def check_voxels(count: int, source: Path | str) -> None:
    _check(count, MAX_VOXELS, "voxels in a volume", source, "Resample it to larger voxels.")


def check_volumes(count: int, source: Path | str) -> None:
    _check(count, MAX_VOLUMES, "volumes", source, "Split it into shorter runs.")


def check_series(volumes: int, vertices: int, source: Path | str) -> None:
    """Refuse a hemisphere's series that is too long, too dense, or too large as a whole."""
    check_volumes(volumes, source)
    check_vertices(vertices, source)
    remedy = "Split it into shorter runs, or resample it to a coarser mesh."
    _check(volumes * vertices, MAX_SERIES_VALUES, "values in a hemisphere", source, remedy)


def check_fields(count: int, source: Path | str) -> None:
    remedy = "Check that the conditions name kinds of trial, not single trials."
    _check(count, MAX_FIELDS, "regressors of interest", source, remedy)


def check_table_size(n_bytes: int, source: Path | str) -> None:
    _check(n_bytes, MAX_TABLE_BYTES, "bytes", source, "Check that it is the right file.")


def check_table_shape(rows: int, columns: int, source: Path | str) -> None:
    _check(rows, MAX_TABLE_ROWS, "rows", source, "Check that it is the right file.")
    _check(columns, MAX_TABLE_COLUMNS, "columns", source, "Check that it is the right file.")
