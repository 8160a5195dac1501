"""A quick look at where a task has its effects, without a model of the noise or of space."""

import numpy as np

from bids_app.glm.checks import Regressors

_LONGEST_LAG = 20.0  # seconds
_VALUES_AT_ONCE = 2**19


def screening_t(series: np.ndarray, regressors: Regressors, tr: float) -> np.ndarray:
    """2K x N t values of a finite series (time x N), by least squares.

    The rows are each of the K fields against the baseline, and then each against the mean of the
    others; zero where the run has no such comparison. The errors allow for the residuals' own
    tapered autocorrelation.
    """
    present, keep, basis = regressors.present, regressors.keep, regressors.basis
    count = int(present.sum())
    against_others = (count * np.eye(count) - 1) / max(count - 1, 1)
    weights = np.vstack([np.eye(count), against_others])
    courses = weights @ np.linalg.solve(regressors.triangle, basis[:, -count:].T)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True).clip(1e-30)
    lags = np.arange(1, min(int(_LONGEST_LAG / tr) + 1, len(series) // 4))
    taper = 1 + np.cos(np.pi * lags / (len(lags) + 1))  # twice Tukey's, for both signs of a lag
    overlaps = taper * _lagged_products(courses.T, lags).T

    basis, courses = basis.astype(np.float32), courses.astype(np.float32)
    t = np.zeros((2 * len(present), series.shape[1]), np.float32)
    step = max(1, _VALUES_AT_ONCE // len(series))
    for start in range(0, series.shape[1], step):
        own = slice(start, start + step)
        part = (series[:, own] - series[keep, own].mean(axis=0)) * keep[:, None]
        residuals = part - basis @ (basis.T @ part)
        squares = np.einsum("tv,tv->v", residuals, residuals)
        extra = (overlaps @ _lagged_products(residuals, lags)).clip(0)
        error = np.sqrt((squares + extra) / regressors.dof)
        t[np.tile(present, 2), own] = courses @ part / np.where(error > 0, error, np.inf)
    return t


def _lagged_products(series: np.ndarray, lags: np.ndarray) -> np.ndarray:
    products = [np.einsum("tv,tv->v", series[lag:], series[:-lag]) for lag in lags]
    return np.reshape(products, (len(lags), series.shape[1]))
