"""A participant's mean effects in regions, with the prior left aside.

A prior that shrinks every location toward zero shrinks their mean too. So a region's effect is the
mean of the unsmoothed estimates, weighted by area. Its variance is that of the same mean in the
residual maps, which have the noise's correlation between locations.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, compress

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.resampling import nearest_operator
from bids_app.geometry.smoothing import FWHM_PER_SIGMA
from bids_app.geometry.structure import Structure
from bids_app.geometry.weights import restrict
from bids_app.glm.evidence import BY_LOCATION, RunEvidence
from bids_app.inference.intervals import Means
from bids_app.inference.nulls import further_smoothing
from bids_app.spatial.model import SpatialFit

Weights = Mapping[str, float]  # a contrast, by field
Runs = Mapping[str, RunEvidence]  # by the run's label

# The maps' own count of degrees of freedom holds for noise with a smooth spectrum. A region's mean
# is led by what its locations share, such as responses that the design misses, and that lies in a
# few narrow peaks. On real runs its variance is as uncertain as with this share of that count.
DOF_SHARE = 0.4
_THICKNESS_MM = 2.5  # of the cortex: what makes a voxel's volume an area, where a region has both
_LEAST_OVERLAP = 0.8


def at_rows(run: RunEvidence, rows: np.ndarray) -> RunEvidence:
    """A run's evidence at some of the fitted locations."""
    return replace(run, **{name: getattr(run, name)[rows] for name in BY_LOCATION})


def fitted_rows(structure: Structure, inside: np.ndarray) -> np.ndarray:
    """The numbers of the fitted locations that give the maps their values where ``inside`` is."""
    wanted, weights = np.flatnonzero(inside), structure.output_weights
    return wanted if weights is None else np.unique(weights[wanted].indices)


