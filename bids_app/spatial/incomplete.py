"""Incomplete Cholesky factors of a diagonal plus the stiffness, for use as preconditioners.

SciPy has only an unsymmetric one. For fs_LR 32k this takes 5 ms, and CHOLMOD's whole factor 80 ms,
and conjugate gradients need as many iterations with either.
"""

from functools import cached_property

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bids_app.spatial.cholesky import Factoriser
from bids_app.spatial.factors import Factor

# Fill-in is dropped when it is this small beside the root of the product of the diagonal and the
# least eigenvalue nearby. It goes to the diagonal, which keeps smooth vectors right, but for a
# share that is lost so that the pivots stay large.
_DROP, _LOST = 0.03, 0.4
_LEAST_SHARE = 0.01  # of the diagonal: a smaller eigenvalue would fill the factor of a long range
_MOST_ENTRIES = 40  # for each location


def banded_order(matrix: sparse.csr_array) -> np.ndarray:
    """An order of the locations in which neighbours lie close together."""
    return reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True).astype(np.uint32)


class FirstOrder:
    """The matrices diag(d) + weight * G, eliminated in the given ``order``."""

    def __init__(self, stiffness: sparse.csr_array, order: np.ndarray) -> None:
        self._stiffness, self._order = stiffness, order
        self._below = sparse.csc_array(sparse.tril(stiffness[order][:, order], -1))
        self._diagonal = stiffness.diagonal()[order]

    def factorise(self, diagonal: np.ndarray, weight: float) -> Factor:
        least, below = diagonal[self._order], self._below
        starts, rows, values = _eliminate(
            below.indptr, below.indices, weight * below.data, least + weight * self._diagonal, least
        )
        if not starts[-1]:  # as on a mesh with many thin triangles
            return self._whole.factorise(diagonal, weight)
        return Factor.of(starts, rows, values, np.zeros(len(least)), self._order)

    @cached_property
    def _whole(self) -> Factoriser:
        return Factoriser(self._stiffness)


@njit(cache=True, nogil=True)
def _eliminate(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    least: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L by columns, each from the earlier ones that reach its row. On failure its last start is 0.

    A true pivot is never below ``least``.
    """
    size = len(least)
    ends, index = np.zeros(size + 1, np.int32), np.empty(_MOST_ENTRIES * size, np.int32)
    entries, pivots, column = np.empty(len(index)), diagonal.copy(), np.zeros(size)
    # The columns whose next entry is in row i form a list: first[i], following[first[i]], ...
    first, seen = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    following, place, found = np.empty((3, size), np.int32)
    for j in range(size):
        count = 0
        for n in range(starts[j], starts[j + 1]):
            column[rows[n]], seen[rows[n]], found[count] = values[n], j, rows[n]
            count += 1
        k = first[j]
        while k >= 0:
            own, after = entries[place[k]], following[k]
            pivots[j] -= own * own
            place[k] += 1
            for n in range(place[k], ends[k + 1]):
                i = index[n]
                if seen[i] != j:
                    column[i], seen[i], found[count] = 0.0, j, i
                    count += 1
                column[i] -= own * entries[n]
            if place[k] < ends[k + 1]:
                following[k], first[index[place[k]]] = first[index[place[k]]], k
            k = after

        start = end = ends[j] + 1
        if end + count > len(index):
            break
        for number, i in enumerate(found[:count]):
            floor = max(least[i], _LEAST_SHARE * diagonal[i])
            is_fill = number >= starts[j + 1] - starts[j]
            if is_fill and column[i] ** 2 <= _DROP**2 * diagonal[j] * floor:
                moved = column[i] * (1 - _LOST * least[i] / floor)
                pivots[j] += moved
                pivots[i] += moved
                continue
            n = end
            while n > start and index[n - 1] > i:
                index[n], n = index[n - 1], n - 1
            index[n], end = i, end + 1
        if not pivots[j] > least[j] / 2:
            break
        index[start - 1], entries[start - 1], ends[j + 1] = j, np.sqrt(pivots[j]), end
        for n in range(start, end):
            entries[n] = column[index[n]] / entries[start - 1]
        if end > start:
            place[j], following[j], first[index[start]] = start, first[index[start]], j
    return ends, index, entries
