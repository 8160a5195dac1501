"""Sparse Cholesky factors, pruned for use as preconditioners.

CHOLMOD factorises when scikit-sparse 0.4 or 0.5 is installed and works, and SciPy's SuperLU
otherwise. Both take the same ordering, so they give the same factor.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from bids_app.errors import ConvergenceError
from bids_app.spatial.kernels import GROUP, Rows, substitute
from bids_app.spatial.ordering import SYMMETRIC, fill_reducing_order

log = logging.getLogger(__name__)

try:
    from sksparse import cholmod
except Exception:  # A build against another NumPy raises ValueError, not ImportError.
    cholmod = None

# An entry is dropped when it is this small beside the root of the matrix's least eigenvalue nearby.
DROP = 0.02


def backend() -> str:
    """The library that now factorises in this process."""
    return "SciPy" if cholmod is None else "CHOLMOD"


@dataclass(frozen=True, eq=False)
class Factor:
    """L and its transpose, each as the arguments of ``substitute``."""

    forward: tuple[Rows, np.ndarray, np.ndarray]
    backward: tuple[Rows, np.ndarray, np.ndarray]

    def solve(self, x: np.ndarray) -> None:
        """Replace one field's V x WIDTH values by (L L')⁻¹ x."""
        substitute(*self.forward, x)
        substitute(*self.backward, x)


class Family:
    """The matrices diag(d) + sum of weight * term, which share an ordering and an analysis."""

    def __init__(self, *terms: sparse.csr_array) -> None:
        size = terms[0].shape[0]
        pattern = sparse.csc_array(sum(map(abs, terms), sparse.eye_array(size)))
        self._order = fill_reducing_order(pattern)
        self._pattern = sparse.csc_array(pattern[self._order][:, self._order]).sorted_indices()
        rows = self._pattern.indices
        columns = np.repeat(np.arange(size), np.diff(self._pattern.indptr))
        self._diagonal = np.flatnonzero(rows == columns)
        self._terms = np.array([term[self._order[rows], self._order[columns]] for term in terms])

    def factorise(self, diagonal: np.ndarray, *weights: float) -> Factor:
        """The terms must be positive semi-definite, so that ``diagonal`` bounds the sum below."""
        values = np.array(weights) @ self._terms
        values[self._diagonal] += diagonal[self._order]
        values[self._diagonal] *= 1 + 1e-13  # rounding must not make a stiff matrix indefinite
        with _one_thread():
            lower, within = self._lower(self._matrix(values))
        order = self._order[within].astype(np.uint32)
        limits = DROP * np.sqrt(diagonal[order])
        forward, backward, pivots = _prune(lower.indptr, lower.indices, lower.data, limits, order)
        return Factor((forward, order, pivots), (backward, order[::-1].copy(), pivots[::-1].copy()))

    def _matrix(self, values: np.ndarray) -> sparse.csc_matrix:
        indices = (self._pattern.indices.astype(np.int32), self._pattern.indptr.astype(np.int32))
        return sparse.csc_matrix((values, *indices), self._pattern.shape)

    @cached_property
    def _analysis(self) -> Any:
        pattern = self._matrix(self._pattern.data)
        if _has_new_interface():
            return cholmod.CholeskyFactor(
                sparse.csc_array(pattern), lower=True, order="natural", supernodal_mode="supernodal"
            )
        return cholmod.analyze(pattern, mode="supernodal", ordering_method="natural")

    def _lower(self, matrix: sparse.csc_matrix) -> tuple[sparse.csc_matrix, np.ndarray]:
        """L, and the further ordering that the library chose."""
        if cholmod is not None:
            try:
                return self._cholmod_lower(matrix)
            except getattr(cholmod, "CholmodNotPositiveDefiniteError", ()) as error:
                raise _not_definite() from error
            except Exception as error:
                _give_up_cholmod(error)
        factors = splu(matrix, permc_spec="NATURAL", **SYMMETRIC)
        lower, pivots = factors.L, factors.U.diagonal()
        if not (pivots > 0).all() or (factors.perm_r != factors.perm_c).any():
            raise _not_definite()
        lower.data *= np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
        return lower, np.argsort(factors.perm_c)

    def _cholmod_lower(self, matrix: sparse.csc_matrix) -> tuple[sparse.csc_matrix, np.ndarray]:
        if not _has_new_interface():
            factor = self._analysis.cholesky(matrix)
            return factor.L(), factor.P()
        factor = self._analysis.copy()  # It is factorised in place.
        factor.factorize(sparse.csc_array(matrix))
        return factor.get_factor(kind="LL", lower=True), factor.get_perm()


def _has_new_interface() -> bool:
    """scikit-sparse 0.5 renamed all that is used here."""
    return hasattr(cholmod, "CholeskyFactor")


def _give_up_cholmod(error: Exception) -> None:
    global cholmod
    cholmod = None
    log.warning(
        "scikit-sparse failed (%s: %s), so SciPy factorises instead: the same maps, a little "
        "slower. Versions 0.4 and 0.5 are supported.",
        type(error).__name__,
        error,
    )


def _not_definite() -> ConvergenceError:
    return ConvergenceError(
        "The posterior precision could not be factorised. Check that the mesh is in mm and has no "
        "extremely thin triangles."
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """CHOLMOD asks OpenMP for four threads whatever the limit, and they only spin."""
    runtimes = [pool.dynlib for pool in _thread_pools().select(user_api="openmp").lib_controllers]
    with ExitStack() as restore, _thread_pools().limit(limits=1):
        for runtime in runtimes:
            restore.callback(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels())
            runtime.omp_set_max_active_levels(0)
        yield


@njit(cache=True)
def _padded_rows(counts: np.ndarray, owners: np.ndarray) -> Rows:
    """Room for rows of these lengths. Padding is a zero times the row's own vertex."""
    starts = np.zeros(len(counts) + 1, np.uint32)
    for i in range(len(counts)):
        starts[i + 1] = starts[i] + (counts[i] + GROUP - 1) // GROUP
    columns = np.empty(starts[-1] * GROUP, np.uint32)
    for i in range(len(counts)):
        for n in range(starts[i] * GROUP, starts[i + 1] * GROUP):
            columns[n] = owners[i]
    return starts, columns, np.zeros(len(columns), np.float32)


@njit(cache=True)
def _prune(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, limits: np.ndarray, order: np.ndarray
) -> tuple[Rows, Rows, np.ndarray]:
    """From L by columns: its rows, the rows of its transpose from the last, and 1 / diagonal."""
    size = len(order)
    pivots = np.empty(size, np.float32)
    across, down = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for j in range(size):
        for n in range(starts[j], starts[j + 1]):
            if rows[n] == j:
                pivots[j] = 1 / values[n]
            elif abs(values[n]) > limits[rows[n]]:
                across[rows[n]] += 1
                down[size - 1 - j] += 1
    forward, backward = _padded_rows(across, order), _padded_rows(down, order[::-1].copy())
    across[:] = 0
    for j in range(size):
        last = backward[0][size - 1 - j] * GROUP
        for n in range(starts[j], starts[j + 1]):
            i = rows[n]
            if i != j and abs(values[n]) > limits[i]:
                place = forward[0][i] * GROUP + across[i]
                forward[1][place], forward[2][place] = order[j], values[n]
                backward[1][last], backward[2][last] = order[i], values[n]
                across[i] += 1
                last += 1
    return forward, backward, pivots
