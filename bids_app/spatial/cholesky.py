"""Sparse Cholesky factors, pruned for use as preconditioners.

CHOLMOD factorises when scikit-sparse 0.4 or 0.5 is installed and works, and SciPy's SuperLU
otherwise. Both take the same ordering, so they give the same factor.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from bids_app.errors import ConvergenceError
from bids_app.spatial.factors import Factor
from bids_app.spatial.ordering import SYMMETRIC, fill_reducing_order

log = logging.getLogger(__name__)

_LOCK = threading.Lock()  # CHOLMOD's workspace and the limits on threads are shared

try:
    from sksparse import cholmod
except Exception:  # A build against another NumPy raises ValueError, not ImportError.
    cholmod = None

# An entry is dropped when it is this small beside the root of the matrix's least eigenvalue nearby.
DROP = 0.02


def backend() -> str:
    """The library that now factorises in this process."""
    return "SciPy" if cholmod is None else "CHOLMOD"


class Factoriser:
    """Factorises any diag(d) + sum of weight * term, with one ordering and analysis for all."""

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
        with _LOCK, _one_thread():
            lower, within = self._lower(self._matrix(values))
        order = self._order[within].astype(np.uint32)
        limits = DROP * np.sqrt(diagonal[order])
        return Factor.of(lower.indptr, lower.indices, lower.data, limits, order)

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
