"""Which voxels lie between the white and pial surfaces, and which vertices they belong to.

Both questions are answered by scan lines: a point is inside a closed surface if the signed count
of the triangles beneath it is not zero. Voxels are numbered as NIfTI stores them, x fastest.

nilearn's ``vol_to_surf`` samples a line through each vertex, which is not the HCP's mapping: on
white noise in 2 mm voxels, at fs_LR 32k, the two correlate at 0.94. It also gives values and not
weights, which each run needs in order to leave out its own noisy voxels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_app.geometry.mesh import Mesh

_SUBDIVISIONS = 3  # sample points along each side of a voxel, as in Workbench
_FACES_AT_ONCE = 4000
# Keeps scan lines off the edges of meshes whose coordinates are round numbers.
_NUDGE = 1e-6 * np.sqrt([2.0, 3.0, 5.0])
_OFF_FACES = 1e-3 * np.sqrt([2.0, 3.0, 5.0])  # mm: more than the rounding of a header

# The triangles that bound the prism over a face whose white corners are 0, 1, 2 and pial corners
# 3, 4, 5. A wall is not flat, so it is cut along both diagonals and each cut counts half.
_WALLS = [(a, b, b + 3, a + 3) for a, b in ((0, 1), (1, 2), (2, 0))]
_PRISM = np.array(
    [(0, 2, 1), (3, 4, 5)]
    + [np.roll(wall, -turn)[:3].tolist() for wall in _WALLS for turn in range(4)]
)
_HALVES = np.array([2, 2] + [1] * 12)


@dataclass(frozen=True, eq=False)
class Grid:
    """A volume's ``shape``, and the ``affine`` (4 x 4) from voxel indices to mm."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def n_voxels(self) -> int:
        return int(np.prod(self.shape))

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-4)

    def indices(self, points: np.ndarray) -> np.ndarray:
        """The fractional voxel indices of points in mm."""
        inverse = np.linalg.inv(self.affine)
        return points @ inverse[:3, :3].T + inverse[:3, 3]

    def points(self, voxels: np.ndarray) -> np.ndarray:
        """The centres, N x 3 in mm, of the voxels with these numbers."""
        index = np.column_stack(np.unravel_index(voxels, self.shape, order="F"))
        return index @ self.affine[:3, :3].T + self.affine[:3, 3]

    def voxels(self, points: np.ndarray) -> np.ndarray:
        """The number of the voxel that holds each point, or -1 outside the volume.

        A point on the face between two voxels gets the same one however the volume is stored.
        """
        index = np.rint(self.indices(points + _OFF_FACES)).astype(np.int64)
        inside = ((index >= 0) & (index < self.shape)).all(axis=1)
        number = np.ravel_multi_index(tuple(index.T), self.shape, mode="clip", order="F")
        return np.where(inside, number, -1)


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each index ``counts`` times, and number its repeats from zero."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _scan_lines(corners: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The lattice lines (x, y) that pass through the box of each set of points (3 x C x N)."""
    size = np.array(shape[:2])[:, None]
    low = np.clip(np.ceil(corners[:2].min(axis=1)), 0, size).astype(np.int64)
    extent = np.clip(np.ceil(corners[:2].max(axis=1)), 0, size).astype(np.int64) - low
    owner, step = _ranges(extent[0] * extent[1])
    y, x = np.divmod(step, extent[0, owner])
    return owner, x + low[0, owner], y + low[1, owner]


