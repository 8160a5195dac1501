"""The AR coefficients that --ar-map gives."""

import glob
import re
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import read_header, read_on_voxels, read_series
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.structures.check import GeometryCheck
from bids_app.inputs.structures.companions import files_by_structure, size_of
from bids_app.inputs.structures.geometry import Geometry
from bids_app.settings import MAX_AR_ORDER


def find_ar_maps(path: Path, geometry: GeometryCheck) -> dict[str, Path]:
    """Each structure's file. A subcortex that the map lacks has its coefficients estimated."""
    if re.search(r"_stat-(?!ar_)", path.name):
        raise DataError(f"{path} is not a map of AR coefficients. Give the group's stat-ar map.")
    files = files_by_structure(path, list(geometry.vertices), "AR map")
    voxels = files.pop(SUBCORTEX, None)
    for name, file in files.items():
        size = size_of(file, name)
        if geometry.common or size != geometry.vertices[name]:
            raise DataError(
                f"The AR map {file} has {size:,} vertices, and is not on the mesh of the maps in "
                f"{geometry.space}, which has {geometry.vertices[name]:,}. Give the stat-ar map "
                "that the group level wrote for this space."
            )
    if geometry.lattice is None:
        return files
    for file in [voxels] if voxels else _volumes_beside(path, geometry.volume_space):
        if np.isfinite(read_on_voxels(file, geometry.lattice)).any():
            return files | {SUBCORTEX: file}
    if voxels and geometry.volume_space is None:
        raise DataError(
            f"The AR map {path} has other voxels than the series. Give the stat-ar map that the "
            "group level wrote for this space, or --structures cortex."
        )
    return files


def _volumes_beside(path: Path, space: str | None) -> list[Path]:
    """Where the group level writes the subcortex's coefficients, if the cortex's are GIFTI."""
    prefix = glob.escape(path.name.partition("_hemi-")[0])
    return sorted(path.parent.glob(f"{prefix}_space-{space}_*stat-ar_statmap.nii.gz"))


def ar_map_order(files: dict[str, Path], asked: int | None) -> int | None:
    """The order of the maps, which must be the one asked for; or that one, if there are none."""
    for path in files.values():
        order = read_header(path).volumes
        if order > MAX_AR_ORDER or asked not in (None, order):
            expected = f"at most {MAX_AR_ORDER}" if asked is None else asked
            raise DataError(
                f"The AR map {path} has order {order}, where {expected} was expected. Give the "
                "group's stat-ar map, and leave --ar-order out."
            )
        asked = order
    return asked


def read_ar_map(path: Path, geometry: Geometry) -> np.ndarray:
    """V x p, on the locations that are fitted; NaN where the map has none."""
    if isinstance(geometry.mesh, Lattice):
        return read_on_voxels(path, geometry.mesh).T
    return geometry.to_fit(read_series(path, geometry.hemi)).T
