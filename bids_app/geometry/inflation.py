"""An inflated surface and a sulcal depth for a mesh that comes without them. For display only.

nilearn ships inflated templates, but cannot inflate a mesh.
"""

import numpy as np

from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure

_FOLD_FWHM = 20.0  # mm; about the distance from one gyrus to the next
_INFLATIONS = 8


def _smoothed(points: np.ndarray, mesh: Mesh) -> np.ndarray:
    return diffuse(points, Structure(mesh), np.ones(mesh.n_vertices, dtype=bool), _FOLD_FWHM)


def inflate(mesh: Mesh) -> Mesh:
    """The mesh with its folds smoothed away, at its original size and place."""
    centre = mesh.vertices.mean(axis=0)
    points = mesh.vertices - centre
    size = np.linalg.norm(points)
    for _ in range(_INFLATIONS):
        points = _smoothed(points, mesh)
    return Mesh(centre + points * size / max(np.linalg.norm(points), 1e-12), mesh.faces)


def sulcal_depth(mesh: Mesh) -> np.ndarray:
    """How far each vertex lies beneath the smoothed surface, in mm: positive in sulci."""
    smooth = _smoothed(mesh.vertices, mesh)
    a, b, c = (smooth[corner] for corner in mesh.faces.T)
    crossed = np.cross(b - a, c - a)
    outward = np.sign(np.sum(crossed * (a - smooth.mean(axis=0))))
    corners, size = mesh.faces.ravel(), mesh.n_vertices
    normals = np.column_stack([np.bincount(corners, np.repeat(x, 3), size) for x in crossed.T])
    normals *= outward / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    depth = np.sum((smooth - mesh.vertices) * normals, axis=1)
    return depth - np.median(depth)
