"""NIfTI headers and volumes.

Headers are read without nibabel's checks, which refuse real CIFTI files over fields that CIFTI
does not use.
"""

import gzip
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.files import COPY_AGAIN, content_size
from bids_app.geometry.ribbon import Grid

_HEADERS = {348: Nifti1Header, 540: Nifti2Header}
CIFTI_EXTENSION = 32
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_MM = {"meter": 1e3, "micron": 1e-3}


def read_nifti_header(file: IO[bytes]) -> Nifti1Header | None:
    """The header, or None if the file is not NIfTI."""
    start = file.read(4)
    file.seek(0)
    for order, code in (("little", "<"), ("big", ">")):
        if kind := _HEADERS.get(int.from_bytes(start, order)):  # type: ignore[arg-type]
            return kind.from_fileobj(file, endianness=code, check=False)
    return None


def is_cifti(header: Nifti1Header) -> bool:
    return CIFTI_EXTENSION in header.extensions.get_codes()


def data_offset(header: Nifti1Header) -> int:
    return max(header.get_data_offset(), header.single_vox_offset)


def check_complete(path: Path, header: Nifti1Header, n_values: int) -> None:
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf":
        raise DataError(f"{path} holds {dtype} values. Give a series of real numbers.")
    expected = data_offset(header) + n_values * dtype.itemsize
    found = content_size(path, expected)
    if found < expected:
        raise DataError(
            f"{path} is truncated: it has {found:,} bytes, and its header promises {expected:,}. "
            f"{COPY_AGAIN}"
        )


def read_values(file: IO[bytes], header: Nifti1Header, count: int) -> np.ndarray:
    dtype = header.get_data_dtype()
    return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)


def scaled(values: np.ndarray, header: Nifti1Header) -> np.ndarray:
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        values = values * np.float64(slope) + intercept
    return values.astype(np.float32, copy=False)


def positive_number(value: float) -> float | None:
    """A header's number without the noise of single precision, or None if it is not set."""
    return float(f"{value:.7g}") if 0 < value < math.inf else None


@dataclass(frozen=True, eq=False)
class Volume:
    """A series of volumes, as its header describes it."""

    header: Nifti1Header
    grid: Grid
    volumes: int
    tr: float | None

    @classmethod
    def from_header(cls, path: Path, header: Nifti1Header) -> "Volume":
        shape = (*header.get_data_shape(), 1)
        if len(shape) < 4 or min(shape) < 1 or math.prod(shape[4:]) != 1:
            raise DataError(f"{path} has the shape {shape[:-1]}. Give a series of 3D volumes.")
        limits.check_voxels(math.prod(shape[:3]), path)
        limits.check_volumes(shape[3], path)
        check_complete(path, header, math.prod(shape))
        if header["pixdim"][0] == 0:
            header["pixdim"][0] = 1  # as the NIfTI standard says to read it
        affine = header.get_best_affine()
        placed = header["sform_code"] or header["qform_code"]
        if not (placed and np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0):
            raise DataError(
                f"{path} does not say where its voxels lie: its sform and qform are unset or have "
                "a voxel size of zero. Restore the header that preprocessing gave it."
            )
        length, time = header.get_xyzt_units()
        affine[:3] *= _MM.get(length, 1)
        tr = positive_number(float(header["pixdim"][4]) * _SECONDS.get(time, 1))
        return cls(header, Grid(shape[:3], affine), shape[3], tr if len(shape) > 4 else None)

    def frames(self, file: IO[bytes]) -> Iterator[np.ndarray]:
        """Each volume in turn, by voxel number, so that the whole is never in memory."""
        file.seek(data_offset(self.header))
        for _ in range(self.volumes):
            yield scaled(read_values(file, self.header, self.grid.n_voxels), self.header)
        file.read(1)  # Reaching the end makes gzip test its checksum.


def nifti_bytes(values: np.ndarray, grid: Grid, space: str) -> bytes:
    """A nii.gz file of ``values``, N x the grid's voxels. One map makes a 3D image."""
    header = Nifti1Header()
    header.set_data_shape(grid.shape if len(values) == 1 else (*grid.shape, len(values)))
    header.set_data_dtype(np.float32)
    header.set_xyzt_units("mm")
    code = "mni" if space.startswith("MNI152") else "aligned"
    header.set_sform(grid.affine, code)
    header.set_qform(grid.affine, code)
    header["descrip"] = space.encode()
    file = io.BytesIO()
    header.write_to(file)
    return gzip.compress(file.getvalue() + values.astype(np.float32).tobytes(), 1, mtime=0)
