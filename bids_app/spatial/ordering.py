"""An order of the vertices in which a Cholesky factor stays sparse and is quick to compute.

SciPy's only public ordering is reverse Cuthill-McKee. For the prior's precision on fs_LR 32k, its
factor has 16.4 million entries against 5.6 million here, and takes three times as long.
"""

from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def fill_reducing_order(pattern: sparse.csc_array) -> np.ndarray:
    """Minimum degree, with each branch of the elimination tree kept together.

    ``pattern`` is symmetric and not negative.
    """
    # SuperLU gives out its ordering only with a factor, so it is asked for a trivial one.
    dominant = sparse.csc_matrix(pattern + sparse.diags_array(2 * pattern.sum(axis=0)))
    trivial = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
    order, size = np.argsort(trivial.perm_c), pattern.shape[0]
    ordered = sparse.csc_array(pattern[order][:, order])
    parents = _elimination_tree(ordered.indptr, ordered.indices)
    links = (parents, np.arange(size, dtype=np.int32))
    tree = sparse.csr_array((np.ones(size), links), shape=(size + 1, size + 1))
    return order[depth_first_order(tree, size, return_predecessors=False)[:0:-1]]


@njit(cache=True)
def _elimination_tree(starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each column's parent. One past the last column stands above all the roots."""
    size = len(starts) - 1
    parents, ancestors = np.full(size, size, np.int32), np.full(size, size, np.int32)
    for column in range(size):
        for node in rows[starts[column] : starts[column + 1]]:
            while node < column:
                above, ancestors[node] = ancestors[node], column
                if above == size:
                    parents[node] = column
                node = above
    return parents
