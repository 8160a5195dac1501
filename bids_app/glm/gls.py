"""Generalised least squares under each vertex's own AR noise, without whitening the design.

With filter taps a = (1, -ar), a stationary process has the banded precision W for which
x'Wy = sum over i, j of a[i] a[j] sum over t of x[t+i] y[t+j], with t below T - i - j.
So every vertex's Gram matrix is a weighted sum of the same lagged cross-products.
Censored volumes are integrated out, which is the same as giving each its own regressor.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from bids_app.glm.checks import Regressors
from bids_app.threads import in_parts

_CHUNK_VALUES = 2**18  # volumes x vertices that are worked on together, to stay in the cache


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit at N vertices, for the n fields that are present and innovations of variance 1."""

    change: np.ndarray  # N x n: the estimate minus that of ordinary least squares
    precision: np.ndarray  # N x n x n, with the nuisance terms integrated out
    squares: np.ndarray  # N: the whitened residual sum of squares
    innovations: np.ndarray  # T x N: whitened residuals; zero where censored and for the first p


def refit(residuals: np.ndarray, regressors: Regressors, ar: np.ndarray) -> Refit:
    """Turn least-squares ``residuals`` (T x N) into the fit under ``ar`` (N x p)."""
    kept = np.flatnonzero(regressors.keep)
    span = slice(kept[0], kept[-1] + 1)
    basis, gaps = regressors.basis[span], np.flatnonzero(~regressors.keep[span])
    count, width, fields = len(ar), basis.shape[1], len(regressors.triangle)
    taps = np.column_stack([np.ones(count), -ar])
    first, second = np.triu_indices(taps.shape[1])
    products = _lagged_products(basis, first, second)

    change, root = np.empty((count, fields)), np.empty((count, fields, fields))
    squares, innovations = np.empty(count), np.zeros(residuals.shape, np.float32)

    def fit(part: slice) -> None:
        series, filters = residuals[span, part].astype(np.float64), taps[part]
        bands = _bands(filters)
        weighted = _times_precision(bands, series)
        gram = ((filters[:, first] * filters[:, second]) @ products).reshape(-1, width, width)
        moments, total = weighted.T @ basis, np.einsum("tv,tv->v", weighted, series)
        filled = _solve(gram, moments, total, bands, basis, gaps, weighted[gaps])
        series -= basis @ moments.T
        series[gaps] = filled
        innovations[span, part] = _filter(np.ascontiguousarray(filters.T), series)
        change[part], squares[part] = moments[:, -fields:], total
        root[part] = np.tril(gram[:, -fields:, -fields:])

    in_parts(fit, count, max(64, _CHUNK_VALUES // max(len(basis), width**2)))
    innovations[~regressors.keep] = 0
    root = regressors.triangle.T @ root
    change = np.linalg.solve(regressors.triangle, change.T).T
    return Refit(change, root @ root.transpose(0, 2, 1), squares, innovations)


def _lagged_products(basis: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    volumes, rows = len(basis), []
    for i, j in zip(first, second, strict=True):
        product = basis[i : volumes - j].T @ basis[j : volumes - i]
        rows.append((product if i == j else product + product.T).ravel())
    return np.array(rows)


def _bands(taps: np.ndarray) -> np.ndarray:
    """W's entries: at a lag, and d volumes from the nearer end, ``bands[lag, min(d, p)]``."""
    count, size = taps.shape
    bands = np.zeros((size, size, count))
    for lag in range(size):
        bands[lag, : size - lag] = (taps[:, : size - lag] * taps[:, lag:]).T
    return bands.cumsum(axis=1)


@njit(cache=True, inline="always")
def _depth(s: int, t: int, volumes: int, order: int) -> int:
    return min(s, t, volumes - 1 - s, volumes - 1 - t, order)


@njit(cache=True, nogil=True, fastmath=True)
def _times_precision(bands: np.ndarray, series: np.ndarray) -> np.ndarray:
    volumes, order = len(series), len(bands) - 1
    out = np.zeros_like(series)
    for s in range(volumes):
        row = out[s]
        for t in range(max(0, s - order), min(volumes, s + order + 1)):
            band, values = bands[abs(s - t), _depth(s, t, volumes, order)], series[t]
            for v in range(len(row)):
                row[v] += band[v] * values[v]
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _filter(taps: np.ndarray, series: np.ndarray) -> np.ndarray:
    out = np.zeros_like(series)
    for t in range(len(taps) - 1, len(series)):
        row = out[t]
        for lag in range(len(taps)):
            tap, values = taps[lag], series[t - lag]
            for v in range(len(row)):
                row[v] += tap[v] * values[v]
    return out


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _solve(
    gram: np.ndarray,
    moments: np.ndarray,
    total: np.ndarray,
    bands: np.ndarray,
    basis: np.ndarray,
    gaps: np.ndarray,
    weighted_gaps: np.ndarray,
) -> np.ndarray:
    """Solve each vertex's normal equations in place, and return its expected residuals in the gaps.

    ``gram`` becomes its Cholesky factor, ``moments`` the solution, ``total`` what is unexplained.
    """
    width, order = basis.shape[1], len(bands) - 1
    filled = np.empty((len(gaps), len(gram)))
    factor, reduced = np.zeros((len(gaps), order + 1)), np.empty((len(gaps), width + 1))
    for v in range(len(gram)):
        matrix, vector = gram[v], moments[v]
        _eliminate_gaps(bands[:, :, v], basis, gaps, weighted_gaps[:, v], factor, reduced)
        for g in range(len(gaps)):
            row = reduced[g]
            total[v] -= row[width] ** 2
            for i in range(width):
                vector[i] -= row[i] * row[width]
                for j in range(i + 1):
                    matrix[i, j] -= row[i] * row[j]
        total[v] -= _cholesky_solve(matrix, vector)
        for g in range(len(gaps) - 1, -1, -1):
            value = -reduced[g, width]
            for i in range(width):
                value += reduced[g, i] * vector[i]
            for below in range(1, min(order, len(gaps) - 1 - g) + 1):
                value -= factor[g + below, below] * filled[g + below, v]
            filled[g, v] = value / factor[g, 0]
    return filled


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _eliminate_gaps(
    bands: np.ndarray,
    basis: np.ndarray,
    gaps: np.ndarray,
    weighted: np.ndarray,
    factor: np.ndarray,
    reduced: np.ndarray,
) -> None:
    """Factorise W[gaps, gaps] = L L', and set ``reduced`` to L⁻¹ W[gaps] [basis, series].

    ``factor[g, d]`` is L[g, g - d].
    """
    (volumes, width), order = basis.shape, len(bands) - 1
    for g, s in enumerate(gaps):
        row = reduced[g]
        row[:width] = 0
        row[width] = weighted[g]
        for t in range(max(0, s - order), min(volumes, s + order + 1)):
            entry = bands[abs(s - t), _depth(s, t, volumes, order)]
            for i in range(width):
                row[i] += entry * basis[t, i]
        reach = min(order, g)
        for d in range(reach, -1, -1):
            t = gaps[g - d]
            entry = bands[s - t, _depth(s, t, volumes, order)] if s - t <= order else 0.0
            for e in range(d + 1, reach + 1):
                entry -= factor[g, e] * factor[g - d, e - d]
            factor[g, d] = entry / factor[g - d, 0] if d else np.sqrt(entry)
            for i in range(width + 1):
                row[i] = row[i] - factor[g, d] * reduced[g - d, i] if d else row[i] / factor[g, 0]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _cholesky_solve(matrix: np.ndarray, vector: np.ndarray) -> float:
    """Factorise the lower triangle and solve, both in place; return vector' matrix⁻¹ vector."""
    size, explained = len(vector), 0.0
    for i in range(size):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry / matrix[j, j] if j < i else np.sqrt(entry)
        entry = vector[i]
        for k in range(i):
            entry -= matrix[i, k] * vector[k]
        vector[i] = entry / matrix[i, i]
        explained += vector[i] ** 2
    for i in range(size - 1, -1, -1):
        vector[i] /= matrix[i, i]
        for k in range(i):
            vector[k] -= matrix[i, k] * vector[i]
    return explained
