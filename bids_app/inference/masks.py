"""A mask of the locations that maps are written on, where the fit is on a coarser mesh."""

from collections.abc import Mapping

import numpy as np

from bids_app.geometry.resampling import nearest_operator
from bids_app.geometry.structure import Structure

# What the maps that follow a mask hold outside it. NaN is kept for what was not fitted.
_OUTSIDE = {"excursion": 0, "active": 0, "fwer": 1, "mask": 0}


def mask_on_fit(structure: Structure, mask: np.ndarray) -> np.ndarray:
    """The fitted locations that some written location of the ``mask`` takes its sets from."""
    if structure.output_weights is None:
        return mask
    return nearest_operator(structure.output_weights).T @ mask.astype(float) > 0


def cut_to_mask(maps: Mapping[str, np.ndarray], mask: np.ndarray) -> dict[str, np.ndarray]:
    """The maps (rows x V), with nothing active outside the ``mask`` (V).

    A coarse vertex at the mask's edge also stands for written vertices beyond it.
    """
    cut = dict(maps)
    for statistic in _OUTSIDE.keys() & maps.keys():
        values = maps[statistic]
        cut[statistic] = np.where(mask | np.isnan(values), values, np.float32(_OUTSIDE[statistic]))
    return cut
