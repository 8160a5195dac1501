"""Planes through a volume, with the lines where surfaces cross them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_app.geometry.lattice import Lattice, voxels_in_grid
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid

_MARGIN_MM = 12.0
_FINEST_MM = 1.5


@dataclass(frozen=True, eq=False)
class Cut:
    """The plane where the coordinate ``axis`` (0 for x) is ``position`` mm.

    Its columns run along the first of the other two axes, and its rows down the second.
    """

    axis: int
    position: float
    image: np.ndarray  # rows x columns
    parts: np.ndarray  # the same: each pixel's part of the subcortex, or -1
    white: np.ndarray  # S x 2 x 2: the ends of each piece of a line, as column and row
    pial: np.ndarray


def crossing_lines(mesh: Mesh, axis: int, position: float) -> np.ndarray:
    """S x 2 x 3, in mm: the ends of the line in which each triangle crosses a plane."""
    corners = mesh.vertices[mesh.faces]
    above = corners[..., axis] > position
    corners = corners[above.any(axis=1) & ~above.all(axis=1)]
    following = np.roll(corners, -1, axis=1)
    crossed = (corners[..., axis] > position) != (following[..., axis] > position)
    start, end = corners[crossed], following[crossed]
    share = (position - start[:, axis]) / (end - start)[:, axis]
    return (start + share[:, None] * (end - start)).reshape(-1, 2, 3)


def cut_volume(
    values: np.ndarray,
    grid: Grid,
    planes: Sequence[tuple[int, float]],
    ribbons: Sequence[tuple[Mesh, Mesh]],
    lattice: Lattice | None,
) -> list[Cut]:
    """Cut a volume, given by voxel number, at each axis and position.

    The cuts share one box, which holds the head, the white and pial ``ribbons`` and the lattice.
    """
    parts, held = np.full(grid.n_voxels + 1, -1, np.int16), [pial.vertices for _, pial in ribbons]
    if lattice:
        voxels = voxels_in_grid(lattice, grid)
        parts[voxels[voxels >= 0]] = lattice.parts[voxels >= 0]
        held.append(lattice.points)
    held.append(grid.points(np.flatnonzero(values >= np.percentile(values, 99) / 2)[::7]))
    points, pixel = np.vstack(held), max(float(grid.voxel_size.min()), _FINEST_MM)
    # The pixels' centres are those of the voxels, unless the grid is oblique.
    origin = grid.affine[:3, 3]
    low = origin + pixel * np.floor((points.min(axis=0) - _MARGIN_MM - origin) / pixel)
    steps = [np.arange(*ends, pixel) for ends in zip(low, points.max(0) + _MARGIN_MM, strict=True)]
    padded, cuts = np.append(values, 0), []
    for axis, position in planes:
        across, down = (other for other in range(3) if other != axis)
        plane = np.full((len(steps[down]), len(steps[across]), 3), float(position))
        plane[..., across], plane[..., down] = np.meshgrid(steps[across], steps[down][::-1])
        voxels = grid.voxels(plane.reshape(-1, 3)).reshape(plane.shape[:2])
        lines = []
        for side in (0, 1):
            own = [crossing_lines(ribbon[side], axis, position) for ribbon in ribbons]
            ends = np.vstack([np.zeros((0, 2, 3)), *own]) - plane[0, 0]
            lines.append(ends[..., [across, down]] / (pixel, -pixel))
        cuts.append(Cut(axis, float(position), padded[voxels], parts[voxels], *lines))
    return cuts
