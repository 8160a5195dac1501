"""Sparse operators whose rows are weighted means, and which values may enter those."""

import numpy as np
from scipy import sparse

OUTSIDE_SCAN = 0.01  # of the typical size of a signal
_FAR_OFF = 5  # times the median volume's distance from the median image
_FEWEST_VOLUMES, _SAMPLED_PLACES = 10, 1000


def restrict(
    weights: sparse.csr_array, columns: np.ndarray | None = None, rows: np.ndarray | None = None
) -> sparse.csr_array:
    """Keep the weights within two masks, and scale each row that has any left to sum to 1."""
    kept = sparse.csr_array(weights, dtype=np.float32, copy=True)
    if columns is not None:
        kept.data *= columns[kept.indices]
    if rows is not None:
        kept.data *= np.repeat(rows, np.diff(kept.indptr))
    kept.eliminate_zeros()
    kept.data /= np.repeat(kept @ np.ones(kept.shape[1]), np.diff(kept.indptr))
    return kept


def filled_rows(weights: sparse.csr_array) -> np.ndarray:
    """Which rows have any weight."""
    return np.diff(weights.indptr) > 0


def average(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Apply the weights to each row of ``values`` (N x V). A result without weights is NaN."""
    means = weights @ values.T
    means[~filled_rows(weights)] = np.nan
    return means.T


def sound_volumes(series: np.ndarray) -> np.ndarray:
    """Which rows of a series (time x place) are not blank, missing or far off, in whole or part.

    Places are judged by these alone. Which volumes the fit leaves out is decided later.
    """
    sound = np.ones(len(series), bool)
    if len(series) < _FEWEST_VOLUMES or not series.size:
        return sound
    sample = series[:, :: 1 + series.shape[1] // _SAMPLED_PLACES].astype(np.float64)
    missing = ~np.isfinite(sample)
    sample[missing] = 0
    distance = np.abs(sample - np.median(sample, axis=0)).mean(axis=1)
    if np.median(distance) > 0:
        sound &= distance < _FAR_OFF * np.median(distance)
    lost = missing.mean(axis=1)
    sound &= lost < np.median(lost) + 0.01
    return sound if sound.mean() > 0.5 else np.ones(len(series), bool)


def has_signal(series: np.ndarray) -> np.ndarray:
    """Which columns of a series (time x place) are finite, vary, and lie within the scan.

    Outside a scan, interpolation leaves values that are near zero but not constant.
    """
    sound = sound_volumes(series)
    rows = series if sound.all() else series[sound]
    low, high = rows.min(axis=0), rows.max(axis=0)
    varies = np.isfinite(low) & np.isfinite(high) & (low < high)
    if not varies.any():
        return varies
    sizes = np.maximum(high, -low)
    return varies & (sizes > OUTSIDE_SCAN * typical_level(sizes[varies]))


def typical_level(sizes: np.ndarray) -> float:
    """The median of the sizes of a signal, among the places that a scan covers.

    Those may be few. The rest are told by being under a tenth of the 98th percentile.
    """
    return float(np.median(sizes[sizes >= 0.1 * np.percentile(sizes, 98)]))


def has_baseline(series: np.ndarray) -> bool:
    """Whether a finite series (time x place) is an intensity, and was not demeaned."""
    sample = series[:, :: 1 + series.shape[1] // _SAMPLED_PLACES]
    return bool(sample.size and np.mean(sample.mean(axis=0) > 2 * sample.std(axis=0)) > 0.5)


def finite_columns(maps: np.ndarray) -> np.ndarray:
    """The locations where every one of the maps (V, or N x V) has a value."""
    return np.isfinite(np.atleast_2d(maps)).all(axis=0)
