"""Slices of voxels, such as the subcortex's, with each structure outlined."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX, Structure
from bids_app.inference.regions import connected_parts
from bids_app.reports.colours import CORTEX
from bids_app.reports.page import short
from bids_app.reports.raster import Tile, View

_SLICES = 6
_MOST_FOR_REGIONS = 3  # the rest are kept for the nuclei
_NUCLEI = ("PUTAMEN", "HIPPOCAMPUS", "CEREBELLUM", "THALAMUS", "AMYGDALA", "CAUDATE", "ACCUMBENS")
_WIDTH = 240  # pixels
_OUTLINE = 0.6  # of the colour beneath it
# The axes that run across the picture, up it and through it, and what lies at its two sides.
PLANES = {
    "axial": ((0, 1, 2), ("L", "R")),
    "coronal": ((0, 2, 1), ("L", "R")),
    "sagittal": ((1, 2, 0), ("P", "A")),
}


class Slices:
    """Cuts a lattice at any level. The left is on the left, and the front at the top or right.

    ``ground`` has a grey level for each voxel, to lie beneath the maps.
    """

    def __init__(
        self,
        lattice: Lattice,
        plane: str = "axial",
        width: int = _WIDTH,
        ground: np.ndarray | None = None,
    ) -> None:
        self.lattice, self._structure = lattice, Structure(lattice, SUBCORTEX)
        axes, self._sides = PLANES[plane]
        self._ground, self._letter = ground, "xyz"[axes[2]]
        # With its axes exchanged, the lattice is always cut along the last.
        lattice = self._turned = replace(lattice, affine=lattice.affine[[*axes, 3]])
        points, step = lattice.points, np.abs(lattice.affine[:3, :3]).max(axis=1)
        low, high = points.min(axis=0), points.max(axis=0)
        # A level counts slices from the lowest.
        self._levels = np.rint((points[:, 2] - low[2]) / step[2]).astype(int)
        self._heights = low[2] + step[2] * np.arange(self._levels.max() + 1)
        span, centre = high - low + 2 * step, (low + high) / 2
        pixel = span[:2].max() / width
        across, down = (
            pixel * (np.arange(count) - (count - 1) / 2) for count in (width, int(span[1] / pixel))
        )
        self._plane = np.stack(np.meshgrid(centre[0] + across, centre[1] - down), axis=-1)
        # A margin of empty voxels catches the pixels that lie outside.
        self._corner = lattice.voxels.min(axis=0) - 1
        self._numbers = np.full(np.ptp(lattice.voxels, axis=0) + 3, -1)
        self._numbers[tuple((lattice.voxels - self._corner).T)] = np.arange(len(points))
        self._nuclei = [  # each one's voxels at each level
            np.bincount(self._levels, np.char.startswith(lattice.names, name)[lattice.parts])
            for name in _NUCLEI
        ]
        self._tiles: dict[int, Tile] = {}

    def choose(self, activity: np.ndarray | None = None) -> list[int]:
        """Levels through the largest regions where ``activity`` (V) is above 0, and the nuclei."""
        chosen: list[int] = []
        if activity is not None:
            for region in self._regions(activity > 0):
                if len(chosen) < _MOST_FOR_REGIONS and not self._is_cut(region, chosen):
                    chosen.append(int(np.bincount(self._levels[region], activity[region]).argmax()))
        for areas in self._nuclei:
            if len(chosen) < _SLICES and areas[chosen].max(initial=0) < areas.max() / 2:
                chosen.append(int(areas.argmax()))
        # The rest go where much lies far from any slice.
        sizes = np.bincount(self._levels)
        while len(chosen) < min(_SLICES, int(np.count_nonzero(sizes))):
            gaps = np.abs(np.arange(len(sizes))[:, None] - [-1, *chosen]).min(axis=1)
            chosen.append(int((gaps * sizes).argmax()))
        return sorted(chosen)

    def missed(self, active: np.ndarray, levels: Sequence[int]) -> int:
        """How many regions of the set ``active`` lie wholly between these levels."""
        return sum(not self._is_cut(region, levels) for region in self._regions(active))

    def tile(self, level: int) -> Tile:
        if level not in self._tiles:
            height = self._heights[level]
            view = self._view(height)
            ground = np.full(len(view.light), CORTEX, np.float32)
            if self._ground is not None:
                ground = view.sample(self._ground)
            label = f"{self._letter} = {short(round(height, 1))}"
            self._tiles[level] = Tile(SUBCORTEX, label, view, ground, self._sides)
        return self._tiles[level]

    def _is_cut(self, region: np.ndarray, levels: Sequence[int]) -> bool:
        return bool(np.isin(self._levels[region], levels).any())

    def _regions(self, inside: np.ndarray) -> list[np.ndarray]:
        """The voxels of each connected part, the largest first."""
        members, parts = np.flatnonzero(inside), connected_parts(self._structure, inside)
        return [members[parts == part] for part in np.argsort(-np.bincount(parts), kind="stable")]

    def _view(self, height: float) -> View:
        inverse = np.linalg.inv(self._turned.affine)[:3]
        voxels = np.rint(self._plane @ inverse[:, :2].T + inverse[:, 2:] @ [height, 1]).astype(int)
        places = (voxels - self._corner).clip(0, np.array(self._numbers.shape) - 1)
        numbers = self._numbers[tuple(np.moveaxis(places, -1, 0))]
        rows = np.flatnonzero((numbers >= 0).any(axis=1))
        if len(rows):  # most slices are far shorter than the whole
            numbers = numbers[max(rows[0] - 2, 0) : rows[-1] + 3]
        covered = numbers >= 0
        parts = np.where(covered, self.lattice.parts[numbers], -1)
        # Of two parts that touch only one gets the line, so that it is a pixel wide.
        beside = [np.roll(parts, shift, axis) for shift in (1, -1) for axis in (0, 1)]
        light = np.where(parts > np.min(beside, axis=0), _OUTLINE, 1)[covered].astype(np.float32)
        weights = sparse.csr_array(
            (np.ones(len(light), np.float32), numbers[covered], np.arange(len(light) + 1)),
            shape=(len(light), len(self._levels)),
        )
        return View(covered, weights, light)
