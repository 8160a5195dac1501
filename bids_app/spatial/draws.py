"""Draws from the fields' posterior.

With m the mean at the hyperparameters' mode, a pair of draws at a value theta is m + s ± d, where
A(theta) s = (Q(mode) - Q(theta)) m and A(theta) d = Q(theta)^(1/2) z + sum of H_run^(1/2) e_run.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import njit

from bids_app.settings import ModelSettings
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.kernels import mix, roots
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.observations import Observation, generator, total, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior, apply_exactly
from bids_app.spatial.solver import Solver, posterior_precision

TOLERANCE = 1e-2  # of each draw, relative: far below the Monte Carlo error of any summary
_MOST_VALUES = 64  # of the hyperparameters; the pairs of draws take them in turn
# The Gaussian says nothing true about log values further out than this standard deviation.
_WIDEST = 1.0


@dataclass(eq=False)
class Draws:
    """Pair j of field k is mean[k] + shifts[k, :, j % n] ± spreads[k, :, j]."""

    mean: np.ndarray  # K x V
    shifts: np.ndarray  # K x V x n
    spreads: np.ndarray  # K x V x pairs
    iterations: int  # the most that one solve took

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A weighted sum of the fields: its mean (V), and its draws less the mean (V x draws)."""
        used = np.flatnonzero(weights)
        deviations = np.empty((self.mean.shape[1], 2 * self.spreads.shape[2]), np.float32)
        _combine(used, weights[used].astype(np.float32), self.shifts, self.spreads, deviations)
        return weights[used] @ self.mean[used], deviations

    def zeros(self, fields: int) -> "Draws":
        """An empty sum of this many fields, for draws like these to be added to."""
        mean, shifts, spreads = (np.zeros((fields, *a.shape[1:]), a.dtype) for a in self._arrays)
        return Draws(mean, shifts, spreads, 0)

    def add(self, target: int, other: "Draws", source: int, weight: float) -> None:
        """Add a multiple of another's field to one of these, draw by draw."""
        for ours, theirs in zip(self._arrays, other._arrays, strict=True):
            ours[target] += float(weight) * theirs[source]
        self.iterations = max(self.iterations, other.iterations)

    def summary(self) -> dict[str, float]:
        return {
            "Draws": 2 * self.spreads.shape[2],
            "SolverIterations": self.iterations,
            "SolverTolerance": TOLERANCE,
        }

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.mean, self.shifts, self.spreads


@njit(cache=True, fastmath=True)
def _combine(
    used: np.ndarray, weights: np.ndarray, shifts: np.ndarray, spreads: np.ndarray, out: np.ndarray
) -> None:
    values, pairs = shifts.shape[2], spreads.shape[2]
    shift, spread = np.empty(pairs, np.float32), np.empty(pairs, np.float32)
    for v in range(len(out)):
        shift[:values], spread[:] = 0, 0
        for n in range(len(used)):
            weight, moved, own = weights[n], shifts[used[n], v], spreads[used[n], v]
            for j in range(values):
                shift[j] += weight * moved[j]
            for j in range(pairs):
                spread[j] += weight * own[j]
        for j in range(values, pairs):
            shift[j] = shift[j - values]
        above, below = out[v, :pairs], out[v, pairs:]
        for j in range(pairs):
            above[j], below[j] = shift[j] + spread[j], shift[j] - spread[j]


def hyperparameter_values(posterior: Gaussian, settings: ModelSettings) -> np.ndarray:
    """K x n x 2 values to integrate over: opposite pairs, with the Gaussian's own moments.

    For ``mode``, n is 1.
    """
    if settings.integration == "mode":
        return posterior.mean[:, None]
    count = min(_MOST_VALUES, -(-settings.draws // (2 * WIDTH)) * WIDTH)
    white = generator(settings.seed, "", "theta").standard_normal((count // 2, posterior.mean.size))
    left, _, right = np.linalg.svd(white, full_matrices=False)
    white = left @ right
    white /= np.sqrt(np.mean(white**2, axis=0))
    curvatures, axes = np.linalg.eigh(posterior.precision)
    offsets = white @ (axes / np.sqrt(curvatures.clip(_WIDEST**-2))) @ axes.T
    offsets = np.stack([offsets, -offsets], axis=1).reshape(count, -1, 2)
    return posterior.mean[:, None] + offsets.transpose(1, 0, 2)


def draw(
    domain: Domain,
    runs: Sequence[Observation],
    mode: np.ndarray,
    values: np.ndarray,
    settings: ModelSettings,
) -> Draws:
    """Draw with the hyperparameters at ``values``, which lie around ``mode``."""
    data, pairs = total(runs), -(-settings.draws // 2)
    size, fields = data.score.shape
    precondition = Preconditioner(domain, data.precision, mode, quick=False)
    solver = Solver(fields, size)
    solve = partial(solver.solve, relative=TOLERANCE, each_field=True)
    mean = solver.mean(domain, mode, data.precision, precondition, data.score.T)
    priors = [Prior(domain, values[:, n : n + WIDTH]) for n in range(0, values.shape[1], WIDTH)]
    rest, x = new_block(fields, size), new_block(fields, size)

    shifts = np.zeros((fields, size, values.shape[1]), np.float32)
    if values.shape[1] > 1:
        for n, prior in enumerate(priors):
            _pull(domain, mode, prior, mean, rest)
            solve(posterior_precision(prior, data.precision), precondition, rest, x)
            shifts[..., n * WIDTH : (n + 1) * WIDTH] = x
        shifts = np.ascontiguousarray(shifts[..., :pairs])
        uses = np.bincount(np.arange(pairs) % shifts.shape[2]).astype(np.float32)
        moved = shifts @ uses / pairs
        shifts -= moved[..., None]
        mean += moved

    spreads = np.empty((fields, size, pairs), np.float32)
    field_random = generator(settings.seed, data.stream, "fields")
    noises = [(r, roots(r.precision), generator(settings.seed, r.stream, "noise")) for r in runs]
    scale = domain.mass.astype(np.float32)[:, None] ** -0.5
    for n, start in enumerate(range(0, pairs, WIDTH)):
        prior = priors[n % len(priors)]
        white_noise(field_random, x)
        x *= scale
        prior.half(x, rest)
        for run, root, random in noises:
            run.noise(random, x)
            mix(root, x, rest, True)
        solve(posterior_precision(prior, data.precision), precondition, rest, x)
        spreads[..., start : start + WIDTH] = x[..., : pairs - start]
    return Draws(mean, shifts, spreads, max(solver.iterations))


def _pull(
    domain: Domain, mode: np.ndarray, prior: Prior, mean: np.ndarray, out: np.ndarray
) -> None:
    """out = (Q(mode) - Q) mean in each lane, from Q = tau² (kappa⁴ C + 2 kappa² G + G C⁻¹ G)."""
    at_mode = apply_exactly(domain, mode, mean)
    for k, field in enumerate(mean):
        bent = domain.stiffness @ field
        terms = [domain.mass * field, 2 * bent, domain.stiffness @ (bent / domain.mass), at_mode[k]]
        kappa2, tau2 = prior.kappa2[k].astype(float), prior.tau[k].astype(float) ** 2
        weights = [-tau2 * kappa2**2, -tau2 * kappa2, -tau2, np.ones(WIDTH)]
        out[k] = np.transpose(terms) @ weights
