"""How the outline of a brain in a mean volume lies against a template's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_app.geometry.ribbon import Grid

_POINTS = 2000
_SMOOTHING_MM = 3.0
_DEPTHS = np.arange(-20.0, 21)  # mm along a ray, outwards from the template's outline
_BRIGHT = 0.45  # of the median within the template
_LEAST_FOUND = 0.6  # of the rays; a slab has no outline to judge
_REWEIGHTINGS = 30


@dataclass(frozen=True, eq=False)
class Outline:
    """N points on the outside of a brain, in mm, and the outward normal at each."""

    points: np.ndarray
    normals: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, grid: Grid) -> "Outline":
        """``mask`` is true within the brain, and has the grid's shape."""
        sigmas = _SMOOTHING_MM / grid.voxel_size
        blurred = ndimage.gaussian_filter(mask.astype(np.float32), sigmas, mode="nearest")
        inside = ndimage.binary_fill_holes(blurred > 0.5)
        rim = np.argwhere(inside & ~ndimage.binary_erosion(inside, border_value=1))
        rim = rim[:: 1 + len(rim) // _POINTS]
        slopes = np.column_stack([own[tuple(rim.T)] for own in np.gradient(blurred)])
        normals = -slopes @ np.linalg.inv(grid.affine[:3, :3])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
        points = rim @ grid.affine[:3, :3].T + grid.affine[:3, 3]
        return cls(points + normals * grid.voxel_size.mean() / 2, normals)


@dataclass(frozen=True, eq=False)
class OutlineFit:
    """Where the edge of a brain was found, along N of a template's normals."""

    points: np.ndarray  # N x 3, in mm
    excess: np.ndarray  # N: how far each lies outside the template, in mm
    shift: np.ndarray  # x, y and z: the movement of the whole that best explains that


def fit_outline(mean: np.ndarray, grid: Grid, template: Outline) -> OutlineFit | None:
    """None if most of the outline cannot be seen. ``mean`` has a value for each voxel number.

    The shift is fitted by least absolute deviations, beside a change of size. So neither the
    places where a scan loses signal, nor a tight or a loose brain mask, count as a movement.
    """
    rays = template.points[:, None] + _DEPTHS[:, None] * template.normals[:, None]
    indices = np.moveaxis(grid.indices(rays), -1, 0)
    values = ndimage.map_coordinates(mean.reshape(grid.shape, order="F"), indices, order=1)
    in_view = (grid.voxels(rays.reshape(-1, 3)) >= 0).reshape(values.shape)
    level = np.median(values[:, _DEPTHS < 0].max(axis=1))
    # The edge ends the best stretch of bright samples. Dark ones count double, so that the skull
    # parts the brain from the scalp.
    gains = np.where(values > _BRIGHT * level, 1, -2).cumsum(axis=1)
    stretches = gains - np.minimum.accumulate(np.minimum(gains, 0), axis=1)
    ends = stretches.argmax(axis=1)
    beyond = np.minimum(ends + 3, len(_DEPTHS) - 1)
    found = (stretches.max(axis=1) >= 2) & (ends < beyond) & in_view[np.arange(len(ends)), beyond]
    if not level > 0 or found.mean() < _LEAST_FOUND:
        return None
    excess, normals = _DEPTHS[ends[found]] + 0.5, template.normals[found]
    design, weights = np.column_stack([normals, np.ones(len(excess))]), np.ones(len(excess))
    for _ in range(_REWEIGHTINGS):
        fitted = np.linalg.lstsq(design * weights[:, None], excess * weights)[0]
        weights = np.maximum(np.abs(excess - design @ fitted), 0.5) ** -0.5
    return OutlineFit(template.points[found] + excess[:, None] * normals, excess, fitted[:3])
