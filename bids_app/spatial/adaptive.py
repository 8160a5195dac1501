"""The adaptive prior: field k is scale_k(v) u_k(v), with the stationary prior on u.

Activation is sparse, so one variance for a whole structure is too small at peaks and too large
elsewhere. A stationary fit serves as a pilot, which shows where there is more than noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_app.geometry.diffusion import diffuse
from bids_app.spatial.kernels import mix, roots
from bids_app.spatial.lanes import new_block
from bids_app.spatial.observations import Observation, generator, total
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
from bids_app.spatial.solver import Solver, posterior_precision

_SURROUNDINGS_MM = 20.0
_GAIN, _NOISE_MULTIPLE, _FLOOR = 1.5, 2.0, 0.2


@dataclass(frozen=True, eq=False)
class LocalScales:
    """Each K x V in single precision, and 1 where a field has no data."""

    scale: np.ndarray  # the local prior sd, over the stationary one
    widening: np.ndarray  # of the draws, since that sd is itself uncertain

    @classmethod
    def ones(cls, fields: int, size: int) -> "LocalScales":
        return cls(*np.ones((2, fields, size), np.float32))

    def take(self, fields: np.ndarray) -> "LocalScales":
        return LocalScales(self.scale[fields], self.widening[fields])

    def applied(self, run: Observation) -> Observation:
        """What the run says of u: with D = diag(scale), D H D and D r."""
        scale = self.scale.T
        precision = run.precision * scale[:, :, None] * scale[:, None, :]
        return replace(run, precision=np.ascontiguousarray(precision), score=run.score * scale)


def local_scales(
    domain: Domain, mask: np.ndarray, runs: Sequence[Observation], theta: np.ndarray, seed: int
) -> LocalScales:
    """For runs whose ``noise`` is like the data's, and the stationary fit's ``theta`` (K x 2)."""
    pilot, noise = _pilot(domain, runs, theta, seed)
    both = np.vstack([pilot**2, noise])[:, mask].T
    power, noise = np.split(diffuse(both, domain.structure, mask, _SURROUNDINGS_MM).T, 2)
    noise = np.maximum(noise, 1e-6 * noise.mean(axis=1, keepdims=True) + 1e-30)
    variance = _GAIN * np.maximum(power - _NOISE_MULTIPLE * noise, 0) + _FLOOR * noise
    scales = LocalScales.ones(*pilot.shape)
    scales.scale[:, mask] = np.sqrt(variance) / np.exp(theta[:, 1:])
    scales.widening[:, mask] = np.sqrt(np.maximum(power / variance, 1))
    return scales


def _pilot(
    domain: Domain, runs: Sequence[Observation], theta: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The stationary posterior mean, and the variance that the runs' noise leaves in it."""
    data = total(runs)
    size, fields = data.score.shape
    rest, x = new_block(fields, size), new_block(fields, size)
    for run in runs:
        run.noise(generator(seed, run.stream, "pilot"), x)
        mix(roots(run.precision), x, rest, True)
    rest[..., 0] = data.score.T
    operator = posterior_precision(Prior(domain, theta), data.precision)
    precondition = Preconditioner(domain, data.precision, theta, quick=True)
    Solver(fields, size).solve(operator, precondition, rest, x, relative=1e-3)
    return x[..., 0], np.mean(x[..., 1:] ** 2, axis=2)