def _crossings(corners: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where lines parallel to z cross triangles.

    ``corners`` (3 x C x N) holds C points about each of N lines, and ``triangles`` numbers them.
    Returns each crossing's line and triangle, the first lattice z above it, and its direction.
    """
    x, y, z = corners
    sides = {(a, b) for triangle in triangles for a, b in zip(triangle, np.roll(triangle, -1))}  # noqa: B905
    turn = {(a, b): x[a] * y[b] - x[b] * y[a] for a, b in sides}
    left = {side: area > 0 for side, area in turn.items()}
    found = []
    for number, (a, b, c) in enumerate(triangles):
        upward = left[a, b] & left[b, c] & left[c, a]
        line = np.flatnonzero(upward | ((turn[a, b] < 0) & (turn[b, c] < 0) & (turn[c, a] < 0)))
        shares = np.array([turn[b, c][line], turn[c, a][line], turn[a, b][line]])
        height = (shares * z[np.ix_([a, b, c], line)]).sum(axis=0) / shares.sum(axis=0)
        above = np.ceil(height).astype(np.int64)
        found.append((line, np.full(len(line), number), above, np.where(upward[line], 1, -1)))
    return tuple(np.concatenate(parts) for parts in zip(*found, strict=True))


def _scan(
    points: np.ndarray, cells: np.ndarray, triangles: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """Every crossing of a lattice line with the ``triangles`` of ``cells`` (N x C point numbers).

    Returns each one's cell, x, y, z, triangle and direction, sorted by cell, line and then z.
    """
    corners = (points + _NUDGE).T[:, cells.T]
    cell, x, y = _scan_lines(corners, shape)
    corners = corners[:, :, cell]
    corners[0] -= x
    corners[1] -= y
    line, triangle, z, direction = _crossings(corners, triangles)
    z = np.clip(z, 0, shape[2])
    order = np.argsort(line * (shape[2] + 1) + z)
    line = line[order]
    return cell[line], x[line], y[line], z[order], triangle[order], direction[order]


def _inside(surface: Mesh, grid: Grid) -> np.ndarray:
    points = grid.indices(surface.vertices)
    _, x, y, z, _, direction = _scan(points, surface.faces, np.array([[0, 1, 2]]), grid.shape)
    steps = np.zeros((*grid.shape[:2], grid.shape[2] + 1), dtype=np.int16)
    np.add.at(steps, (x, y, z), direction)
    return (steps.cumsum(axis=2, dtype=np.int16)[:, :, :-1] != 0).ravel(order="F")


def ribbon_mask(white: Mesh, pial: Mesh, grid: Grid) -> np.ndarray:
    """Which voxels have their centre inside the pial surface and outside the white."""
    return _inside(pial, grid) & ~_inside(white, grid)


def ribbon_vertices(white: Mesh, pial: Mesh, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The voxels of the cortex, and the vertex of the midthickness that is nearest to each.

    Those are the ribbon's and, since it can be thinner than a voxel, any that hold a vertex.
    """
    middle = (white.vertices + pial.vertices) / 2
    homes = grid.voxels(middle)
    voxels = np.union1d(np.flatnonzero(ribbon_mask(white, pial, grid)), homes[homes >= 0])
    return voxels, KDTree(middle).query(grid.points(voxels))[1]


def ribbon_weights(white: Mesh, pial: Mesh, grid: Grid) -> sparse.csr_array:
    """The share of each voxel that lies in the cortex around each vertex (V x voxels).

    That cortex is the prisms between white and pial over the vertex's triangles, as in Workbench's
    ribbon-constrained mapping. A row is empty where it is too thin to hold a sample point.
    """
    points = grid.indices(np.concatenate([white.vertices, pial.vertices]))
    points = (points + 0.5) * _SUBDIVISIONS - 0.5
    lattice = tuple(_SUBDIVISIONS * size for size in grid.shape)
    blocks = []
    for start in range(0, len(white.faces), _FACES_AT_ONCE):
        faces = white.faces[start : start + _FACES_AT_ONCE]
        used, prisms = np.unique(np.hstack([faces, faces + white.n_vertices]), return_inverse=True)
        face, x, y, z, triangle, direction = _scan(
            points[used], prisms.reshape(-1, 6), _PRISM, lattice
        )
        # A prism is closed, so the running count is back at zero when a line leaves it.
        depth = np.abs(np.cumsum(direction * _HALVES[triangle]))[:-1]
        span, step = _ranges(np.maximum(np.diff(z), 0) * (depth > 0))
        index = tuple(axis // _SUBDIVISIONS for axis in (x[span], y[span], z[span] + step))
        voxel = np.ravel_multi_index(index, grid.shape, order="F")
        share = depth[span] / np.float32(2 * _SUBDIVISIONS**3)
        blocks.append(sparse.csr_array((share, (face[span], voxel)), (len(faces), grid.n_voxels)))
    pairs = (white.faces.ravel(), np.repeat(np.arange(len(white.faces)), 3))
    around = sparse.csr_array((np.ones(len(pairs[0])), pairs), (white.n_vertices, len(white.faces)))
    return sparse.csr_array(around @ sparse.vstack(blocks), dtype=np.float32)
