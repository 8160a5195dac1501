"""The mean of several participants' shapes."""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh, edges, face_areas
from bids_app.geometry.structure import Shape


class MeanShape:
    """Meshes with the triangles of the ``first``, each turned to face it; or one lattice."""

    def __init__(self, first: Shape) -> None:
        self._first = first
        self._count, self._area, self._points = 0, 0.0, np.zeros(3)

    def fits(self, shape: Shape) -> bool:
        first = self._first
        if isinstance(shape, Lattice) or isinstance(first, Lattice):
            return (
                isinstance(shape, Lattice) and isinstance(first, Lattice) and first.matches(shape)
            )
        if shape.n_vertices != first.n_vertices:
            return False
        return np.array_equal(shape.faces, first.faces) or np.array_equal(
            edges(shape), edges(first)
        )

    def add(self, shape: Shape) -> None:
        if isinstance(shape, Mesh) and isinstance(self._first, Mesh):
            points, target = (m.vertices - m.vertices.mean(axis=0) for m in (shape, self._first))
            self._points = self._points + points @ orthogonal_procrustes(points, target)[0]
            self._count, self._area = self._count + 1, self._area + face_areas(shape).sum()

    def mean(self) -> Shape:
        """Averaging flattens the folds, so the mean mesh is enlarged to the mean area."""
        if isinstance(self._first, Lattice):
            return self._first
        faces = self._first.faces
        size = np.sqrt(self._area / self._count / face_areas(Mesh(self._points, faces)).sum())
        return Mesh(size * self._points + self._first.vertices.mean(axis=0), faces)
