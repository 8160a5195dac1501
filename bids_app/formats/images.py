"""Reading series, maps and meshes, whatever their format."""

from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.freesurfer import read_geometry
from nibabel.gifti import GiftiImage

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.cifti import Cifti
from bids_app.formats.files import open_image
from bids_app.formats.gifti import Gifti, gifti_mesh, gifti_values
from bids_app.formats.nifti import Volume, is_cifti, read_nifti_header
from bids_app.geometry.lattice import Lattice, to_voxels, voxels_in_grid
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid
from bids_app.geometry.structure import SUBCORTEX
from bids_app.geometry.weights import OUTSIDE_SCAN, has_signal, typical_level

SIDES = {"L": "left", "R": "right"}
_FREESURFER_MESH = b"\xff\xff\xfe"


@dataclass(frozen=True)
class Header:
    """What a series says of itself."""

    kind: str  # cifti, gifti or volume
    volumes: int
    tr: float | None  # seconds, if the header has units
    vertices: dict[str, int]  # each structure's locations; under "" if no side is named
    grid: Grid | None = None

    @property
    def hemispheres(self) -> tuple[str, ...]:
        return tuple(hemi for hemi in SIDES if hemi in self.vertices or self.kind == "volume")

    @property
    def structures(self) -> tuple[str, ...]:
        return (*self.hemispheres, SUBCORTEX) if SUBCORTEX in self.vertices else self.hemispheres


def _describe(path: Path, file: IO[bytes]) -> Cifti | Gifti | Volume:
    header = read_nifti_header(file)
    if header is None:
        return Gifti.from_tags(path, file)
    return Cifti.from_header(path, header) if is_cifti(header) else Volume.from_header(path, header)


def _header(path: Path, image: Cifti | Gifti | Volume) -> Header:
    if isinstance(image, Volume):
        return Header("volume", image.volumes, image.tr, {}, image.grid)
    if isinstance(image, Cifti):
        sizes = {name: own.size for name, own in image.structures.items()}
        return Header("cifti", image.volumes, image.tr, sizes)
    if image.is_mesh:
        raise DataError(f"{path} is a mesh. Give a file of values, such as a .func.gii.")
    return Header("gifti", image.volumes, image.tr, {image.hemi: image.n_vertices})


def read_header(path: Path) -> Header:
    """Describe a series without reading its data. Refuses one that is cut short or too large."""
    with open_image(path) as file:
        return _header(path, _describe(path, file))


def vertex_count(path: Path, header: Header, hemi: str) -> int:
    """The size of the mesh that a hemisphere of a surface file is on, or its number of voxels."""
    if header.kind == "volume":
        raise DataError(f"{path} is a volume. Give a CIFTI or GIFTI file.")
    for side in (hemi,) if hemi == SUBCORTEX else (hemi, ""):
        if side in header.vertices:
            return header.vertices[side]
    if hemi == SUBCORTEX or not header.hemispheres:
        raise DataError(f"{path} lacks the {_in_words(hemi)}. Give a file that has it.")
    raise DataError(
        f"{path} holds the {SIDES[header.hemispheres[0]]} hemisphere, but the {SIDES[hemi]} is "
        "needed. Check that the file's name matches its content."
    )


def _in_words(structure: str) -> str:
    return f"{SIDES[structure]} hemisphere" if structure in SIDES else structure


def read_series(path: Path, hemi: str) -> np.ndarray:
    """A structure of a CIFTI or GIFTI file: time x location, float32, NaN where it has no data."""
    with open_image(path) as file:
        image = _describe(path, file)
        vertex_count(path, _header(path, image), hemi)
        return (
            gifti_values(file, image)
            if isinstance(image, Gifti)
            else _cifti(path, image).series(file, hemi)
        )


def _cifti(path: Path, image: Cifti | Gifti | Volume) -> Cifti:
    if not isinstance(image, Cifti):
        raise DataError(f"{path} is not a CIFTI file. Check that its name matches its content.")
    return image


def describe_cifti(path: Path) -> Cifti:
    with open_image(path) as file:
        return _cifti(path, _describe(path, file))


def read_on_voxels(path: Path, lattice: Lattice) -> np.ndarray:
    """A CIFTI or NIfTI file's values (time x voxel) on a lattice; NaN where it has none."""
    if grid := read_header(path).grid:
        return read_voxels(path, voxels_in_grid(lattice, grid))
    return to_voxels(read_series(path, SUBCORTEX), describe_cifti(path).lattice, lattice)


