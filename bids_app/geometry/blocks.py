"""A volume in blocks of a few voxels, so that a whole run can be looked at in little memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_app.geometry.ribbon import Grid

_BLOCK_MM = 4.0


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of about 4 mm over the voxels of ``fine``. Any last, partial ones are left out."""

    fine: Grid

    @cached_property
    def _sides(self) -> np.ndarray:
        return np.clip(np.rint(_BLOCK_MM / self.fine.voxel_size), 1, self.fine.shape).astype(int)

    @cached_property
    def grid(self) -> Grid:
        to_fine = np.diag([*self._sides, 1.0])
        to_fine[:3, 3] = (self._sides - 1) / 2
        return Grid(tuple((self.fine.shape // self._sides).tolist()), self.fine.affine @ to_fine)

    def sums(self, frame: np.ndarray) -> np.ndarray:
        """From a value for each voxel, by its number, to one for each block."""
        values = frame.reshape(self.fine.shape, order="F")
        for axis in (2, 1, 0):
            side, count = self._sides[axis], self.grid.shape[axis]
            along = np.moveaxis(values, axis, 0)
            first, *others = (along[start : side * count : side] for start in range(side))
            values = np.moveaxis(sum(others, first), 0, axis)
        return values.ravel(order="F")
