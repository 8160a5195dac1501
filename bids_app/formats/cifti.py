"""Dense CIFTI-2 files: the cortex's vertices and the subcortex's voxels.

nibabel builds an object for each grayordinate. It takes 0.29 s for a 91k header and 0.51 s for a
hemisphere's series, which here take 0.01 and 0.05 s.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import numpy as np
from nibabel.nifti1 import Nifti1Header

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.nifti import (
    CIFTI_EXTENSION,
    check_complete,
    data_offset,
    positive_number,
    read_values,
    scaled,
)
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import CIFTI_NAMES, SUBCORTEX

_PREFIX = "CIFTI_STRUCTURE_"
_HEMISPHERES = {_PREFIX + name: hemi for hemi, name in CIFTI_NAMES.items()}
_REWRITE = "Write it again with a header that matches the data."


@dataclass(frozen=True, eq=False)
class Rows:
    """A structure's ``rows`` in a file, and which of its ``size`` locations each stands for."""

    rows: np.ndarray
    locations: np.ndarray
    size: int


@dataclass(frozen=True, eq=False)
class Cifti:
    """A dense CIFTI-2 file, as its header describes it."""

    path: Path
    header: Nifti1Header
    dense: ElementTree.Element  # the axis of places
    other: ElementTree.Element  # that of volumes or maps
    structures: dict[str, Rows]
    rows: int
    volumes: int
    tr: float | None

    @classmethod
    def from_header(cls, path: Path, header: Nifti1Header) -> "Cifti":
        extension = header.extensions[header.extensions.get_codes().index(CIFTI_EXTENSION)]
        root = _parsed(extension.content.rstrip(b"\0"))
        if not root.get("Version", "").startswith("2"):
            raise DataError(
                f"{path} is CIFTI-1. Convert it: wb_command -file-convert -cifti-version-convert."
            )
        axes = {
            axis.get("AppliesToMatrixDimension"): axis for axis in root.iter("MatrixIndicesMap")
        }
        dense = [key for key, axis in axes.items() if axis.find("BrainModel") is not None]
        if set(axes) != {"0", "1"} or len(dense) != 1:
            raise DataError(f"{path} has no values by vertex and time. Give a .dtseries.nii file.")
        number = int(dense[0] == "1")
        rows, volumes = (int(header["dim"][5 + axis]) for axis in (number, 1 - number))
        structures = _structures(path, axes[dense[0]], rows, volumes)
        time = axes[str(1 - number)]
        stated = int(time.get("NumberOfSeriesPoints", volumes))
        if stated != volumes or volumes < 1:
            raise DataError(
                f"{path} holds {volumes} volumes, but its CIFTI header lists {stated}. {_REWRITE}"
            )
        check_complete(path, header, rows * volumes)
        step = float(time.get("SeriesStep", 0)) * 10.0 ** int(time.get("SeriesExponent", 0))
        tr = positive_number(step) if time.get("SeriesUnit") == "SECOND" else None
        return cls(path, header, axes[dense[0]], time, structures, rows, volumes, tr)

    def series(self, file: IO[bytes], structure: str) -> np.ndarray:
        """A structure's values (time x location), NaN at the vertices that the file leaves out."""
        own = self.structures[structure]
        values = np.full((own.size, self.volumes), np.nan, dtype=np.float32)
        values[own.locations] = self.read_rows(file, own.rows)
        return values.T

    def read_rows(self, file: IO[bytes], rows: np.ndarray) -> np.ndarray:
        """These rows, which are in order, as rows x time."""
        start = data_offset(self.header)
        if self.dense.get("AppliesToMatrixDimension") == "0":
            file.seek(start)
            whole = read_values(file, self.header, self.rows * self.volumes)
            return scaled(whole.reshape(self.volumes, -1).T[rows], self.header)
        blocks = []
        for block in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1):
            file.seek(start + int(block[0]) * self.volumes * self.header.get_data_dtype().itemsize)
            blocks.append(read_values(file, self.header, len(block) * self.volumes))
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return scaled(values.reshape(len(rows), -1), self.header)

    @cached_property
    def lattice(self) -> Lattice:
        """The subcortex's voxels, in the order of their rows."""
        models = _voxel_models(self.dense)
        lists = [_integers(model.findtext("VoxelIndicesIJK", "")) for model in models]
        voxels = np.concatenate([*lists, _integers("")]).reshape(-1, 3)
        counts = [int(model.attrib["IndexCount"]) for model in models]
        matrix = self.dense.find("Volume/TransformationMatrixVoxelIndicesIJKtoXYZ")
        if matrix is None or [3 * count for count in counts] != list(map(len, lists)):
            raise DataError(f"{self.path} does not say where its voxels lie. {_REWRITE}")
        affine = np.array((matrix.text or "").split(), float).reshape(4, 4)
        affine[:3] *= 10.0 ** (int(matrix.get("MeterExponent", -3)) + 3)
        box = np.ptp(voxels, axis=0) + 1
        limits.check_voxels(int(np.prod(box.astype(float))), self.path)
        # One number for each voxel sorts much faster than rows of three.
        places = np.ravel_multi_index(tuple((voxels - voxels.min(axis=0)).T), box)
        if len(np.unique(places)) < len(voxels) or not abs(np.linalg.det(affine)) > 0:
            raise DataError(f"{self.path} has voxels that coincide or have no size. {_REWRITE}")
        names = np.array([model.attrib["BrainStructure"].removeprefix(_PREFIX) for model in models])
        return Lattice(voxels, affine, np.repeat(np.arange(len(models)), counts), names)

    @property
    def volume_shape(self) -> list[int]:
        """Of the grid that the voxels lie in."""
        volume = self.dense.find("Volume")
        stated = "" if volume is None else volume.get("VolumeDimensions", "")
        sizes = _integers(stated.replace(",", " "))
        needed = self.lattice.voxels.max(axis=0) + 1
        return (np.maximum(sizes, needed) if len(sizes) == 3 else needed).tolist()

    def label_names(self) -> dict[int, str] | None:
        """The names of the first map's keys, if this is a file of labels."""
        table = self.other.find("NamedMap/LabelTable")
        return None if table is None else {int(one.attrib["Key"]): one.text or "" for one in table}

    def brain_models(self) -> bytes:
        """The XML that says what place each row stands for, as a file's second dimension."""
        axis = ElementTree.Element(self.dense.tag, self.dense.attrib, AppliesToMatrixDimension="1")
        axis.extend(self.dense)
        return ElementTree.tostring(axis)


