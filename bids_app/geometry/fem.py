"""Linear finite elements on a triangle mesh."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_app.errors import DataError
from bids_app.geometry.mesh import Mesh, face_areas

log = logging.getLogger(__name__)

# A triangle with less area than this, relative to its longest edge squared, is a line.
_FLAT = 1e-6
_MOST_DEGENERATE = 0.05


@dataclass(frozen=True, eq=False)
class Elements:
    """The lumped ``mass`` C (V, in mm²) and the ``stiffness`` G (V x V, no unit)."""

    mass: np.ndarray
    stiffness: sparse.csr_array


def _sides(mesh: Mesh) -> np.ndarray:
    """The edge opposite each corner, F x 3 x 3."""
    corners = mesh.vertices[mesh.faces]
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def _sound_faces(mesh: Mesh) -> np.ndarray:
    return face_areas(mesh) > _FLAT * (_sides(mesh) ** 2).sum(axis=2).max(axis=1)


def check_triangles(mesh: Mesh, name: str = "The mesh") -> None:
    """Warn of a few triangles without area, which the elements leave out, and refuse many."""
    flat = np.count_nonzero(~_sound_faces(mesh))
    found = f"{name} has {flat} of {len(mesh.faces)} triangles without area."
    if flat > _MOST_DEGENERATE * len(mesh.faces):
        raise DataError(f"{found} Repair the surface, or use another one.")
    if flat:
        log.warning("%s They are left out of the spatial prior.", found)


def finite_elements(mesh: Mesh) -> Elements:
    """Assemble C and G. A vertex in no sound triangle becomes an island of typical area."""
    sound = _sound_faces(mesh)
    faces, sides, areas = mesh.faces[sound], _sides(mesh)[sound], face_areas(mesh)[sound]
    local = sides @ sides.transpose(0, 2, 1) / (4 * areas[:, None, None])
    rows, columns = np.repeat(faces, 3, axis=1), np.tile(faces, 3)
    size = mesh.n_vertices
    stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    mass = np.bincount(faces.ravel(), np.repeat(areas / 3, 3), minlength=size)
    mass[mass == 0] = np.median(mass[mass > 0])
    return Elements(mass, stiffness)
