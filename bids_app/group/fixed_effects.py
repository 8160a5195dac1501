"""The joint model's test of regions: a weighted sum of participants, against their own noise."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.residuals import unit_rows
from bids_app.group.contrasts import GroupContrast
from bids_app.group.study import Study
from bids_app.inference.nulls import Noise, RegionTest
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.spatial.observations import generator

_MAPS = 128


class WeightedSum:
    """Independent estimates and their residual maps, summed at the M locations of a mask.

    The residual maps are dealt in turn to a fixed number of sums, each with a random sign. Those
    have the noise's size and spatial correlation, however many participants there are.
    """

    def __init__(self, rows: int, size: int, random: np.random.Generator) -> None:
        self._estimates, self._covariance = np.zeros((size, rows)), np.zeros((size, rows, rows))
        self._maps, self._power = np.zeros((size, _MAPS), np.float32), np.zeros(_MAPS)
        self._random, self._next = random, 0
        self._own_error = self._own_squares = 0.0
        self._parts: list[tuple[float, float]] = []  # each one's variance, and its runs' dof

    def add(
        self,
        weights: np.ndarray,
        estimates: np.ndarray,
        covariance: np.ndarray,
        maps: np.ndarray,
        dof: float,
        run_dof: float,
    ) -> None:
        """``weights`` has a value for each term, and the others are M x R, M x R x R and M x J.

        ``dof`` is that of the maps, and ``run_dof`` that of a typical one of their runs.
        """
        self._estimates += np.kron(weights, estimates)
        self._covariance += np.kron(np.outer(weights, weights), covariance)
        variance = weights @ weights * np.einsum("vrr->v", covariance)
        maps = maps * np.sqrt(variance, dtype=np.float32)[:, None]
        maps *= self._random.choice(np.array([-1, 1], np.float32), maps.shape[1])
        power = np.einsum("vj,vj->j", maps, maps).astype(float)
        self._own_error += power.sum() ** 2 / dof
        self._own_squares += power @ power
        self._parts.append((power.sum(), run_dof))
        add_in_turn(self._power, power, self._next)
        self._next = add_in_turn(self._maps, maps, self._next)

    @property
    def dof(self) -> float:
        """Satterthwaite's, with the error that comes of maps sharing a sum."""
        sharing = self._power @ self._power - self._own_squares
        return float(self._power.sum() ** 2 / (self._own_error + sharing))

    def test(self, structure: Structure, mask: np.ndarray, is_f_test: bool) -> RegionTest:
        maps = unit_rows(self._maps[:, self._power > 0])
        # Real noise misfits its model in everyone, so people count as one person's runs do.
        runs = [(power / self._power.sum(), dof) for power, dof in self._parts]
        noise = Noise(structure, mask, maps, self.dof, self._random, runs=runs)
        root = np.linalg.cholesky(self._covariance)
        scores = np.linalg.solve(root, self._estimates[..., None])[..., 0].T
        return noise.f_test(scores) if is_f_test else noise.t_test(scores[0])


def add_in_turn(total: np.ndarray, part: np.ndarray, start: int) -> int:
    """Add along the last axis from ``start``, going round. Returns where the next part starts."""
    while count := min(part.shape[-1], total.shape[-1] - start):
        total[..., start : start + count] += part[..., :count]
        part, start = part[..., count:], (start + count) % total.shape[-1]
    return start


def weighted_sums(
    study: Study, contrasts: Sequence[GroupContrast], seed: int
) -> dict[tuple[GroupContrast, str | None], WeightedSum]:
    """One for each contrast and term, from one pass over the fits."""
    sums = {
        (group, term): WeightedSum(
            len(np.atleast_2d(weights)) * len(group.tested.rows),
            int(study.mask.sum()),
            generator(seed, "joint", "regions"),
        )
        for group in contrasts
        for term, weights in group.terms.items()
    }
    for number in sorted({number for group in contrasts for number in group.participants}):
        for session, fit in study.fits(number):
            unsmoothed, inside = Unsmoothed.of(fit), study.mask[fit.mask]
            scale = study.session_scale(session, fit.fields)
            run_dof = float(np.mean([run.noise_dof for run in fit.runs]))
            for group in (group for group in contrasts if number in group.participants):
                matrix = scale * group.matrix(session.own(group.contrast), fit.fields)
                maps, dof = unsmoothed.residual_maps(matrix)
                own = [*_estimates(unsmoothed, matrix), maps]
                own = own if inside.all() else [part[inside] for part in own]
                for term, weights in group.terms.items():
                    shares = np.atleast_2d(weights)[:, group.participants.index(number)]
                    sums[group, term].add(shares, own[0], own[1], own[2], dof, run_dof)
    return sums


def _estimates(unsmoothed: Unsmoothed, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' estimates and their covariance, by location."""
    estimates, variances = zip(*map(unsmoothed.estimate, matrix), strict=True)
    covariance = np.transpose(variances)[:, None] * np.eye(len(matrix))
    for i, j in combinations(range(len(matrix)), 2):
        together = unsmoothed.estimate(matrix[i] + matrix[j])[1]
        covariance[:, i, j] = covariance[:, j, i] = (together - variances[i] - variances[j]) / 2
    return np.transpose(estimates), covariance
