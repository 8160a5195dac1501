"""The triangle mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bids_app.errors import DataError


@dataclass(frozen=True, eq=False, init=False)
class Mesh:
    """A triangle mesh: ``vertices`` (V x 3, or V x 2 for a plane, in mm) and ``faces`` (F x 3)."""

    vertices: np.ndarray
    faces: np.ndarray

    def __init__(self, vertices: ArrayLike, faces: ArrayLike) -> None:
        points, corners = np.array(vertices, dtype=np.float64), np.asarray(faces)
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            raise DataError(f"Mesh vertices must be V x 3 or V x 2; got shape {points.shape}.")
        if not np.isfinite(points).all():
            raise DataError("Mesh vertices must be finite; some are NaN or infinite.")
        if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners):
            raise DataError(f"Mesh faces must be F x 3; got shape {corners.shape}.")
        if not np.isin(corners, np.arange(len(points))).all():
            raise DataError(
                f"Mesh faces must be vertex numbers from 0 to {len(points) - 1}; "
                f"got {corners.min()} to {corners.max()}."
            )
        points = np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
        for name, array in (("vertices", points), ("faces", corners.astype(np.int32, order="C"))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def n_vertices(self) -> int:
        return len(self.vertices)


def face_areas(mesh: Mesh) -> np.ndarray:
    """The area of each triangle, in mm²."""
    a, b, c = (mesh.vertices[corner] for corner in mesh.faces.T)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def vertex_areas(mesh: Mesh) -> np.ndarray:
    """A third of the area of the triangles around each vertex, in mm²."""
    thirds = np.repeat(face_areas(mesh) / 3, 3)
    return np.bincount(mesh.faces.ravel(), thirds, minlength=mesh.n_vertices)


def edges(mesh: Mesh) -> np.ndarray:
    """Each edge once, as an E x 2 array of vertex numbers with the smaller first."""
    start, end = mesh.faces.ravel(), mesh.faces[:, [1, 2, 0]].ravel()
    pairs = (np.minimum(start, end), np.maximum(start, end))
    shape = (mesh.n_vertices, mesh.n_vertices)
    graph = sparse.csr_array((np.ones(len(start)), pairs), shape=shape).tocoo()
    return np.column_stack([graph.row, graph.col])[graph.row != graph.col]
