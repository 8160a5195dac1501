"""Draws from the fields' posterior.

With m the mean at the hyperparameters' mode, a pair of draws at a value theta is m + s ± d, where
A(theta) s = (Q(mode) - Q(theta)) m and A(theta) d = Q(theta)^(1/2) z + sum of H_run^(1/2) e_run.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import njit
from scipy.linalg import hadamard

from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.kernels import mix, roots, scatter
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.observations import Observation, generator, total, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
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
    spreads: np.ndarray  # K x V x at least pairs
    pairs: int
    iterations: int  # the most that one solve took

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A weighted sum of the fields: its mean (V), and its draws less the mean (V x draws)."""
        used = np.flatnonzero(weights)
        deviations = np.empty((self.mean.shape[1], 2 * self.pairs), np.float32)
        _combine(used, weights[used].astype(np.float32), self.shifts, self.spreads, deviations)
        return weights[used] @ self.mean[used], deviations

    def zeros(self, fields: int) -> "Draws":
        """An empty sum of this many fields, for draws like these to be added to."""
        mean, shifts, spreads = (np.zeros((fields, *a.shape[1:]), a.dtype) for a in self._arrays)
        return Draws(mean, shifts, spreads, self.pairs, 0)

    def add(self, target: int, other: "Draws", source: int, weight: float) -> None:
        """Add a multiple of another's field to one of these, draw by draw."""
        for ours, theirs in zip(self._arrays, other._arrays, strict=True):
            ours[target] += float(weight) * theirs[source]
        self.iterations = max(self.iterations, other.iterations)

    def summary(self) -> dict[str, float]:
        return {
            "Draws": 2 * self.pairs,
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
    values, pairs = shifts.shape[2], out.shape[1] // 2
    shift, spread = np.empty(pairs, np.float32), np.empty(pairs, np.float32)
    for v in range(len(out)):
        shift[:values], spread[:] = 0, 0
        for n in range(len(used)):
            weight, moved, own = weights[n], shifts[used[n], v], spreads[used[n], v]
            for j in range(values):
                shift[j] += weight * moved[j]
            for j in range(pairs):
                spread[j] += weight * own[j]
        filled = values
        while filled < pairs:
            copy = shift[filled : 2 * filled]
            for j in range(len(copy)):
                copy[j] = shift[j]
            filled *= 2
        above, below = out[v, :pairs], out[v, pairs:]
        for j in range(pairs):
            above[j], below[j] = shift[j] + spread[j], shift[j] - spread[j]


def hyperparameter_values(posterior: Gaussian, settings: ModelSettings) -> np.ndarray:
    """K x n x 2 values of equal weight to integrate over. For ``mode``, n is 1.

    They lie one standard deviation out on every axis, in a Hadamard design and its mirror image.
    That has the Gaussian's first three moments exactly, which so few random values would not.
    """
    if settings.integration == "mode":
        return posterior.mean[:, None]
    axes = posterior.mean.size
    rows = int(np.clip(2 ** np.ceil(np.log2(axes)), WIDTH // 2, _MOST_VALUES // 2))
    signs = hadamard(rows)[:, np.arange(axes) % rows]
    curvatures, turn = np.linalg.eigh(posterior.precision)
    offsets = signs @ (turn / np.sqrt(curvatures.clip(_WIDEST**-2))) @ turn.T
    offsets = np.stack([offsets, -offsets], axis=1).reshape(2 * rows, -1, 2)
    return posterior.mean[:, None] + offsets.transpose(1, 0, 2)


def draw(
    domain: Domain,
    runs: Sequence[Observation],
    mode: np.ndarray,
    values: np.ndarray,
    settings: ModelSettings,
    scales: LocalScales | None = None,
) -> Draws:
    """Draw with the hyperparameters at ``values``, which lie around ``mode``.

    With ``scales`` the prior is the adaptive one.
    """
    if scales is None:
        return _draw(domain, runs, mode, values, settings, None)
    mode, values = mode + scales.theta_change, values + scales.theta_change[:, None]
    draws = _draw(domain, list(map(scales.applied, runs)), mode, values, settings, scales.widening)
    draws.mean *= scales.scale
    draws.shifts *= scales.scale[..., None]
    draws.spreads *= scales.scale[..., None]
    return draws


def _draw(
    domain: Domain,
    runs: Sequence[Observation],
    mode: np.ndarray,
    values: np.ndarray,
    settings: ModelSettings,
    widening: np.ndarray | None,
) -> Draws:
    data, pairs = total(runs), -(-settings.draws // 2)
    size, fields = data.score.shape
    precondition = Preconditioner(
        domain, data.precision, mode, quick=False, scaled=widening is not None
    )
    solver = Solver(fields, size)
    # No map shows the other vertices, where the iteration is slowest.
    observed = np.array(data.precision.any(axis=(1, 2)), np.float32)
    solve = partial(solver.solve, relative=TOLERANCE, watched=observed)
    mean = solver.mean(domain, mode, data.precision, precondition, data.score.T)
    parts = [values[:, n : n + WIDTH] for n in range(0, values.shape[1], WIDTH)]
    priors = [Prior(domain, part) for part in parts]
    systems = [
        (posterior_precision(prior, data.precision), precondition.near(part))
        for prior, part in zip(priors, parts, strict=True)
    ]
    rest, x = new_block(fields, size), new_block(fields, size)

    shifts = np.zeros((fields, size, values.shape[1]), np.float32)
    if values.shape[1] > 1:
        for n, part in enumerate(parts):
            _pull(domain, mode, part, mean, rest)
            solve(*systems[n], rest, x)
            scatter(x, shifts, n * WIDTH)
        shifts = np.ascontiguousarray(shifts[..., :pairs])
        uses = np.bincount(np.arange(pairs) % shifts.shape[2]).astype(np.float32)
        moved = shifts @ uses / pairs
        shifts -= moved[..., None]
        mean += moved

    spreads = new_block(fields, size, -(-pairs // WIDTH)).reshape(fields, size, -1)
    field_random = generator(settings.seed, data.stream, "fields")
    noises = [(r, roots(r.precision), generator(settings.seed, r.stream, "noise")) for r in runs]
    scale = domain.mass.astype(np.float32) ** -0.5 * (1 if widening is None else widening)
    scale = np.repeat(scale[..., None], WIDTH, axis=-1)
    for n, start in enumerate(range(0, pairs, WIDTH)):
        white_noise(field_random, x)
        x *= scale
        priors[n % len(parts)].half(x, rest)
        for run, root, random in noises:
            run.noise(random, x)
            mix(root, x, rest, True)
        solve(*systems[n % len(parts)], rest, x)
        scatter(x, spreads, start)
    return Draws(mean, shifts, spreads, pairs, max(solver.iterations))


def _pull(
    domain: Domain, mode: np.ndarray, values: np.ndarray, mean: np.ndarray, out: np.ndarray
) -> None:
    """out = (Q(mode) - Q(value)) mean, with one of the ``values`` in each lane."""
    changes = domain.matern.term_weights(mode[:, None]) - domain.matern.term_weights(values)
    for k, field in enumerate(mean):
        out[k] = domain.terms(field) @ changes[k].T
