"""The adaptive prior: field k is scale_k(v) u_k(v), with a stationary prior on u.

Activation is sparse, so one variance for a whole structure is too small at peaks and too large
elsewhere. A lightly smoothed estimate serves as a pilot, which shows where there is more than
noise. docs/validation.md says how the constants were chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_app.geometry.diffusion import Diffusion, diffuse
from bids_app.spatial.kernels import inverses
from bids_app.spatial.lanes import new_block
from bids_app.spatial.observations import Observation, generator, total
from bids_app.spatial.prior import Domain
from bids_app.threads import by_rows

PILOT_MM, SURROUNDINGS_MM = 6.0, 16.0
# With the pilot's power P and its noise N, the local variance is max(P - 1.5 N, 0) + floor N. The
# floor is by dimension, as is the shortening below: among voxels the prior is rougher.
_NOISE_MULTIPLE, _FLOOR = 1.5, {2: 0.1, 3: 0.01}
# That variance is itself uncertain, so the draws take it to be at least this many times P.
_LEAST_DRAWN = 1.25
# The scale now carries the broad shape of a field, so u needs less range than the whole had. The
# prior has its stated variance only if the range is more than the distance between locations.
_SHORTENING, _LEAST_SPACINGS = {2: 2.5, 3: 1.0}, 1.5
_SAMPLED_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class LocalScales:
    """For K fields at V locations, in single precision."""

    scale: np.ndarray  # K x V: the local prior sd, over the stationary one
    widening: np.ndarray  # K x V: of the prior's part in the draws
    theta_change: np.ndarray  # K x 2: from the stationary fit's hyperparameters to those of u

    @classmethod
    def neutral(cls, fields: int, size: int) -> "LocalScales":
        scale, widening = np.ones((2, fields, size), np.float32)
        return cls(scale, widening, np.zeros((fields, 2), np.float32))

    def take(self, fields: np.ndarray) -> "LocalScales":
        return LocalScales(*(array[fields] for array in vars(self).values()))

    def among(self, fields: np.ndarray, count: int) -> "LocalScales":
        """As the fields with these numbers, among ``count``."""
        whole = LocalScales.neutral(count, self.scale.shape[1])
        for name, array in vars(whole).items():
            array[fields] = getattr(self, name)
        return whole

    def applied(self, run: Observation) -> Observation:
        """What the run says of u: with D = diag(scale), D H D and D r."""
        scale = self.scale.T
        precision = run.precision * scale[:, :, None] * scale[:, None, :]
        return replace(run, precision=np.ascontiguousarray(precision), score=run.score * scale)


def local_scales(
    domain: Domain, mask: np.ndarray, runs: Sequence[Observation], theta: np.ndarray, seed: int
) -> LocalScales:
    """For runs whose noise is like the data's, and the stationary fit's ``theta`` (K x 2)."""
    pilot, noise = _pilot(domain, mask, runs, seed)
    dimension = domain.structure.dimension
    around = diffuse(np.hstack([pilot**2, noise]), domain.structure, mask, SURROUNDINGS_MM)
    power, noise = np.split(around.T, 2)
    noise = np.maximum(noise, 1e-6 * noise.mean(axis=1, keepdims=True))
    variance = np.maximum(power - _NOISE_MULTIPLE * noise, 0) + _FLOOR[dimension] * noise

    scales = LocalScales.neutral(len(theta), domain.size)
    scales.scale[:, mask] = np.sqrt(variance) / np.exp(theta[:, 1:])
    scales.widening[:, mask] = np.sqrt(np.maximum(_LEAST_DRAWN * power / variance, 1))
    shortest = np.log(domain.matern.unit_range / (_LEAST_SPACINGS * domain.spacing))
    scales.theta_change[:, 0] = np.minimum(np.log(_SHORTENING[dimension]), shortest - theta[:, 0])
    return scales


def _pilot(
    domain: Domain, mask: np.ndarray, runs: Sequence[Observation], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each field's own estimate, smoothed, and the variance that noise leaves in it. Both N x K."""
    data, smooth = total(runs), Diffusion(domain.structure, mask, PILOT_MM)
    covariance = by_rows(lambda own: inverses(own.astype(np.float64)), data.precision[mask])
    estimates = np.einsum("vij,vj->vi", covariance, data.score[mask])
    noise = np.zeros_like(estimates)
    for run in runs:
        own = by_rows(_variance_from, run.precision[mask], covariance)
        # The fields' variances differ by little but a factor, so one smoothing serves them all.
        shared = np.mean(own / np.maximum(own.mean(axis=0), 1e-300), axis=1, keepdims=True)
        maps = np.sqrt(shared, dtype=np.float32) * _noise_maps(run, seed)[mask]
        left = np.sum(smooth(maps) ** 2, axis=1, keepdims=True)
        noise += left * own / np.maximum(shared, 1e-300)
    return smooth(estimates), noise


def _variance_from(precision: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The part of the estimates' variances that one run's noise makes."""
    return np.einsum("vki,vik->vk", covariance, precision @ covariance).clip(0)


def _noise_maps(run: Observation, seed: int) -> np.ndarray:
    """V x J, whose products are the noise's covariance: the run's own, or else a sample."""
    if run.maps is not None:
        return run.maps
    samples = new_block(_SAMPLED_BLOCKS, len(run.score))
    run.noise(generator(seed, run.stream, "pilot"), samples)
    maps = np.hstack(list(samples))
    return maps / np.float32(np.sqrt(maps.shape[1]))
