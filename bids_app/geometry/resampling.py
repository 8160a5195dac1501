"""Moving values and surfaces between meshes, through spheres that are in register.

nibabel, nilearn and SciPy have no such resampling, and Workbench would be a program to install.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from bids_app.geometry.mesh import Mesh, face_areas, vertex_areas
from bids_app.geometry.weights import restrict

# How many of the nearest triangles are tried. Nearly every point is placed in the first rounds.
_SEARCHES = (2, 8, 64, 512)
_TOLERANCE = 1e-6


def coarse_sphere(n_vertices: int) -> Mesh:
    """A unit sphere of evenly spread vertices (a Fibonacci lattice), the same on every call."""
    index = np.arange(n_vertices)
    z = 1 - (2 * index + 1) / n_vertices
    angle = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    points = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    faces = np.unique(np.sort(ConvexHull(points).simplices, axis=1), axis=0)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return Mesh(points, faces)


def _centred(sphere: Mesh) -> np.ndarray:
    """The vertices about the centre of the sphere that fits them best."""
    points = sphere.vertices
    terms = np.column_stack([2 * points, np.ones(len(points))])
    return points - np.linalg.lstsq(terms, (points**2).sum(axis=1))[0][:3]


def _directions(sphere: Mesh) -> np.ndarray:
    points = _centred(sphere)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def is_sphere(mesh: Mesh) -> bool:
    """Whether all vertices lie within 5% of one distance from a centre."""
    radii = np.linalg.norm(_centred(mesh), axis=1)
    return bool(np.abs(radii - radii.mean()).max() < 0.05 * radii.mean())


def sphere_like(sphere: Mesh, cortex: Mesh) -> Mesh:
    """The sphere at the radius that gives it the area of ``cortex``, so that mm keep their size."""
    unit = Mesh(_directions(sphere), sphere.faces)
    radius = np.sqrt(face_areas(cortex).sum() / face_areas(unit).sum())
    return Mesh(radius * unit.vertices, unit.faces)


def barycentric_operator(source: Mesh, target: Mesh) -> sparse.csr_array:
    """Linear interpolation at the vertices of the ``target`` sphere in the ``source`` sphere."""
    corners, points = _directions(source)[source.faces], _directions(target)
    # A ray's coordinates in a triangle are proportional to its products with these three normals.
    normals = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    normals *= np.sign(np.einsum("fk,fk->f", normals[:, 0], corners[:, 0]))[:, None, None]
    tree = KDTree(corners.mean(axis=1), balanced_tree=False)
    face, weights = np.zeros(len(points), dtype=int), np.zeros((len(points), 3))
    pending = np.arange(len(points))
    for count in _SEARCHES:
        tried = tree.query(points[pending], k=range(1, min(count, len(corners)) + 1))[1]
        shares = np.einsum("ptck,pk->ptc", normals[tried], points[pending])
        total = shares.sum(axis=2, keepdims=True)
        shares = np.divide(shares, total, out=np.full_like(shares, -np.inf), where=total > 0)
        best = (np.arange(len(pending)), shares.min(axis=2).argmax(axis=1))
        face[pending], weights[pending] = tried[best], shares[best]
        pending = pending[weights[pending].min(axis=1) < -_TOLERANCE]
        if not len(pending):
            break
    # A point over a hole in the mesh takes the rim of the triangle that it misses by least.
    weights[weights < _TOLERANCE] = 0
    pairs = (np.repeat(np.arange(len(points)), 3), source.faces[face].ravel())
    shape = (target.n_vertices, source.n_vertices)
    return restrict(sparse.csr_array((weights.ravel(), pairs), shape=shape))


def resample_surface(surface: Mesh, source: Mesh, target: Mesh) -> Mesh:
    """``surface``, which shares its vertices with the ``source`` sphere, on the ``target``'s."""
    return Mesh(barycentric_operator(source, target) @ surface.vertices, target.faces)


def area_operator(source: Mesh, target: Mesh, surface: Mesh) -> sparse.csr_array:
    """Area-weighted resampling between two spheres, as in Workbench's ADAP_BARY_AREA.

    Where the target is the coarser, a vertex averages all the source vertices around it, so no
    data are dropped; elsewhere it interpolates. Areas are those of ``surface``, the anatomy on the
    source's vertices.
    """
    forward = barycentric_operator(source, target)
    backward = sparse.csr_array(barycentric_operator(target, source).T)
    coarser = (backward.sign() > forward.sign()).sum(axis=1) > 0
    areas = np.maximum(vertex_areas(Mesh(forward @ surface.vertices, target.faces)), 1e-9)
    weights = sparse.diags_array(areas * coarser) @ backward
    weights += sparse.diags_array(areas * ~coarser) @ forward
    # Each source vertex hands out exactly its own area.
    share = np.maximum(vertex_areas(surface), 1e-9) / np.maximum(weights.sum(axis=0), 1e-30)
    return restrict(weights @ sparse.diags_array(share))


def nearest_operator(weights: sparse.csr_array) -> sparse.csr_array:
    """Keep only the largest weight of each row."""
    entries = weights.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    largest = order[np.unique(entries.row[order], return_index=True)[1]]
    pairs = (entries.row[largest], entries.col[largest])
    return sparse.csr_array((np.ones(len(largest), np.float32), pairs), shape=weights.shape)
