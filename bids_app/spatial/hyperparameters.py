"""The hyperparameters' posterior mode by safeguarded Newton steps, and the Gaussian there."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bids_app.spatial.cholesky import backend
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.observations import Observation
from bids_app.spatial.prior import Domain
from bids_app.spatial.score import Score
from bids_app.spatial.spectrum import Spectrum, spectral_mode

log = logging.getLogger(__name__)

MOST_STEPS = 60
_FIRST_STEP, _LONGEST_STEP = 0.5, 1.0
# Solves need only be accurate beside the last step, and at the end beside the tolerance.
_SHARE_OF_STEP, _SOLVE_ERROR = 0.05, 0.6
# The change in any log value within which the curvature is kept: on the way, and at the mode.
_SIMILAR_CURVATURE, _SAME_CURVATURE = 0.25, 0.05
_LOCAL = 8.0  # posterior standard deviations, within which the curvature changes little
# Keeps the curvature invertible where a flat hyperprior meets a field without signal.
_LEAST_CURVATURE = 1e-2


@dataclass(frozen=True)
class Convergence:
    converged: bool
    steps: int
    probes: int  # they leave an error of 1 / sqrt(probes) posterior standard deviations
    backend: str

    def summary(self) -> dict[str, object]:
        return {
            "Converged": self.converged,
            "NewtonSteps": self.steps,
            "Probes": self.probes,
            "Backend": self.backend,
        }


def find_mode(
    domain: Domain,
    datasets: Sequence[Observation],
    prior: Gaussian,
    seed: int,
) -> tuple[Gaussian, Convergence]:
    """The Laplace approximation, for datasets that each have their own fields under one prior."""
    scores = [Score(domain, data, seed) for data in datasets]
    theta, low, high = _start_and_bounds(domain, datasets)
    spectra = [Spectrum.of(domain, data, seed) for data in datasets]
    theta = spectral_mode(spectra, prior, theta, low, high)
    # The last step is taken too, and leaves an error that is small beside the probes' own.
    tolerance = 1.5 / np.sqrt(scores[0].probes)
    reach, last = np.full(len(theta), _FIRST_STEP), np.zeros_like(theta)
    steps, converged, previous, informed_at = 0, False, last, theta
    corrections = np.tile(np.eye(2), (len(theta), 1, 1))
    distance = np.sqrt(domain.size) / 10  # from the mode, in posterior standard deviations
    while not converged and steps < MOST_STEPS:
        steps += 1
        error = max(_SOLVE_ERROR * tolerance, _SHARE_OF_STEP * distance)
        slope = np.sum([score.gradient(theta, error) for score in scores], axis=0)
        if steps == 1 or np.abs(theta - informed_at).max() > _SIMILAR_CURVATURE:
            information, informed_at = _information(scores, theta), theta
        gradient, curvature = _with_prior(slope, information, prior, theta)
        free = ~(((theta <= low) & (gradient < 0)) | ((theta >= high) & (gradient > 0)))
        _learn(corrections, curvature, last, previous - gradient, tolerance / 4)
        corrected = _corrected(corrections, curvature)
        step = _newton_step(gradient, corrected, free.ravel())
        # A step out of bounds would mislead the other coordinate, so that is solved for again.
        free &= ~(((theta <= low) & (step < 0)) | ((theta >= high) & (step > 0)))
        step = _newton_step(gradient, corrected, free.ravel())
        sizes = np.sqrt(_by_field(step, curvature, step))
        distance = sizes.max()
        converged = bool(max(distance, error) < tolerance)
        if converged and np.abs(theta - informed_at).max() > _SAME_CURVATURE:
            curvature = _with_prior(slope, _information(scores, theta), prior, theta)[1]
        # A field that turns back has overshot, and a field that keeps on may stride again.
        turned = (np.sum(step * last, axis=1) < 0) & (_longest(step) > _longest(last) / 2)
        growth = 1.5 if steps > 1 else 1
        reach = np.where(turned, _longest(last) / 2, np.minimum(growth * reach, _LONGEST_STEP))
        reach = np.maximum(reach, tolerance / 2 * _longest(step) / np.maximum(sizes, 1e-12))
        step = _within(np.minimum(reach, _LONGEST_STEP), step, corrected, free)
        moved = (theta + step).clip(low, high)
        theta, last, previous = moved, moved - theta, gradient
        log.debug("Newton step %d moved by %.2f posterior sd.", steps, distance)
    if not converged:
        log.warning(
            "The fields' ranges and variances were still changing after %d steps, so the amount "
            "of smoothing is uncertain. Look for a condition with almost no data or signal.",
            steps,
        )
    return Gaussian(theta, curvature), Convergence(converged, steps, scores[0].probes, backend())


def _information(scores: Sequence[Score], theta: np.ndarray) -> np.ndarray:
    return np.sum([score.information(theta) for score in scores], axis=0)


def _with_prior(
    gradient: np.ndarray, curvature: np.ndarray, prior: Gaussian, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # Without signal the likelihood goes as -sd², whose curvature the average information misses.
    missed = np.maximum(0, -2 * gradient * [0, 1]).ravel()
    missed = np.maximum(missed - np.diag(curvature), 0)
    pull = (prior.precision @ (prior.mean - theta).ravel()).reshape(theta.shape)
    floor = np.maximum(_LEAST_CURVATURE - np.diag(prior.precision), 0)
    return gradient + pull, curvature + prior.precision + np.diag(missed + floor)


def _corrected(corrections: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """J B J' with a 2 x 2 block of J for each field, which stays positive definite."""
    whole = block_diag(*corrections)
    return whole @ curvature @ whole.T


