"""Rasterising a mesh once, so that any number of maps can be drawn on it cheaply."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_app.geometry.mesh import Mesh

# Rows: the directions, in RAS coordinates, of the picture's right, its top, and the viewer.
FROM_LEFT = np.array([[0.0, -1, 0], [0, 0, 1], [-1, 0, 0]])
FROM_RIGHT = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])
FROM_FRONT = np.array([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]])
FROM_ABOVE = np.eye(3)

_FILL = 0.96  # of the picture's width or height
_AMBIENT = 0.5
_PIXELS_A_LINE = 450  # an outline is one pixel thick for each so many of the picture


@dataclass(frozen=True, eq=False)
class View:
    """A mesh seen from one side, which covers P pixels of a picture."""

    covered: np.ndarray  # height x width, true or false
    weights: sparse.csr_array  # P x V, barycentric
    light: np.ndarray  # P, from 0 to 1

    def sample(self, values: np.ndarray) -> np.ndarray:
        """``values`` at each covered pixel; NaN where the vertices around it are mostly NaN."""
        known = np.isfinite(values)
        share = self.weights @ known.astype(np.float32)
        total = self.weights @ np.where(known, values, 0).astype(np.float32)
        return total / np.where(share >= 0.5, share, np.float32(np.nan))

    def picture(self, colours: np.ndarray) -> np.ndarray:
        """An RGB picture on white, from the P x 3 ``colours`` (0 to 255) of the covered pixels."""
        lit = np.full((len(self.light) + 1, 3), 255, np.uint8)
        lit[1:] = colours * self.light[:, None]
        return lit.take(self._numbers, axis=0)

    def edge(self, members: np.ndarray) -> np.ndarray:
        """Height x width: true on a line just outside the set ``members`` (V, true or false)."""
        inside = np.zeros_like(self.covered)
        inside[self.covered] = self.sample(members) >= 0.5
        thickness = max(1, round(max(inside.shape) / _PIXELS_A_LINE))
        wider = inside.copy()
        for lines in (wider, wider.T) * thickness:  # eight times sooner than SciPy's dilation
            lines[1:] |= lines[:-1].copy()
            lines[:-1] |= lines[1:].copy()
        return wider & ~inside

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Each pixel's place among the covered ones, from 1; 0 for the rest."""
        return np.cumsum(self.covered).reshape(self.covered.shape) * self.covered


@dataclass(frozen=True, eq=False)
class Tile:
    """One view of a structure, with the grey level that lies beneath the map at each pixel."""

    structure: str
    label: str
    view: View
    ground: np.ndarray
    sides: tuple[str, str] | None = None  # of a slice: letters for its left and its right


def rasterise(mesh: Mesh, camera: np.ndarray, width: int, height: int) -> View:
    """The orthographic view of ``mesh``, as large as fits. The triangles' winding is ignored."""
    points = mesh.vertices @ camera.T
    low, high = points.min(axis=0), points.max(axis=0)
    span = max((high - low)[0] / width, (high - low)[1] / height) or 1.0
    points = (points - (low + high) / 2) * (_FILL / span)
    x, y, depth = (
        coordinate.astype(np.float32)[mesh.faces.T]
        for coordinate in (points[:, 0] + width / 2, height / 2 - points[:, 1], points[:, 2])
    )
    face, pixel, weights = _fragments(x, y, width)

    distance = (weights * depth[:, face]).sum(axis=0)
    nearest = np.full(width * height, -np.inf, np.float32)
    np.maximum.at(nearest, pixel, distance)
    in_front = np.flatnonzero(distance == nearest[pixel])
    shown = np.full(width * height, -1)
    shown[pixel[in_front]] = in_front
    covered = shown >= 0
    shown = shown[covered]

    matrix = sparse.csr_array(
        (weights.T[shown].ravel(), mesh.faces[face[shown]].ravel(), 3 * np.arange(len(shown) + 1)),
        shape=(len(shown), mesh.n_vertices),
    )
    facing = matrix @ _facing(points, mesh.faces)
    light = _AMBIENT + (1 - _AMBIENT) * np.sqrt(facing.clip(0, 1))
    return View(covered.reshape(height, width), matrix, light)


def _fragments(
    x: np.ndarray, y: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a triangle (a column of x and y) and a pixel in it, with 3 x N weights."""
    left, top = (np.ceil(side.min(axis=0)).astype(np.int32) for side in (x, y))
    columns = np.floor(x.max(axis=0)).astype(np.int32) - left + 1
    rows = np.floor(y.max(axis=0)).astype(np.int32) - top + 1
    (x1, x2), (y1, y2) = x[1:] - x[0], y[1:] - y[0]
    area = x1 * y2 - x2 * y1
    counts = np.where(np.abs(area) > 1e-9, columns * rows, 0)

    face = np.repeat(np.arange(len(counts)), counts)
    place = (np.arange(len(face)) - (np.cumsum(counts) - counts)[face]).astype(np.int32)
    row, column = np.divmod(place, columns[face])
    row += top[face]
    column += left[face]
    across, down = column.astype(np.float32) - x[0][face], row.astype(np.float32) - y[0][face]
    second = (across * y2[face] - down * x2[face]) / area[face]
    third = (down * x1[face] - across * y1[face]) / area[face]
    weights = np.array([1 - second - third, second, third])
    # The slack keeps rounding from opening cracks along shared edges.
    inside = np.flatnonzero(weights.min(axis=0) >= -1e-4)
    return face[inside], (row * width + column)[inside], weights[:, inside]


def _facing(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """At each vertex, the area that its triangles show to the viewer over their true area."""
    a, b, c = (points[corner] for corner in faces.T)
    normals = np.cross(b - a, c - a)
    seen, true = (
        np.bincount(faces.T.ravel(), np.tile(area, 3), len(points))
        for area in (np.abs(normals[:, 2]), np.linalg.norm(normals, axis=1))
    )
    return (seen / np.where(true > 0, true, 1)).astype(np.float32)
