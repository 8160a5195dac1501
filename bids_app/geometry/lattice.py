"""A set of voxels in named parts, such as the putamen and the pallidum."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_app.geometry.fem import Elements
from bids_app.geometry.ribbon import Grid
from bids_app.geometry.weights import restrict

_REACH = 3  # sigmas
_SAME_PLACE = 0.01  # mm: more than the rounding of a header, and far less than a voxel


@dataclass(frozen=True, eq=False)
class Lattice:
    """V voxels. Only face neighbours in one part are linked, so nothing passes between parts."""

    voxels: np.ndarray  # V x 3 indices
    affine: np.ndarray  # from indices to mm
    parts: np.ndarray  # V numbers into ``names``
    names: np.ndarray  # as in CIFTI, such as PUTAMEN_LEFT

    @property
    def points(self) -> np.ndarray:
        return self.voxels @ self.affine[:3, :3].T + self.affine[:3, 3]

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def matches(self, other: "Lattice") -> bool:
        """Whether both list the same voxels of the same parts, in the same order."""
        return (
            np.array_equal(self.voxels, other.voxels)
            and np.array_equal(self.names[self.parts], other.names[other.parts])
            and np.allclose(self.affine, other.affine, atol=1e-3)
        )


def match_voxels(wanted: Lattice, stored: Lattice) -> np.ndarray:
    """For each voxel of ``wanted``, the number of the one of ``stored`` that has its place in mm.

    The number is -1 where there is none. Neither the order of the voxels nor the direction of the
    axes matters, so ``values[..., numbers]`` brings values from ``stored`` to ``wanted``.
    """
    if wanted.matches(stored):
        return np.arange(len(wanted.voxels))
    tree = KDTree(stored.points)
    distances, numbers = tree.query(wanted.points, distance_upper_bound=_SAME_PLACE)
    return np.where(np.isfinite(distances), numbers, -1)


def same_voxels(first: Lattice, second: Lattice) -> bool:
    """Whether both have the same voxels in the same parts, however each stores them."""
    if len(first.voxels) != len(second.voxels):
        return False
    numbers = match_voxels(first, second)
    parts = second.names[second.parts[numbers]]
    return bool((numbers >= 0).all()) and np.array_equal(first.names[first.parts], parts)


def to_voxels(
    values: np.ndarray, stored: Lattice, wanted: Lattice, missing: float = np.nan
) -> np.ndarray:
    """Bring values (V, or N x V) from one lattice to another; ``missing`` where it has none."""
    if wanted.matches(stored):
        return values
    numbers = match_voxels(wanted, stored)
    return np.where(numbers >= 0, values[..., numbers], missing)


def voxels_in_grid(lattice: Lattice, grid: Grid) -> np.ndarray:
    """For each voxel of a lattice, the number of the grid's that has its place in mm; or -1."""
    numbers = grid.voxels(lattice.points)
    distances = np.linalg.norm(grid.points(numbers.clip(0)) - lattice.points, axis=1)
    same_size = np.isclose(abs(np.linalg.det(grid.affine)), lattice.voxel_volume, rtol=1e-3)
    return np.where((distances < _SAME_PLACE) & same_size, numbers, -1)


def links(lattice: Lattice) -> np.ndarray:
    """Each pair of linked voxels once, E x 2."""
    places = lattice.voxels - lattice.voxels.min(axis=0)
    numbers = np.full(places.max(axis=0) + 2, -1)
    numbers[tuple(places.T)] = own = np.arange(len(places))
    pairs = np.vstack(
        [np.column_stack([own, numbers[tuple((places + step).T)]]) for step in np.eye(3, dtype=int)]
    )
    return _within_parts(lattice, pairs[pairs[:, 1] >= 0])


def _within_parts(lattice: Lattice, pairs: np.ndarray) -> np.ndarray:
    return pairs[lattice.parts[pairs[:, 0]] == lattice.parts[pairs[:, 1]]]


def lattice_elements(lattice: Lattice) -> Elements:
    """Mass is the voxel's volume, and a link's stiffness is its face's area over its length."""
    start, end = links(lattice).T
    points, size = lattice.points, len(lattice.voxels)
    weights = lattice.voxel_volume / np.sum((points[start] - points[end]) ** 2, axis=1)
    joined = sparse.csr_array((weights, (start, end)), shape=(size, size))
    joined = joined + joined.T
    stiffness = sparse.csr_array(sparse.diags_array(joined.sum(axis=1)) - joined)
    return Elements(np.full(size, lattice.voxel_volume), stiffness)


def lattice_smoothing(lattice: Lattice, sigma: float, mask: np.ndarray) -> sparse.csr_array:
    """The V x V weights of a Gaussian kernel of ``sigma`` mm, within each part and the mask."""
    points, size = lattice.points, len(mask)
    pairs = KDTree(points).query_pairs(_REACH * sigma, output_type="ndarray")
    start, end = _within_parts(lattice, pairs).T
    weights = np.exp(-0.5 * np.sum((points[start] - points[end]) ** 2, axis=1) / sigma**2)
    half = sparse.csr_array((weights, (start, end)), shape=(size, size))
    return restrict(sparse.csr_array(half + half.T + sparse.eye_array(size)), mask, mask)
