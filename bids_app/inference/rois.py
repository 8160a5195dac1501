"""One participant's region of interest: where it is measured, and a contrast's effect there."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bids_app.inference.intervals import Means
from bids_app.inference.localizers import Choice, cross_validated_mean, highest, leave_one_out
from bids_app.inference.roi_means import Patch, Weights, area_shares, region_mean


@dataclass(frozen=True, eq=False)
class Region:
    """A region's parts that have data, and what a localizer chose among their n locations."""

    patches: Mapping[str, Patch]  # by structure; none if the region cannot be measured
    chosen: np.ndarray | None = None  # n, true or false: what another task chose
    folds: dict[str, Choice] = field(default_factory=dict)  # by run: what the other runs chose
    localizer: Weights = field(default_factory=dict)  # the contrast that the folds chose by

    def chosen_by(self, z: Mapping[str, np.ndarray], percent: float) -> "Region":
        """Its highest locations in another task's maps of z, which are NaN where that has none."""
        own = [
            z[name][patch.locations] if name in z else np.full(len(patch.locations), np.nan)
            for name, patch in self.patches.items()
        ]
        chosen = highest(np.concatenate(own), percent)
        return replace(self, chosen=chosen) if chosen.any() else Region({})

    def cross_validated(self, localizer: Weights, percent: float) -> "Region":
        """For each run, its highest locations in the other runs' z of a contrast."""
        folds = leave_one_out(list(self.patches.values()), localizer, percent)
        return replace(self, folds=folds, localizer=localizer) if folds else Region({})

    def mean(self, weights: Weights) -> Means:
        """A contrast's effect. NaN if the region has no data on one of its conditions."""
        patches = list(self.patches.values())
        if self.folds:
            return cross_validated_mean(patches, self.folds, self.localizer, weights)
        return region_mean(patches, weights, chosen=self.chosen)

    @property
    def size(self) -> int:
        """How many locations are measured in a run."""
        return round(sum(own.sum() for own in self.shares().values()))

    def shares(self) -> dict[str, np.ndarray]:
        """By structure, the share of the runs in which each of a patch's locations is measured."""
        sizes = [len(patch.locations) for patch in self.patches.values()]
        shares = np.ones(sum(sizes)) if self.chosen is None else self.chosen.astype(float)
        if self.folds:
            shares = np.mean([choice.chosen for choice in self.folds.values()], axis=0)
        return dict(zip(self.patches, np.split(shares, np.cumsum(sizes)), strict=False))

    def run_weights(self, label: str) -> dict[str, np.ndarray] | None:
        """By structure, the weights on a patch's fitted locations that give a run's mean series.

        None if the region is not measured in that run.
        """
        patches = list(self.patches.values())
        is_measured = label in self.folds if self.folds else all(label in p.runs for p in patches)
        if not (patches and is_measured):
            return None
        shares = area_shares(patches, self.folds[label].chosen if self.folds else self.chosen)
        pairs = zip(self.patches.items(), shares, strict=True)
        return {name: own @ patch.interpolation for (name, patch), own in pairs}
