"""What is kept of the whitened residuals: maps for robust draws, and two diagnostics."""

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.checks import Regressors
from bids_app.glm.noise import whiten

_HALF_BAND_HZ = 0.015
_FEWEST_BINS = 4
_POWER_KEPT, _FREE_POWER_KEPT = 0.99, 0.98
_MOST_FREQUENCIES = 64
_ACF_LAGS = 10
_SAMPLE = 2000  # vertices or edges: enough for a diagnostic's mean


def unit_rows(maps: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(maps, axis=1, keepdims=True)
    return maps / np.where(lengths > 0, lengths, 1)


def maps_and_courses(
    innovations: np.ndarray, regressors: Regressors, ar: np.ndarray, tr: float | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """Maps B (N x J, rows of unit length), their degrees of freedom, and their courses (T x J).

    For white w, B @ w is the residuals' projection on a random time course with the whitened
    design's smoothed power spectrum, so it has the spatial correlation of the estimates' noise.
    Each map is the projection on one of the courses, which are orthogonal.
    """
    volumes = len(innovations)
    whitened = whiten(regressors.basis, ar.mean(axis=0))
    whitened[~regressors.keep] = 0
    basis, triangle = np.linalg.qr(whitened)
    count = len(regressors.triangle)
    fields = unit_rows((basis[:, -count:] @ triangle[-count:, -count:] @ regressors.triangle).T)

    half_band = max(_FEWEST_BINS, round(_HALF_BAND_HZ * volumes * (tr or 1)))
    power = (np.abs(np.fft.fft(fields)) ** 2).sum(axis=0)
    power = np.convolve(np.pad(power, half_band, "wrap"), np.ones(2 * half_band + 1), "valid")
    power = power[1 : (volumes + 1) // 2]
    strongest = np.argsort(-power, kind="stable")
    needed = np.searchsorted(np.cumsum(power[strongest]), _POWER_KEPT * power.sum()) + 1
    chosen = np.sort(strongest[:needed])
    # Thinning evenly keeps the shape of a long run's spectrum. It goes by the frequency's own
    # number, so that a run's structures keep the same ones, and their maps can be compared.
    step = -(-len(chosen) // _MOST_FREQUENCIES)
    chosen = chosen[chosen % step == 0][:_MOST_FREQUENCIES]

    phase = 2 * np.pi * np.outer(np.arange(volumes), chosen + 1) / volumes
    courses = np.hstack([np.cos(phase), np.sin(phase)]) * np.tile(np.sqrt(power[chosen]), 2)
    courses[~regressors.keep] = 0
    free = courses - basis @ (basis.T @ courses)
    # The regressors have taken many of these courses' combinations, which then need no map.
    power, turn = (part[..., ::-1] for part in np.linalg.eigh(free.T @ free))
    needed = np.searchsorted(np.cumsum(power), _FREE_POWER_KEPT * power.sum()) + 1
    power, turn = power[:needed], turn[:, :needed]
    turn = turn * np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(needed)])
    maps = unit_rows(innovations.T @ (courses @ turn).astype(np.float32))
    # Three digits are enough, and halve a stored fit.
    maps = maps.astype(np.float16).astype(np.float32)
    return maps, float(power.sum() ** 2 / np.sum(power**2)), (free @ turn).astype(np.float32)


def autocorrelation(innovations: np.ndarray) -> np.ndarray:
    """The mean autocorrelation at lags 1, 2, ...: near zero if the noise model fits."""
    series = unit_rows(innovations[:, :: max(1, innovations.shape[1] // _SAMPLE)].T)
    lags = range(1, min(_ACF_LAGS, len(innovations) - 1) + 1)
    return np.array([np.mean(np.sum(series[:, lag:] * series[:, :-lag], axis=1)) for lag in lags])


def neighbour_correlation(innovations: np.ndarray, structure: Structure, mask: np.ndarray) -> float:
    """The mean correlation between the two ends of an edge; 0 if the mask holds no edge."""
    pairs = structure.pairs_within(mask)[0]
    if not len(pairs):
        return 0.0
    one, other = (
        unit_rows(innovations[:, end].T) for end in pairs[:: max(1, len(pairs) // _SAMPLE)].T
    )
    return float(np.mean(np.sum(one * other, axis=1)))
