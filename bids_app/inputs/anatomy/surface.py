"""Surfaces that remember their files, so that an error can name them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import SIDES, read_sided_mesh
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import is_sphere

_SMALLEST_EXTENT = 1.0  # mm; a hemisphere in metres spans about 0.17


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh, and the files that it was read or made from."""

    mesh: Mesh
    files: tuple[Path, ...]

    def __str__(self) -> str:
        return " with ".join(map(str, self.files))

    def check_size(self, n_vertices: int, partner: object) -> None:
        if self.mesh.n_vertices != n_vertices:
            raise DataError(
                f"{self} has {self.mesh.n_vertices:,} vertices, but {partner} has {n_vertices:,}. "
                "They must be on one mesh: replace the surface with the one that belongs to it."
            )

    def check_same_mesh(self, other: "Surface") -> None:
        self.check_size(other.mesh.n_vertices, other)
        ours, theirs = self.mesh.faces, other.mesh.faces
        if not (np.array_equal(ours, theirs) or np.array_equal(_ordered(ours), _ordered(theirs))):
            raise DataError(
                f"{self} and {other} have different triangles. They must come from one "
                "reconstruction of one hemisphere: replace the one that does not."
            )


def _ordered(faces: np.ndarray) -> np.ndarray:
    return np.unique(np.sort(faces, axis=1), axis=0)


def read_surface(path: Path, hemi: str, kind: str, partner: object) -> Surface:
    """Read a surface that is to go with ``partner``, and check its side, shape and units."""
    mesh, side = read_sided_mesh(path)
    if side not in (hemi, ""):
        raise DataError(
            f"{path} is a {SIDES[side]} hemisphere, but it is to go with the {SIDES[hemi]} "
            f"hemisphere of {partner}. Check that the surfaces' names are not swapped."
        )
    if kind.endswith("sphere"):
        if not is_sphere(mesh):
            raise DataError(f"{path} is named as a sphere but is not round. Replace it.")
    elif (extent := np.ptp(mesh.vertices, axis=0).max()) < _SMALLEST_EXTENT:
        raise DataError(f"{path} is only {extent:.2g} across. Give its coordinates in mm.")
    return Surface(mesh, (path,))


def halfway(white: Surface, pial: Surface) -> Surface:
    """The midthickness between two surfaces."""
    white.check_same_mesh(pial)
    points = (white.mesh.vertices + pial.mesh.vertices) / 2
    return Surface(Mesh(points, white.mesh.faces), white.files + pial.files)
