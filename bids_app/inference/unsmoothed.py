"""A participant's unsmoothed contrasts, with the noise that their regions are tested against."""

from functools import cached_property

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import check_present
from bids_app.inference.nulls import Noise, RegionTest
from bids_app.spatial.kernels import inverses
from bids_app.spatial.model import Runs, SpatialFit
from bids_app.spatial.observations import generator
from bids_app.threads import by_rows

_SHARE_STEPS = 4  # a run's share of the noise is rounded to this part of an equal share


class Unsmoothed:
    """Contrasts of some runs at each location of their mask (N of them), with no prior.

    ``fwhm`` sets the smoothing of the tests, which otherwise follows the noise.
    """

    def __init__(
        self, runs: Runs, structure: Structure, seed: int = 0, fwhm: float | None = None
    ) -> None:
        self._fit, self._structure, self._seed, self._fwhm = runs, structure, seed, fwhm
        self._noises: dict[tuple[float, ...], Noise] = {}
        self._last_maps: tuple[tuple[float, ...], np.ndarray] | None = None  # with their shares

    @classmethod
    def of(cls, fit: SpatialFit, fwhm: float | None = None) -> "Unsmoothed":
        return cls(fit, fit.structure, fit.settings.seed, fwhm)

    @cached_property
    def _precisions(self) -> list[np.ndarray]:
        fit = self._fit
        inside = (run.precision.compress(fit.mask, axis=0) for run in fit.runs)
        if fit.present.all():
            return list(inside)
        return [own.compress(fit.present, axis=1).compress(fit.present, axis=2) for own in inside]

    @cached_property
    def _covariance(self) -> np.ndarray:
        return by_rows(lambda *own: inverses(sum(own, np.zeros(1))), *self._precisions)

    @cached_property
    def _estimates(self) -> np.ndarray:
        score = np.sum([run.score for run in self._fit.runs], axis=0)
        return np.einsum(
            "vij,vj->vi", self._covariance, score[self._fit.mask][:, self._fit.present]
        )

    def _present(self, weights: np.ndarray) -> np.ndarray:
        check_present(weights, self._fit.fields, self._fit.present)
        return weights[..., self._fit.present]

    def estimate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The contrast with these weights on the fit's fields, and its variance. Each is N."""
        weights = self._present(weights)
        used = np.flatnonzero(weights)
        variance = self._covariance[:, used[:, None], used] @ weights[used] @ weights[used]
        return self._estimates @ weights, variance

    def standardised(self, matrix: np.ndarray) -> np.ndarray:
        """Rank x N: combinations of the matrix's rows whose errors are uncorrelated, of size 1.

        They depend on what the rows span, and not on how that is written.
        """
        _, singular, basis = np.linalg.svd(self._present(matrix), full_matrices=False)
        basis = basis[singular > 1e-8 * singular[0]]
        basis = np.linalg.eigh(basis @ self._covariance.mean(axis=0) @ basis.T)[1].T @ basis
        root = np.linalg.cholesky(basis @ self._covariance @ basis.T)
        return np.linalg.solve(root, (self._estimates @ basis.T)[..., None])[..., 0].T

    def residual_maps(self, matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """N x J maps, whose rows have length 1, of the contrast's noise; and their dof."""
        shares, mask = self._shares(matrix), self._fit.mask
        parts = [(share, run) for share, run in zip(shares, self._fit.runs, strict=True) if share]
        if self._last_maps is None or self._last_maps[0] != shares:
            maps = [share**0.5 * run.noise_maps.compress(mask, axis=0) for share, run in parts]
            self._last_maps = shares, np.hstack(maps)
        return self._last_maps[1], 1 / sum(share**2 / run.noise_dof for share, run in parts)

    def _shares(self, matrix: np.ndarray) -> tuple[float, ...]:
        """Each run's part of the variance. Rounding lets contrasts share their null fields."""
        sample = slice(None, None, max(1, len(self._covariance) // 1000))
        gains = self._covariance[sample] @ np.atleast_2d(self._present(matrix)).T
        parts = np.array(
            [np.sum(gains * (own[sample] @ gains), (1, 2)) for own in self._precisions]
        )
        steps = np.round(_SHARE_STEPS * len(parts) * np.mean(parts / parts.sum(axis=0), axis=1))
        return tuple((steps / steps.sum()).tolist())

    def noise(self, matrix: np.ndarray) -> Noise:
        """What a contrast's regions are tested against."""
        fit, shares = self._fit, self._shares(matrix)
        if shares not in self._noises:
            random = generator(self._seed, "+".join(fit.streams), "regions")
            maps, dof = self.residual_maps(matrix)
            runs = [(share, run.noise_dof) for share, run in zip(shares, fit.runs, strict=True)]
            noise = Noise(self._structure, fit.mask, maps, dof, random, self._fwhm, runs)
            self._noises[shares] = noise
        return self._noises[shares]

    def t_test(self, weights: np.ndarray) -> RegionTest:
        estimate, variance = self.estimate(weights)
        return self.noise(weights).t_test(estimate / np.sqrt(variance))

    def f_test(self, matrix: np.ndarray) -> RegionTest:
        return self.noise(matrix).f_test(self.standardised(matrix))
