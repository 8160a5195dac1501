"""A mask of the locations that maps are written on, which may be finer than those fitted."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bids_app.geometry.resampling import nearest_operator
from bids_app.geometry.structure import Structure
from bids_app.wording import structure_name

log = logging.getLogger(__name__)

# What the maps that follow a mask hold outside it. NaN is kept for what was not fitted.
_OUTSIDE = {"excursion": 0, "active": 0, "fwer": 1, "mask": 0}


@dataclass(frozen=True, eq=False)
class SearchMask:
    """Where activation is looked for: by structure, true or false at each location of its maps."""

    locations: dict[str, np.ndarray]

    @property
    def structures(self) -> int:
        """How many it reaches into. The family-wise error is held over those alone."""
        return sum(bool(inside.any()) for inside in self.locations.values())

    def warn_if_without_data(
        self, structure: str, maps: Iterable[Mapping[str, np.ndarray]]
    ) -> None:
        """Warn if most of the mask in a structure was not fitted, in any of the contrasts' maps."""
        size = self.locations[structure].sum()
        fitted = min((np.sum(own["mask"] == 1) for own in maps if "mask" in own), default=size)
        if 2 * fitted < size:
            log.warning(
                "Only %d of the mask's %d locations in the %s have data. Nothing can be active in "
                "the rest.",
                fitted,
                size,
                structure_name(structure),
            )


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