@dataclass(frozen=True, eq=False)
class Patch:
    """What a participant's runs say at the n locations of a region in one structure.

    The locations are those of the maps. Their values are means of N fitted ones.
    """

    structure: Structure
    locations: np.ndarray  # n: those of the region that have data
    areas: np.ndarray  # n, in mm²
    rows: np.ndarray  # N, among the fitted locations
    interpolation: sparse.csr_array  # n x N
    runs: Runs  # with arrays of N rows
    _covariances: dict[tuple[str, ...], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, structure: Structure, inside: np.ndarray, runs: Runs, held: np.ndarray | None = None
    ) -> "Patch":
        """``inside`` marks locations of the maps.

        The runs' arrays may hold only the fitted locations with the numbers ``held``, in order.
        """
        wanted, rows = np.flatnonzero(inside), fitted_rows(structure, inside)
        own = rows if held is None else np.searchsorted(held, rows)
        usable = np.all([run.mask[own] for run in runs.values()], axis=0)
        if structure.output_weights is None:
            has_data, interpolation = usable, sparse.eye_array(usable.sum(), format="csr")
        else:
            weights = structure.output_weights[wanted][:, rows]
            has_data = nearest_operator(weights) @ usable > 0
            interpolation = restrict(weights[has_data][:, usable])
        runs = {label: at_rows(run, own[usable]) for label, run in runs.items()}
        output, locations = structure.output, wanted[has_data]
        if isinstance(output.shape, Lattice):
            areas = np.full(len(locations), output.shape.voxel_volume / _THICKNESS_MM)
        else:
            areas = output.extents[locations]
        return cls(structure, locations, areas, rows[usable], interpolation, runs)

    @cached_property
    def smoothing(self) -> sparse.csr_array:
        """n x N: the interpolation, after the smoothing that the test of regions would add.

        Its kernel is a Gaussian of the straight distance, among the patch's own locations.
        """
        correlation = np.mean([run.neighbour_correlation for run in self.runs.values()])
        spacing = self.structure.squared_lengths.mean() if len(self.structure.neighbours) else 0
        sigma = further_smoothing(float(correlation), spacing) / FWHM_PER_SIGMA
        if not sigma:
            return self.interpolation
        tree = KDTree(self.structure.points[self.rows])
        pairs = tree.sparse_distance_matrix(tree, 3 * sigma, output_type="ndarray")
        entries = np.exp(-0.5 * (pairs["v"] / sigma) ** 2), (pairs["i"], pairs["j"])
        return self.interpolation @ restrict(sparse.csr_array(entries))

    def has(self, weights: Weights, labels: Collection[str]) -> bool:
        """Whether these runs have every condition of a contrast."""
        return set(weights) <= set(self._present(labels))

    def _present(self, labels: Collection[str]) -> list[str]:
        runs = [run for label, run in self.runs.items() if label in labels]
        if not runs:
            return []
        found = np.any([run.precision[0].diagonal() > 0 for run in runs], axis=0)
        return list(compress(runs[0].fields, found))

    def gains(self, weights: Weights, labels: Collection[str]) -> np.ndarray:
        """N x K: the covariance of each field's estimate with the contrast's, from these runs."""
        key = tuple(label for label in self.runs if label in labels)
        fields, present = self.runs[key[0]].fields, self._present(key)
        used = np.isin(fields, present)
        if key not in self._covariances:
            precision = np.sum([self.runs[label].precision for label in key], axis=0, dtype=float)
            self._covariances[key] = np.linalg.inv(precision[:, used][:, :, used])
        gains = np.zeros((len(self.rows), len(fields)))
        gains[:, used] = self._covariances[key] @ [weights.get(name, 0.0) for name in present]
        return gains

    def contrast(
        self, weights: Weights, labels: Collection[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The estimate from these runs (N), and by run the sd (N) of its part of the error."""
        gains, estimate, errors = self.gains(weights, labels), np.zeros(len(self.rows)), {}
        for label, run in self.runs.items():
            if label in labels:
                estimate += np.einsum("vk,vk->v", gains, run.score)
                part = np.einsum("vk,vk->v", gains, np.einsum("vij,vj->vi", run.precision, gains))
                errors[label] = np.sqrt(np.maximum(part, 0))
        return estimate, errors


def run_labels(patches: Sequence[Patch]) -> list[str]:
    """The runs that any of the patches has."""
    return list(dict.fromkeys(label for patch in patches for label in patch.runs))


def weighted_means(
    patches: Sequence[Patch],
    shares: Sequence[sparse.csr_array | np.ndarray],
    weights: Weights,
    labels: Collection[str],
) -> Means:
    """R weighted sums of a contrast's estimates from some runs.

    ``shares`` has for each patch the R x n weights of its locations. All is NaN if the runs lack
    a condition of the contrast.
    """
    count = shares[0].shape[0]
    if not all(patch.has(weights, labels) for patch in patches):
        return Means.missing(count)
    effect = np.zeros(count)
    residuals: dict[str, list[tuple[RunEvidence, np.ndarray]]] = {}
    for patch, own in zip(patches, shares, strict=True):
        on_fit = own @ patch.interpolation
        estimate, errors = patch.contrast(weights, labels)
        effect += on_fit @ estimate
        for label, sd in errors.items():
            run = patch.runs[label]
            means = (on_fit * sd).astype(np.float32) @ run.noise_maps
            residuals.setdefault(label, []).append((run, means.astype(float)))
    parts = [_run_variance(own) for own in residuals.values()]
    return Means.of_parts(effect, *zip(*parts, strict=True))


def _run_variance(parts: Sequence[tuple[RunEvidence, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """One run's variance (R) and its dof, from each structure's means (R x J) of residual maps."""
    own = np.array([np.sum(means**2, axis=1) for _, means in parts])
    variance = own.sum(axis=0)
    dof = np.average(
        np.broadcast_to([[run.noise_dof] for run, _ in parts], own.shape), 0, own + 1e-300
    )
    for first, second in combinations(range(len(parts)), 2):
        (one, left), (other, right) = parts[first], parts[second]
        turn = _alignment(one, other)
        if turn is None:  # The most that they can share.
            variance += 2 * np.sqrt(own[first] * own[second])
        else:
            variance += 2 * np.sum(left @ turn * right, axis=1)
    return variance, np.maximum(DOF_SHARE * dof, 1)


def _alignment(one: RunEvidence, other: RunEvidence) -> np.ndarray | None:
    """What turns one structure's residual maps into those on the other's time courses.

    None if the courses were not stored, or have too little in common.
    """
    if one.noise_courses is None or other.noise_courses is None:
        return None
    courses = one.noise_courses.astype(float), other.noise_courses.astype(float)
    first, second = (np.linalg.norm(own, axis=0) for own in courses)
    turn = courses[0].T @ courses[1] / np.outer(first, second)
    overlap = first @ turn**2 @ second / (np.linalg.norm(first) * np.linalg.norm(second))
    return turn if overlap >= _LEAST_OVERLAP else None


def area_shares(patches: Sequence[Patch], chosen: np.ndarray | None = None) -> list[np.ndarray]:
    """Each location's share of a region's area, by patch.

    ``chosen`` marks the locations that count, over the patches in turn.
    """
    areas = np.concatenate([patch.areas for patch in patches])
    if chosen is not None:
        areas = areas * chosen
    ends = np.cumsum([len(patch.areas) for patch in patches])
    return np.split(areas / areas.sum(), ends[:-1])


def region_mean(
    patches: Sequence[Patch],
    weights: Weights,
    labels: Collection[str] | None = None,
    chosen: np.ndarray | None = None,
) -> Means:
    """A contrast's mean over one region, or over its ``chosen`` locations. By default of all runs.

    ``patches`` are the region's parts that have data, one for each structure.
    """
    if not patches:
        return Means.missing(1)
    shares = [own[None] for own in area_shares(patches, chosen)]
    return weighted_means(patches, shares, weights, labels or run_labels(patches))


def fit_mean(fit: SpatialFit, weights: Weights, mask: np.ndarray) -> Means:
    """A contrast's mean over the fitted locations where ``mask`` (V) is true."""
    patch = Patch.of(fit.structure, mask, dict(zip(fit.streams, fit.runs, strict=True)))
    return region_mean([patch] if len(patch.locations) else [], weights)
