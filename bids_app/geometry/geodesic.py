"""Distances along a mesh."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bids_app.geometry.mesh import Mesh, edges

# SciPy's search returns dense rows, so it is run on one small patch of the mesh at a time.
# For 7.6 mm on fs_LR 32k that takes 1.3 s; on the whole mesh it takes 0.3 s for each 1,000 rows.
_PATCH_VERTICES = 200


def path_graph(mesh: Mesh) -> sparse.csr_array:
    """The straight steps between vertices, with their lengths in mm, as a symmetric V x V graph.

    A step runs along an edge or across two triangles that share one. The second kind takes most of
    the zigzag out of a shortest path.
    """
    along = edges(mesh)
    across, spans = _crossings(mesh)
    pairs = np.concatenate([along, np.sort(across, axis=1)]).astype(np.int64)
    lengths = np.linalg.norm(mesh.vertices[along[:, 0]] - mesh.vertices[along[:, 1]], axis=1)
    # A length of zero would read as no step at all.
    lengths = np.maximum(np.concatenate([lengths, spans]), 1e-9)
    _, once = np.unique(pairs[:, 0] * mesh.n_vertices + pairs[:, 1], return_index=True)
    shape = (mesh.n_vertices, mesh.n_vertices)
    upper = sparse.csr_array((lengths[once], pairs[once].T.astype(np.int32)), shape=shape)
    return upper + upper.T


def _crossings(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The far corners of adjacent triangles, and their distance once the two are laid flat."""
    start, end, apex = (np.roll(mesh.faces, -shift, axis=1).ravel() for shift in range(3))
    key = np.minimum(start, end).astype(np.int64) * mesh.n_vertices + np.maximum(start, end)
    order = np.argsort(key, kind="stable")
    shared = key[order[1:]] == key[order[:-1]]
    first, second = order[:-1][shared], order[1:][shared]

    origin = mesh.vertices[start[first]]
    hinge = mesh.vertices[end[first]] - origin
    length = np.linalg.norm(hinge, axis=1)
    hinge /= np.maximum(length, 1e-12)[:, None]
    corners = np.column_stack([apex[first], apex[second]])
    offsets = mesh.vertices[corners] - origin[:, None]
    along = np.einsum("eck,ek->ec", offsets, hinge)
    height = np.sqrt(np.maximum(np.einsum("eck,eck->ec", offsets, offsets) - along**2, 0))
    width = height.sum(axis=1)
    # The straight line is a path only if it meets the shared edge between its ends.
    meeting = (along * height[:, ::-1]).sum(axis=1)
    inside = (meeting > 0) & (meeting < length * width) & (corners[:, 0] != corners[:, 1])
    return corners[inside], np.hypot(along[:, 0] - along[:, 1], width)[inside]


def distances_within(mesh: Mesh, radius: float) -> sparse.coo_array:
    """The geodesic distance of each pair of vertices at most ``radius`` mm apart.

    The diagonal is stored, as explicit zeros.
    """
    graph, tree = path_graph(mesh), KDTree(mesh.vertices)
    rows, columns, values = [], [], []
    for patch in _patches(mesh.vertices, np.arange(mesh.n_vertices, dtype=np.int32)):
        points = mesh.vertices[patch]
        centre = points.mean(axis=0)
        reach = np.linalg.norm(points - centre, axis=1).max() + radius + 1e-6
        near = np.array(tree.query_ball_point(centre, reach, return_sorted=True), dtype=np.int32)
        found = dijkstra(graph[near][:, near], indices=np.searchsorted(near, patch), limit=radius)
        row, column = np.nonzero(found <= radius)
        rows.append(patch[row])
        columns.append(near[column])
        values.append(found[row, column].astype(np.float32))
    pairs = (np.concatenate(rows), np.concatenate(columns))
    return sparse.coo_array((np.concatenate(values), pairs), shape=graph.shape)


def _patches(points: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """Halve ``members`` across their longest side until the parts are small."""
    if len(members) <= _PATCH_VERTICES:
        yield members
        return
    here = points[members]
    order = np.argsort(here[:, np.ptp(here, axis=0).argmax()], kind="stable")
    for half in np.array_split(members[order], 2):
        yield from _patches(points, half)


def dilation_operator(graph: sparse.csr_array, good: np.ndarray, radius: float) -> sparse.csr_array:
    """Give each vertex the value of the nearest ``good`` one along a ``path_graph``.

    The V x V result has an empty row where none lies within ``radius`` mm.
    """
    source = np.where(good, np.arange(len(good)), -1)
    if good.any() and not good.all():
        shore = np.flatnonzero(good & (graph @ ~good > 0))
        if len(shore):
            nearest = dijkstra(
                graph, indices=shore, limit=radius, min_only=True, return_predecessors=True
            )[2]
            source = np.where(good, source, nearest)
    filled = np.flatnonzero(source >= 0)
    ones = np.ones(len(filled), dtype=np.float32)
    return sparse.csr_array((ones, (filled, source[filled])), shape=graph.shape)
