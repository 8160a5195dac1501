"""The subcortex's voxels in a volume, from an image of labels with FreeSurfer's numbers."""

import itertools

import numpy as np

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.ribbon import Grid

# The structures of a 91k CIFTI file, in its order.
STRUCTURE_NUMBERS = {
    "ACCUMBENS_LEFT": 26,
    "ACCUMBENS_RIGHT": 58,
    "AMYGDALA_LEFT": 18,
    "AMYGDALA_RIGHT": 54,
    "BRAIN_STEM": 16,
    "CAUDATE_LEFT": 11,
    "CAUDATE_RIGHT": 50,
    "CEREBELLUM_LEFT": 8,
    "CEREBELLUM_RIGHT": 47,
    "DIENCEPHALON_VENTRAL_LEFT": 28,
    "DIENCEPHALON_VENTRAL_RIGHT": 60,
    "HIPPOCAMPUS_LEFT": 17,
    "HIPPOCAMPUS_RIGHT": 53,
    "PALLIDUM_LEFT": 13,
    "PALLIDUM_RIGHT": 52,
    "PUTAMEN_LEFT": 12,
    "PUTAMEN_RIGHT": 51,
    "THALAMUS_LEFT": 10,
    "THALAMUS_RIGHT": 49,
}


def structure_centres(labels: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """Where each structure lies, in mm. ``labels`` has a number for each voxel of ``grid``."""
    voxels = _labelled(labels)
    points, numbers = grid.points(voxels), labels[voxels]
    return {
        name: points[numbers == number].mean(axis=0)
        for name, number in STRUCTURE_NUMBERS.items()
        if number in numbers
    }


def labelled_lattice(labels: np.ndarray, label_grid: Grid, grid: Grid) -> Lattice:
    """The voxels of ``grid`` whose nearest voxel of the labels lies in a structure.

    They are sorted by structure and then by place, so that a volume gives the same series whether
    it is stored in LAS or in RAS.
    """
    indices = _box_around(label_grid.points(_labelled(labels)), label_grid.voxel_size.max(), grid)
    points = indices @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    nearest = label_grid.voxels(points)
    numbers = np.where(nearest >= 0, labels[nearest], 0)
    names, members = [], []
    for name, number in STRUCTURE_NUMBERS.items():
        own = np.flatnonzero(numbers == number)
        if len(own):
            names.append(name)
            members.append(own[np.lexsort(points[own].round(2).T)])
    parts = np.repeat(np.arange(len(names)), [len(own) for own in members])
    chosen = np.concatenate([np.zeros(0, int), *members])
    return Lattice(indices[chosen], grid.affine, parts, np.array(names, str))


def _labelled(labels: np.ndarray) -> np.ndarray:
    voxels = np.flatnonzero(labels)
    return voxels[np.isin(labels[voxels], list(STRUCTURE_NUMBERS.values()))]


def _box_around(points: np.ndarray, margin: float, grid: Grid) -> np.ndarray:
    """The indices, N x 3, of the grid's voxels in a box that holds the points."""
    ends = zip(points.min(axis=0) - margin, points.max(axis=0) + margin, strict=True)
    corners = grid.indices(np.array(list(itertools.product(*ends))))
    low = np.clip(np.floor(corners.min(axis=0)), 0, grid.shape).astype(int)
    high = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, grid.shape).astype(int)
    return np.indices(high - low).reshape(3, -1).T + low
