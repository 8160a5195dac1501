"""Sparse operators whose rows are weighted means."""

import numpy as np
from scipy import sparse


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


def has_signal(series: np.ndarray) -> np.ndarray:
    """Which columns of a series (time x place) are finite and not constant."""
    low, high = series.min(axis=0), series.max(axis=0)
    return np.isfinite(low) & np.isfinite(high) & (low < high)


def typical_level(sizes: np.ndarray) -> float:
    """The median of the sizes of a signal, among the places that a scan covers.

    Those may be few. The rest are told by being under a tenth of the 98th percentile.
    """
    return float(np.median(sizes[sizes >= 0.1 * np.percentile(sizes, 98)]))


def finite_columns(maps: np.ndarray) -> np.ndarray:
    """The locations where every one of the maps (V, or N x V) has a value."""
    return np.isfinite(np.atleast_2d(maps)).all(axis=0)
