"""The AR coefficients that --ar-map gives."""

import re
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import read_header, read_series, vertex_count
from bids_app.inputs.structures.check import GeometryCheck
from bids_app.inputs.structures.geometry import Geometry
from bids_app.settings import MAX_AR_ORDER


def find_ar_maps(path: Path, geometry: GeometryCheck) -> dict[str, Path]:
    """Each structure's file. The name of one GIFTI file gives the other's."""
    if re.search(r"_stat-(?!ar_)", path.name):
        raise DataError(f"{path} is not a map of AR coefficients. Give the group's stat-ar map.")
    files = {
        hemi: path.with_name(re.sub("hemi-[LR]", f"hemi-{hemi}", path.name))
        for hemi in geometry.vertices
    }
    for hemi, file in files.items():
        header = read_header(file)
        unnamed = not header.hemispheres and (len(files) == 1 or "hemi-" in file.name)
        if header.kind == "volume" or not (unnamed or hemi in header.hemispheres):
            raise DataError(
                f"The AR map {file} has no hemi-{hemi}. Give a CIFTI file, or one of two GIFTI "
                "files whose names differ in hemi-L and hemi-R."
            )
        size = vertex_count(file, header, hemi)
        if geometry.common or size != geometry.vertices[hemi]:
            raise DataError(
                f"The AR map {file} has {size:,} vertices, and is not on the mesh of the maps in "
                f"{geometry.space}, which has {geometry.vertices[hemi]:,}. Give the stat-ar map "
                "that the group level wrote for this space."
            )
    return files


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
    """V x p, on the locations that are fitted."""
    return geometry.to_fit(read_series(path, geometry.hemi)).T