def _learn(
    corrections: np.ndarray, curvature: np.ndarray, step: np.ndarray, drop: np.ndarray, least: float
) -> None:
    """Update the corrections by BFGS, from the ``drop`` in the gradient over the last ``step``.

    The average information assumes that the model is true, and along the ridge between range and
    sd it can be many times too small. Steps shorter than ``least`` show only the solver's error.
    """
    curvature = _corrected(corrections, curvature)
    blocks = np.einsum("kikj->kij", curvature.reshape(*step.shape, *step.shape))
    surprises = drop - (curvature @ step.ravel()).reshape(step.shape)
    for correction, block, own, surprise in zip(corrections, blocks, step, surprises, strict=True):
        expected = block @ own
        size, seen = own @ expected, own @ (expected + surprise)
        if size > _LOCAL**2 or seen < size / 4:
            correction[:] = np.eye(2)
        elif seen > least**2:
            change = np.outer(np.sqrt(size / seen) * (expected + surprise) - expected, own) / size
            correction += change @ correction


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray) -> np.ndarray:
    step = np.zeros(gradient.size)
    step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient.ravel()[free])
    return step.reshape(gradient.shape)


def _within(
    reach: np.ndarray, step: np.ndarray, curvature: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The step, shortened along the ridge between range and sd but not across it."""
    change = np.zeros_like(step)
    change[:, 0] = step[:, 0].clip(-reach, reach) - step[:, 0]
    pull = -(curvature @ change.ravel()).reshape(step.shape)
    step = step + change + _newton_step(pull, curvature, (free & (change == 0)).ravel())
    return step * np.minimum(1, reach / _longest(step))[:, None]


def _by_field(left: np.ndarray, curvature: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left' curvature right, within each field."""
    return np.einsum("ki,kikj,kj->k", left, curvature.reshape(*left.shape, *left.shape), right)


def _longest(step: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(step).max(axis=1), 1e-12)


def _start_and_bounds(
    domain: Domain, datasets: Sequence[Observation]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A first guess from the estimates' moments, and the range that the mesh and data resolve."""
    weight = np.concatenate([np.diagonal(data.precision, axis1=1, axis2=2) for data in datasets])
    score = np.concatenate([data.score for data in datasets])
    seen = (weight > 0).sum(axis=0)
    noise = seen / weight.sum(axis=0, dtype=np.float64)
    mean_z2 = np.sum(score**2 / np.where(weight > 0, weight, np.inf), axis=0) / seen
    sd = np.sqrt(noise * np.maximum(mean_z2 - 1, 0.02))

    spacing, extent = domain.spacing, domain.width
    ranges = np.array([[min(8 * spacing, extent / 2)], [10 * extent], [spacing / 4]])
    sds = np.array([sd, 1e-4 * np.sqrt(noise), 1e4 * np.maximum(sd, np.sqrt(noise))])
    guess, low, high = np.log(
        np.stack(np.broadcast_arrays(domain.matern.unit_range / ranges, sds), axis=2)
    )
    return guess, low, high
