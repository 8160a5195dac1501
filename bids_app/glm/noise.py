"""Autoregressive noise: x[t] = ar[0] x[t-1] + ... + ar[p-1] x[t-p] + innovation."""

import numpy as np

from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import Regressors
from bids_app.threads import by_rows

_MEMORY_SECONDS = 4.32  # six lags at HCP's repetition time
_SMOOTHING_MM = 6.0
_TAIL_LAGS, _TAIL_ROUNDS = 24, 6
# Partial autocorrelations within this bound keep the process stationary.
_MOST_PARTIAL = 0.98


def default_ar_order(tr: float) -> int:
    """The order whose lags span about four seconds."""
    return int(np.clip(round(_MEMORY_SECONDS / tr), 1, 12))


def whiten(series: np.ndarray, ar: np.ndarray) -> np.ndarray:
    """The innovations of ``series`` (time first) under one process, with zeros before its start."""
    white = series.copy()
    for lag, coefficient in enumerate(ar, 1):
        white[lag:] -= coefficient * series[:-lag]
    return white


def estimate_ar(
    residuals: np.ndarray,
    regressors: Regressors,
    order: int,
    structure: Structure,
    mask: np.ndarray,
    *,
    pooled: bool,
) -> np.ndarray:
    """Yule-Walker coefficients (N x order) from least-squares ``residuals`` (T x N).

    The residuals' columns are the masked vertices, and their censored rows are zero, so a lag
    always joins volumes that are truly that far apart.
    """
    count = residuals.shape[1]
    if order == 0:
        return np.zeros((count, 0))
    products = _autocorrelations(residuals, order)
    if pooled:
        products = products.mean(axis=0, keepdims=True)
    else:
        products = diffuse(products, structure, mask, _SMOOTHING_MM)
    return np.broadcast_to(_coefficients(products, regressors), (count, order)).copy()


def series_ar(residuals: np.ndarray, regressors: Regressors, order: int) -> np.ndarray:
    """The same for series that are not neighbours, each from its own residuals alone."""
    return _coefficients(_autocorrelations(residuals, order), regressors)


def _autocorrelations(residuals: np.ndarray, order: int) -> np.ndarray:
    products = by_rows(lambda series: _lagged_products(series.T, order), residuals.T)
    return products / np.maximum(products[:, :1], np.finfo(np.float32).tiny)


def _coefficients(products: np.ndarray, regressors: Regressors) -> np.ndarray:
    lags = products.shape[1]
    bias = _bias_matrix(regressors, lags, min(lags + _TAIL_LAGS, len(regressors.keep)))
    return by_rows(lambda own: _unbiased(own, bias), products)


def _lagged_products(series: np.ndarray, order: int) -> np.ndarray:
    pairs = ((series[lag:], series[: len(series) - lag]) for lag in range(order + 1))
    return np.column_stack([np.einsum("tv,tv->v", *pair) for pair in pairs]).astype(np.float64)


def _unbiased(products: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Undo what regression does to lagged products (Worsley et al. 2002), and solve for AR.

    That correction takes the autocovariance to vanish past the last lag. Further rounds put in
    the tail that the fitted process implies.
    """
    lags = products.shape[1]
    undo = np.linalg.pinv(bias[:, :lags]).T
    covariance = uncorrected = products @ undo
    for _ in range(_TAIL_ROUNDS):
        ar, correlation = yule_walker(covariance)
        tail = _extend(ar, correlation, bias.shape[1])[:, lags:] @ (bias[:, lags:].T @ undo)
        # Of uncorrected = covariance + variance * tail, lag 0 gives the variance.
        variance = uncorrected[:, :1] / np.maximum(1 + tail[:, :1], 0.5)
        covariance = uncorrected - variance * tail
    return yule_walker(covariance)[0]


def _bias_matrix(regressors: Regressors, rows: int, columns: int) -> np.ndarray:
    """M, for which the expected residual products at each lag are M @ the true autocovariances.

    With R the residual-forming matrix and D a shift, M[i, j] sums the j-th diagonals of R D^i R,
    which is a masked shift plus the low-rank product ``left @ right.T``.
    """
    basis, keep = regressors.basis, regressors.keep.astype(float)
    volumes = len(keep)
    bias = np.zeros((rows, columns))
    for i in range(rows):
        later, earlier = np.zeros_like(basis), np.zeros_like(basis)
        later[i:], earlier[: volumes - i] = basis[: volumes - i], basis[i:]
        later, earlier = later * keep[:, None], earlier * keep[:, None]
        left = np.column_stack([basis @ (basis.T @ later) - later, -basis])
        right = np.column_stack([basis, earlier])
        bias[i, 0] = np.vdot(left, right)
        for j in range(1, columns):
            bias[i, j] = np.vdot(left[j:], right[:-j]) + np.vdot(left[:-j], right[j:])
        bias[i, i] += keep[i:] @ keep[: volumes - i]
    return bias


def yule_walker(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stationary coefficients (N x p) for autocovariances (N x p+1), and their autocorrelation."""
    # SciPy's solve_toeplitz gives the same where that is stationary, but takes one location at a
    # time: 1.6 s against 0.006 s for 30,000 at order 6.
    count, order = covariance.shape[0], covariance.shape[1] - 1
    correlation = np.divide(covariance, np.maximum(covariance[:, :1], 1e-30), order="F")
    ar, error = np.zeros((count, order), order="F"), np.ones(count)
    for n in range(order):
        predicted = np.einsum("vi,vi->v", ar[:, :n], correlation[:, n:0:-1])
        partial = ((correlation[:, n + 1] - predicted) / error).clip(-_MOST_PARTIAL, _MOST_PARTIAL)
        correlation[:, n + 1] = predicted + partial * error
        ar[:, :n] -= partial[:, None] * ar[:, :n][:, ::-1]
        ar[:, n] = partial
        error *= 1 - partial**2
    return ar, correlation


def _extend(ar: np.ndarray, correlation: np.ndarray, lags: int) -> np.ndarray:
    order = ar.shape[1]
    extended, backwards = np.zeros((lags, len(ar))), np.ascontiguousarray(ar.T[::-1])
    extended[: order + 1] = correlation.T
    for lag in range(order + 1, lags):
        extended[lag] = np.einsum("iv,iv->v", backwards, extended[lag - order : lag])
    return extended.T


def stationary(ar: np.ndarray) -> np.ndarray:
    """The same coefficients where they are stationary, and nearby ones that are elsewhere.

    A mean of stationary coefficients need not be stationary beyond order 2.
    """
    ar = np.array(ar, dtype=np.float64)
    for _ in range(200):
        lower, unstable = ar.copy(), np.zeros(len(ar), bool)
        for n in reversed(range(ar.shape[1])):
            unstable |= np.abs(lower[:, n]) > _MOST_PARTIAL + 1e-3
            partial = np.where(unstable, 0, lower[:, n])[:, None]
            lower = (lower[:, :n] + partial * lower[:, :n][:, ::-1]) / (1 - partial**2)
        if not unstable.any():
            break
        ar[unstable] *= 0.97 ** np.arange(1, ar.shape[1] + 1)  # draws every root inward
    return ar
