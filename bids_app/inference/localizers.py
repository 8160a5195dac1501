"""A participant's most responsive locations within a region, and effects measured in them.

The locations are never chosen on the data that are measured: either on another task, or for each
run on the other runs.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from bids_app.inference.intervals import Means
from bids_app.inference.roi_means import Patch, Weights, area_shares, region_mean, run_labels

_BANDWIDTH = 0.4  # of the kernel at the cut, in standard deviations of one run's part of z
_REACH = 4.0  # bandwidths


@dataclass(frozen=True, eq=False)
class Choice:
    """A ranking of a region's n locations, over its patches in turn."""

    labels: tuple[str, ...]  # the runs that it was made on
    z: np.ndarray
    sd: np.ndarray  # of the estimates that z was made of
    chosen: np.ndarray  # true or false


def localizer_z(
    patch: Patch, localizer: Weights, labels: Collection[str]
) -> tuple[np.ndarray, np.ndarray]:
    """A contrast's z at a patch's locations, as smooth as the test of regions', and its sd."""
    estimate, errors = patch.contrast(localizer, labels)
    variance = np.zeros(len(patch.locations))
    for label, sd in errors.items():
        variance += np.sum(_noise(patch, patch.smoothing, label, sd) ** 2, axis=1)
    return patch.smoothing @ estimate / np.sqrt(variance), np.sqrt(variance)


def highest(z: np.ndarray, percent: float) -> np.ndarray:
    """Marks the highest ``percent`` of the values that are not NaN, and at least one."""
    count = max(1, math.floor(np.count_nonzero(np.isfinite(z)) * percent / 100 + 0.5))
    chosen = np.zeros(len(z), bool)
    chosen[np.argsort(-z, kind="stable")[:count]] = True
    return chosen & np.isfinite(z)


def leave_one_out(
    patches: Sequence[Patch], localizer: Weights, percent: float
) -> dict[str, Choice]:
    """For each run, the choice of the other runs, if they have the localizer's conditions."""
    every, choices = run_labels(patches), {}
    for label in every:
        others = tuple(other for other in every if other != label)
        if all(label in patch.runs and patch.has(localizer, others) for patch in patches):
            z, sd = np.hstack([localizer_z(patch, localizer, others) for patch in patches])
            choices[label] = Choice(others, z, sd, highest(z, percent))
    return choices


def cross_validated_mean(
    patches: Sequence[Patch], choices: dict[str, Choice], localizer: Weights, weights: Weights
) -> Means:
    """The mean over the folds of a contrast, each measured in one run at the others' choice."""
    folds = [label for label in choices if all(patch.has(weights, [label]) for patch in patches)]
    if not folds:
        return Means.missing(1)
    parts = [region_mean(patches, weights, [label], choices[label].chosen) for label in folds]
    mean = Means.weighted_sum(parts, [1 / len(folds)] * len(folds))
    measured = {label: _Fold(patches, label, choices[label], localizer, weights) for label in folds}
    shared = sum(
        np.sum(
            measured[one].response_to(measured[other])
            * measured[other].response_to(measured[one]).T
        )
        for one, other in combinations(folds, 2)
    )
    return replace(mean, variance=mean.variance + 2 * max(shared, 0) / len(folds) ** 2)


class _Fold:
    """What the covariance of two folds needs of each.

    Noise that raises a location in run r makes fold s choose it, and is also measured in fold r
    if run s chose it. So the folds covary, though each is unbiased. By Stein's lemma, the
    covariance is the trace of A(r, s) A(s, r), where A(r, s) says how the noise that fold r
    measures changes with the noise of run s, through the choice.
    """

    def __init__(
        self,
        patches: Sequence[Patch],
        label: str,
        choice: Choice,
        localizer: Weights,
        weights: Weights,
    ) -> None:
        self._patches, self._label = patches, label
        self._errors = [patch.contrast(weights, [label])[1][label] for patch in patches]
        # The covariance of the localizer's estimate with the contrast's in any one of its runs.
        self._covariances = [
            patch.gains(localizer, choice.labels)
            @ [weights.get(name, 0.0) for name in patch.runs[label].fields]
            for patch in patches
        ]
        self._sd = choice.sd
        self._near, self._density = _density_at_cut(patches, choice)
        noise = self._near_cut([patch.interpolation for patch in patches], label, self._errors)
        # The number chosen is fixed, so what raises all the locations near the cut changes nothing.
        centre = self._density @ noise / max(self._density.sum(), 1e-300)
        self._measured = self._density[:, None] * (noise - centre)

    def _near_cut(
        self, operators: Sequence[sparse.csr_array], label: str, sds: Sequence[np.ndarray]
    ) -> np.ndarray:
        """A run's residual maps with these sds, through each patch's operator, near the cut.

        Structures are taken to be independent, which here errs toward a larger covariance.
        """
        ends = np.cumsum([len(patch.locations) for patch in self._patches])[:-1]
        parts = zip(self._patches, operators, sds, np.split(self._near, ends), strict=True)
        return linalg.block_diag(
            *(_noise(patch, own[near], label, sd) for patch, own, sd, near in parts)
        )

    def response_to(self, other: "_Fold") -> np.ndarray:
        """A(r, s), between the residual maps of this fold's run and of the other's."""
        pairs = zip(self._covariances, other._errors, strict=True)
        smoothings = [patch.smoothing for patch in self._patches]
        change = self._near_cut(
            smoothings, other._label, [covariance / sd for covariance, sd in pairs]
        )
        return self._measured.T @ (change / self._sd[self._near, None])


def _density_at_cut(patches: Sequence[Patch], choice: Choice) -> tuple[np.ndarray, np.ndarray]:
    """The locations whose z is near the cut, and how fast each one's weight grows with its z."""
    if choice.chosen.all():
        return ~choice.chosen, np.zeros(0)
    cut = (choice.z[choice.chosen].min() + choice.z[~choice.chosen].max()) / 2
    width = _BANDWIDTH / np.sqrt(len(choice.labels))
    distance = (choice.z - cut) / width
    near, shares = np.abs(distance) < _REACH, np.concatenate(area_shares(patches))
    kernel = np.exp(-0.5 * distance[near] ** 2) / (width * np.sqrt(2 * np.pi))
    return near, kernel * shares[near] / shares[choice.chosen].sum()


def _noise(patch: Patch, operator: sparse.csr_array, label: str, sd: np.ndarray) -> np.ndarray:
    """What an operator on the fitted locations makes of a run's residual maps, scaled by ``sd``."""
    return (operator * sd) @ patch.runs[label].noise_maps
