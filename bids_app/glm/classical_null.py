"""How the classical statistics vary when there is no effect."""

from collections.abc import Callable
from hashlib import sha256

import numpy as np

from bids_app.glm.checks import Regressors
from bids_app.glm.noise import whiten
from bids_app.glm.residuals import unit_rows

_SHUFFLES = 4


def generator(seed: int, stream: str) -> np.random.Generator:
    """Random numbers that are independent between streams, and from those of the spatial model."""
    digest = sha256(f"classical {stream}".encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16])])


def estimating_courses(regressors: Regressors, ar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The courses (n x T) on which a series whitened by ``ar`` gives the n fields present.

    Their products are the estimates' covariance. The second array (p x n x n) is how that grows
    with each coefficient, both through the whitened design and through the residual variance.
    """
    whitened = whiten(regressors.basis, ar)
    whitened[~regressors.keep] = 0
    whitened[: len(ar)] = 0
    inverse, count = np.linalg.pinv(whitened), len(regressors.triangle)
    courses = np.linalg.solve(regressors.triangle, inverse[-count:])
    coloured, slopes = _coloured(courses.T.copy(), ar), np.empty((len(ar), count, count))
    for lag in range(1, len(ar) + 1):
        design = courses[:, lag:] @ coloured[:-lag]
        residual = 2 * np.vdot(inverse[:, lag:].T, regressors.basis[:-lag]) / regressors.dof
        slopes[lag - 1] = design + design.T + residual * courses @ courses.T
    return courses, slopes


def _coloured(series: np.ndarray, ar: np.ndarray) -> np.ndarray:
    """Turn innovations (T x N) into the AR process, in place, from its first p values on."""
    backwards = ar[::-1].astype(series.dtype)
    for volume in range(len(ar), len(series)):
        series[volume] += backwards @ series[volume - len(ar) : volume]
    return series


def ar_errors(
    innovations: np.ndarray,
    regressors: Regressors,
    ar: np.ndarray,
    estimate_ar: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean error of estimated AR coefficients, and rows R whose R'R is its covariance.

    Shuffled ``innovations`` (volumes x N) keep their spatial correlation. Coloured by ``ar``, they
    are noise with known coefficients, so estimating those again shows the errors.
    """
    if not len(ar):
        return np.zeros(0), np.zeros((0, 0))
    rng, basis, samples = np.random.default_rng(0), regressors.basis.astype(np.float32), []
    for _ in range(_SHUFFLES):
        order = np.resize(rng.permutation(len(innovations)), len(basis))
        noise = _coloured(innovations[order], ar)
        noise[~regressors.keep] = 0
        noise -= basis @ (basis.T @ noise)
        samples.append(estimate_ar(noise) - ar)
    errors = np.concatenate(samples)
    bias = errors.mean(axis=0)
    return bias, np.linalg.qr(errors - bias, "r") / np.sqrt(len(errors))


def permuted_scores(
    series: np.ndarray, courses: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Reorder ``series`` (T x N) afresh for each of ``courses`` (n x T), and test it against that.

    Both are centred and of unit length in time. Reordering the course instead gives the same
    correlation, so all n fits are one product. The t statistics are returned as normal scores.
    """
    correlation = rng.permuted(courses, axis=1) @ series
    # Wallace's transformation of t, in terms of the correlation.
    squares = np.log(np.maximum(1 - correlation**2, 1e-7))
    squares *= 2.5 - len(series)
    return np.copysign(np.sqrt(squares, out=squares), correlation, out=squares)


def standardised(courses: np.ndarray) -> np.ndarray:
    """Each row centred and of unit length, in single precision."""
    return unit_rows(courses - courses.mean(axis=1, keepdims=True)).astype(np.float32, copy=False)