def read_cortex(path: Path, hemi: str) -> np.ndarray:
    """Which of a hemisphere's vertices a CIFTI file has rows for."""
    image = describe_cifti(path)
    mask = np.zeros(vertex_count(path, _header(path, image), hemi), dtype=bool)
    mask[image.structures[hemi].locations] = True
    return mask


def has_subcortical_signal(path: Path) -> bool:
    """Whether any voxel of a CIFTI series varies, at a size that compares with the cortex's.

    Some programs fill them all with zeros, and some scans end above them.
    """
    with open_image(path) as file:
        image = _cifti(path, _describe(path, file))
        samples = {
            name: own.rows[:: 1 + len(own.rows) // 50] for name, own in image.structures.items()
        }
        level = 0.0
        for hemi in samples.keys() - {SUBCORTEX}:
            sizes = np.median(np.abs(np.nan_to_num(image.read_rows(file, samples[hemi]))), axis=1)
            level = max(level, typical_level(sizes))
        for rows in (samples[SUBCORTEX], image.structures[SUBCORTEX].rows):
            series = image.read_rows(file, rows)
            sizes = np.median(np.abs(np.nan_to_num(series)), axis=1)
            if (has_signal(series.T) & (sizes >= OUTSIDE_SCAN * level)).any():
                return True
    return False


def read_labels(path: Path, structure: str) -> tuple[np.ndarray, dict[int, str]] | None:
    """The key at each location in the first map of a label file, and each key's name."""
    with open_image(path) as file:
        image = _describe(path, file)
        if isinstance(image, Gifti):
            file.seek(0)
            names = GiftiImage.from_bytes(file.read()).labeltable.get_labels_as_dict()
        else:
            names = image.label_names() if isinstance(image, Cifti) else None
    if not names:
        return None
    return np.nan_to_num(read_series(path, structure)[0]).astype(int), names


def read_grid(path: Path) -> Grid:
    if grid := read_header(path).grid:
        return grid
    raise DataError(f"{path} is not a volume. Check that its name matches its content.")


def read_frames(path: Path) -> Generator[np.ndarray, None, None]:
    """Each volume of a NIfTI series in turn, as float32 by voxel number, x counting fastest."""
    with open_image(path) as file:
        image = _describe(path, file)
        if not isinstance(image, Volume):
            raise DataError(f"{path} is not a volume. Check that its name matches its content.")
        yield from image.frames(file)


def read_voxels(path: Path, voxels: np.ndarray) -> np.ndarray:
    """The series (time x voxel, float32) of the voxels with these numbers; NaN for -1."""
    volumes = read_header(path).volumes
    limits.check_series(volumes, min(len(voxels), limits.MAX_VERTICES), path)
    series = np.empty((volumes, len(voxels)), dtype=np.float32)
    for time, frame in enumerate(read_frames(path)):
        series[time] = frame[voxels]
    series[:, voxels < 0] = np.nan
    return series


def read_volume(path: Path) -> tuple[np.ndarray, Grid]:
    """A NIfTI file's one volume, as a value for each voxel number of its grid."""
    header = read_header(path)
    if header.grid is None or header.volumes != 1:
        raise DataError(f"{path} is not a single volume. Give a 3D NIfTI image.")
    (values,) = read_frames(path)
    return values, header.grid


def read_sided_mesh(path: Path) -> tuple[Mesh, str]:
    """A GIFTI or FreeSurfer mesh, and the side that the file names: L, R or nothing."""
    with open_image(path) as file:
        if file.read(3) == _FREESURFER_MESH:
            file.readline(), file.readline()
            for count in np.frombuffer(file.read(8), ">i4", 2) // (1, 2):
                limits.check_vertices(int(count), path)
            arrays, side = read_geometry(path), ""
        else:
            file.seek(0)
            image = _describe(path, file)
            if not (isinstance(image, Gifti) and image.is_mesh):
                raise DataError(f"{path} has no vertices and triangles. Give a .surf.gii file.")
            arrays, side = gifti_mesh(file), image.hemi
    try:
        return Mesh(*arrays), side
    except DataError as error:
        raise DataError(f"{path} is not a usable mesh. {error} Make the surface again.") from error


def read_mesh(path: Path) -> Mesh:
    return read_sided_mesh(path)[0]
