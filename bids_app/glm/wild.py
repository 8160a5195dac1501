"""Finding wild volumes: those that are missing, or far from what the rest of their run predicts.

One such volume spoils the mean and the least-squares fit, and so raises every other volume's
residual too. The worst are therefore set aside first, and the rest are judged by a fit without
them.
"""

import numpy as np

from bids_app.glm.checks import Regressors

RATIO = 10.0  # of a wild volume's residual power to the median volume's
_SAMPLE = 3000  # locations
# The most that one location adds to a volume's power, so that a tenth of them must be far off.
_LARGEST_SQUARE = 100.0
_MOST_MISSING = 0.01  # of the locations. Where a volume lacks fewer, those are left out instead
# Beyond this share of a run, there is no telling which volumes are the ordinary ones.
_MOST_SHARE = 1 / 3


def wild_volumes(bold: np.ndarray, regressors: Regressors) -> np.ndarray:
    """The numbers of the wild ones among the volumes in use. ``bold`` is time x location."""
    used = np.flatnonzero(regressors.keep)
    series = _sample(bold, used)
    if not series.size:
        return used[:0]
    missing = np.mean(~np.isfinite(series), axis=1) > _MOST_MISSING
    if missing.mean() > _MOST_SHARE:
        missing[:] = False
    series = series[:, np.isfinite(series[~missing]).all(axis=0)]
    if series.size:
        present = ~missing
        far = _far_from_fit(series[present], regressors.basis[used[present]])
        missing[present] = far
    return used[missing]


def _sample(bold: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The volumes in use, less each location's median, where most are finite and vary."""
    series = bold[:, :: max(1, bold.shape[1] // _SAMPLE)][used].astype(np.float64, order="C")
    series[~np.isfinite(series)] = np.nan
    series = series[:, np.mean(np.isnan(series), axis=0) <= _MOST_SHARE]
    if series.size:
        series -= _medians(series)
    return series[:, np.mean(np.abs(series) > 0, axis=0) > 0.25]


def _far_from_fit(series: np.ndarray, columns: np.ndarray) -> np.ndarray:
    fitted = np.ones(len(series), bool)
    fewest = max((1 - _MOST_SHARE) * len(series), columns.shape[1] + 3)
    ratios = power_ratios(series, columns, fitted)
    while True:
        worst = fitted & (ratios > max(RATIO, ratios[fitted].max() / 2))
        if not worst.any() or np.sum(fitted & ~worst) < fewest:
            # A volume that only stood beside a wild one is ordinary by the last fit.
            return ratios > RATIO
        fitted &= ~worst
        ratios = power_ratios(series, columns, fitted)


def power_ratios(series: np.ndarray, columns: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Each volume's mean squared studentised residual, over the median volume's.

    ``series`` (T x N) have a median of zero, and ``columns`` (T x P) are fitted to the volumes in
    ``fitted``. A volume that has a regressor of its own is compared with the median instead.
    """
    left, singular, right = np.linalg.svd(columns[fitted], full_matrices=False)
    rank = singular > 1e-8
    basis = columns @ (right[rank].T / singular[rank])
    residuals = series - basis @ (left[:, rank].T @ series[fitted])
    leverage = np.sum(basis**2, axis=1)
    variance = np.where(fitted, 1 - leverage, 1 + leverage)
    alone = (variance < 1e-6) | (np.sum((columns @ right[~rank].T) ** 2, axis=1) > 1e-6)
    squares = residuals**2 / np.maximum(variance, 1e-6)[:, None]
    # Series that the design fits but for rounding have no noise to compare with.
    spread = np.maximum(_variance(series**2), 1e-300)
    noise = np.maximum(_variance(squares[fitted & ~alone]), 1e-6 * spread)
    squares /= noise
    squares[alone] = series[alone] ** 2 / spread
    power = np.minimum(squares, _LARGEST_SQUARE).mean(axis=1)
    return power / max(np.median(power[fitted]), 0.5)


def _variance(squares: np.ndarray) -> np.ndarray:
    """That of Gaussian values, from the median of their squares."""
    return _medians(squares) / 0.455


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each column, without its NaN. NumPy sorts six times sooner than it finds a nanmedian."""
    ordered, counts = np.sort(values.T.copy()), np.sum(~np.isnan(values), axis=0)[:, None]
    return np.take_along_axis(ordered, np.hstack([counts - 1, counts]) // 2, axis=1).mean(axis=1)