@lru_cache(maxsize=32)
def _parsed(xml: bytes) -> ElementTree.Element:
    """The same map of every participant has the same header. Nothing may change the result."""
    return ElementTree.fromstring(xml)


@lru_cache(maxsize=32)
def _integers(text: str) -> np.ndarray:
    """All files of a study list the same places."""
    return np.array(text.split(), np.int64)


def _voxel_models(dense: ElementTree.Element) -> list[ElementTree.Element]:
    models = (one for one in dense.iter("BrainModel") if one.find("VoxelIndicesIJK") is not None)
    return sorted(models, key=lambda model: int(model.attrib["IndexOffset"]))


def _structures(path: Path, dense: ElementTree.Element, rows: int, volumes: int) -> dict[str, Rows]:
    structures = {}
    for model in dense.iter("BrainModel"):
        if model.get("BrainStructure") in _HEMISPHERES and model.find("VertexIndices") is not None:
            size = int(model.attrib["SurfaceNumberOfVertices"])
            limits.check_series(volumes, size, path)
            own = Rows(_rows_of(path, model, rows), _vertices(path, model, size), size)
            structures[_HEMISPHERES[model.attrib["BrainStructure"]]] = own
    if models := _voxel_models(dense):
        voxel_rows = np.concatenate([_rows_of(path, model, rows) for model in models])
        limits.check_series(volumes, len(voxel_rows), path)
        structures[SUBCORTEX] = Rows(voxel_rows, np.arange(len(voxel_rows)), len(voxel_rows))
    if not structures:
        raise DataError(f"{path} has no cortical surface and no voxels. Give a file with either.")
    return structures


def _rows_of(path: Path, model: ElementTree.Element, rows: int) -> np.ndarray:
    offset, count = int(model.attrib["IndexOffset"]), int(model.attrib["IndexCount"])
    if not (count > 0 and 0 <= offset <= rows - count):
        raise DataError(
            f"{path} lists places of {model.get('BrainStructure')} that do not fit its {rows:,} "
            f"rows. {_REWRITE}"
        )
    return np.arange(offset, offset + count)


def _vertices(path: Path, model: ElementTree.Element, size: int) -> np.ndarray:
    vertices = _integers(model.findtext("VertexIndices", "")).copy()
    in_range = ((vertices >= 0) & (vertices < size)).all()
    if not (
        in_range
        and np.count_nonzero(np.bincount(vertices))
        == len(vertices)
        == int(model.attrib["IndexCount"])
    ):
        raise DataError(
            f"{path} lists vertices of {model.get('BrainStructure')} that do not fit its rows and "
            f"its mesh of {size:,} vertices. {_REWRITE}"
        )
    return vertices
