"""Named arrays in an .npz file, which is never unpickled."""

import io
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from bids_app.errors import DataError, MissingInputError
from bids_app.formats.atomic import write_bytes

RUN_AGAIN = "Run the job that wrote it again."
_DAMAGED = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)


def save_npz(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """As ``numpy.savez``, with whole numbers compressed. Floats would shrink by only a tenth."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            array, member = np.asarray(values), zipfile.ZipInfo(f"{name}.npy")
            if array.dtype.kind in "bi":
                content = io.BytesIO()
                np.lib.format.write_array(content, array)
                archive.writestr(member, content.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
            else:
                with archive.open(member, "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, array, allow_pickle=False)


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    save_npz(buffer, arrays)
    return buffer.getvalue()


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    write_bytes(path, npz_bytes(arrays))


def read_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays named, or all."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return {name: stored[name] for name in (stored if names is None else names)}
    except FileNotFoundError as error:
        raise MissingInputError(f"{path} is missing. {RUN_AGAIN}") from error
    except _DAMAGED as error:
        raise DataError(f"{path} is truncated or damaged. {RUN_AGAIN}") from error


def is_intact(path: Path) -> bool:
    """Whether the file exists and matches its own checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except _DAMAGED:
        return False
