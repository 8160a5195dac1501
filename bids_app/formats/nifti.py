"""NIfTI volumes, and CIFTI-2, which is stored in NIfTI-2.

Headers are read without nibabel's checks, which refuse real CIFTI files over fields that CIFTI
does not use.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from nibabel.nifti1 import Nifti1Header, NiftiExtension
from nibabel.nifti2 import Nifti2Header

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.files import COPY_AGAIN, content_size
from bids_app.geometry.ribbon import Grid

_HEADERS = {348: Nifti1Header, 540: Nifti2Header}
_CIFTI_EXTENSION = 32
_CORTEX = {"CIFTI_STRUCTURE_CORTEX_LEFT": "L", "CIFTI_STRUCTURE_CORTEX_RIGHT": "R"}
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
    return _CIFTI_EXTENSION in header.extensions.get_codes()


def _offset(header: Nifti1Header) -> int:
    return max(header.get_data_offset(), header.single_vox_offset)


def _check_complete(path: Path, header: Nifti1Header, n_values: int) -> None:
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf":
        raise DataError(f"{path} holds {dtype} values. Give a series of real numbers.")
    expected = _offset(header) + n_values * dtype.itemsize
    found = content_size(path, expected)
    if found < expected:
        raise DataError(
            f"{path} is truncated: it has {found:,} bytes, and its header promises {expected:,}. "
            f"{COPY_AGAIN}"
        )


def _read_values(file: IO[bytes], header: Nifti1Header, count: int) -> np.ndarray:
    dtype = header.get_data_dtype()
    return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)


def _scaled(values: np.ndarray, header: Nifti1Header) -> np.ndarray:
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        values = values * np.float64(slope) + intercept
    return values.astype(np.float32, copy=False)


def _positive(value: float) -> float | None:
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
        _check_complete(path, header, math.prod(shape))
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
        tr = _positive(float(header["pixdim"][4]) * _SECONDS.get(time, 1))
        return cls(header, Grid(shape[:3], affine), shape[3], tr if len(shape) > 4 else None)

    def frames(self, file: IO[bytes], voxels: np.ndarray) -> Iterator[np.ndarray]:
        """The chosen voxels of each volume in turn, so that the whole is never in memory."""
        file.seek(_offset(self.header))
        for _ in range(self.volumes):
            yield _scaled(_read_values(file, self.header, self.grid.n_voxels)[voxels], self.header)
        file.read(1)  # Reaching the end makes gzip test its checksum.


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere of a CIFTI file: its first row, each row's vertex, and the mesh's size."""

    offset: int
    vertices: np.ndarray
    n_vertices: int


@dataclass(frozen=True, eq=False)
class Cifti:
    """A dense CIFTI-2 file, as its header describes it."""

    header: Nifti1Header
    cortex: dict[str, Cortex]
    dense_axis: int
    rows: int
    volumes: int
    tr: float | None

    @classmethod
    def from_header(cls, path: Path, header: Nifti1Header) -> "Cifti":
        root = _root(header)
        if not root.get("Version", "").startswith("2"):
            raise DataError(
                f"{path} is CIFTI-1. Convert it: wb_command -file-convert -cifti-version-convert."
            )
        axes = _axes(root)
        dense = [key for key, axis in axes.items() if axis.find("BrainModel") is not None]
        if set(axes) != {"0", "1"} or len(dense) != 1:
            raise DataError(f"{path} has no values by vertex and time. Give a .dtseries.nii file.")
        dense_axis = int(dense[0] == "1")
        rows, volumes = (int(header["dim"][5 + axis]) for axis in (dense_axis, 1 - dense_axis))
        cortex = {
            _CORTEX[model.attrib["BrainStructure"]]: _cortex(path, model, rows, volumes)
            for model in axes[dense[0]].iter("BrainModel")
            if model.get("BrainStructure") in _CORTEX and model.find("VertexIndices") is not None
        }
        if not cortex:
            raise DataError(f"{path} has no cortical surface. Give a file with cortical vertices.")
        time = axes[str(1 - dense_axis)]
        stated = int(time.get("NumberOfSeriesPoints", volumes))
        if stated != volumes or volumes < 1:
            raise DataError(
                f"{path} holds {volumes} volumes, but its CIFTI header lists {stated}. "
                "Write it again with a header that matches the data."
            )
        _check_complete(path, header, rows * volumes)
        step = float(time.get("SeriesStep", 0)) * 10.0 ** int(time.get("SeriesExponent", 0))
        tr = _positive(step) if time.get("SeriesUnit") == "SECOND" else None
        return cls(header, cortex, dense_axis, rows, volumes, tr)

    def series(self, file: IO[bytes], hemi: str) -> np.ndarray:
        """A hemisphere's values (time x vertex), NaN at the vertices that the file leaves out."""
        cortex = self.cortex[hemi]
        count, start = len(cortex.vertices), _offset(self.header)
        if self.dense_axis == 1:
            file.seek(start + cortex.offset * self.volumes * self.header.get_data_dtype().itemsize)
            block = _read_values(file, self.header, count * self.volumes).reshape(count, -1)
        else:
            file.seek(start)
            whole = _read_values(file, self.header, self.rows * self.volumes)
            block = whole.reshape(self.volumes, -1).T[cortex.offset : cortex.offset + count]
        values = np.full((cortex.n_vertices, self.volumes), np.nan, dtype=np.float32)
        values[cortex.vertices] = _scaled(block, self.header)
        return values.T

    def brain_models(self) -> bytes:
        """The XML that says what place each row stands for, as a file's second dimension."""
        axis = _axes(_root(self.header))[str(self.dense_axis)]
        axis.set("AppliesToMatrixDimension", "1")
        return ElementTree.tostring(axis)


def _root(header: Nifti1Header) -> ElementTree.Element:
    return ElementTree.fromstring(_extension(header).content.rstrip(b"\0"))


def _axes(root: ElementTree.Element) -> dict[str, ElementTree.Element]:
    return {
        axis.get("AppliesToMatrixDimension", ""): axis for axis in root.iter("MatrixIndicesMap")
    }


def _extension(header: Nifti1Header) -> NiftiExtension[Any]:
    return header.extensions[header.extensions.get_codes().index(_CIFTI_EXTENSION)]


def _cortex(path: Path, model: ElementTree.Element, rows: int, volumes: int) -> Cortex:
    offset, count, size = (
        int(model.attrib[name]) for name in ("IndexOffset", "IndexCount", "SurfaceNumberOfVertices")
    )
    limits.check_series(volumes, size, path)
    vertices = np.array(model.findtext("VertexIndices", "").split(), dtype=np.int64)
    in_range = (
        count > 0 and 0 <= offset <= rows - count and ((vertices >= 0) & (vertices < size)).all()
    )
    if not (in_range and len(vertices) == count and np.bincount(vertices).max() == 1):
        raise DataError(
            f"{path} lists vertices of {model.get('BrainStructure')} that do not fit its {rows:,} "
            f"rows and its mesh of {size:,} vertices. Write it again with a header that matches."
        )
    return Cortex(offset, vertices, size)
