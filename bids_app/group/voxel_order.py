"""Bringing fits of the same voxels to one order, since programs list them in different ones."""

from dataclasses import replace

import numpy as np

from bids_app.geometry.lattice import Lattice, match_voxels, same_voxels
from bids_app.geometry.structure import Shape, Structure
from bids_app.glm.classical import ClassicalFit
from bids_app.spatial.model import SpatialFit

_BY_VOXEL = ("mask", "precision", "score", "noise_maps", "ar", "variance")


def voxel_order(own: Shape, wanted: Shape) -> np.ndarray | None:
    """The numbers that bring values from ``own`` to ``wanted``.

    None for meshes, for voxels that are in that order already, and for other voxels.
    """
    if not (isinstance(own, Lattice) and isinstance(wanted, Lattice)):
        return None
    if own.matches(wanted) or not same_voxels(own, wanted):
        return None
    return match_voxels(wanted, own)


def fit_in_order(fit: SpatialFit, wanted: Shape) -> SpatialFit:
    """The fit on ``wanted``, if it has those voxels in another order; and else as it is."""
    order = voxel_order(fit.structure.shape, wanted)
    if order is None:
        return fit
    runs = tuple(
        replace(run, **{name: getattr(run, name)[order] for name in _BY_VOXEL}) for run in fit.runs
    )
    scales = fit.scales
    if scales is not None:
        scale, widening = scales.scale.take(order, axis=1), scales.widening.take(order, axis=1)
        scales = replace(scales, scale=scale, widening=widening)
    return replace(fit, runs=runs, structure=Structure(wanted, fit.structure.name), scales=scales)


def classical_fit_in_order(fit: ClassicalFit, own: Shape, wanted: Shape) -> ClassicalFit:
    """The same for a classical fit, which does not hold the shape that it lies on, ``own``."""
    order = voxel_order(own, wanted)
    if order is None:
        return fit
    return replace(
        fit,
        mask=fit.mask[order],
        estimate=fit.estimate[order],
        covariance=fit.covariance[order],
        permuted=fit.permuted.take(order, axis=1),
    )
