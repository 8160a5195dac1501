"""A triangular factor, pruned and laid out for solving many right-hand sides at once."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from bids_app.spatial.kernels import GROUP, Rows, substitute


@dataclass(frozen=True, eq=False)
class Factor:
    """L and its transpose, each as the first arguments of ``substitute``."""

    forward: tuple[Rows, np.ndarray, np.ndarray]
    backward: tuple[Rows, np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls,
        starts: np.ndarray,
        rows: np.ndarray,
        values: np.ndarray,
        limits: np.ndarray,
        order: np.ndarray,
    ) -> "Factor":
        """From L by columns, less the entries below their row's limit. Row i is ``order[i]``."""
        forward, backward, pivots = _prune(starts, rows, values, limits, order)
        return cls((forward, order, pivots), (backward, order[::-1].copy(), pivots[::-1].copy()))

    def solve(self, x: np.ndarray, out: np.ndarray, gains: np.ndarray | None = None) -> None:
        """out = (L L')⁻¹ (gains x), for one field's V x WIDTH values. ``out`` may be ``x``."""
        substitute(*self.forward, gains, x, out)
        substitute(*self.backward, None, out, out)


@njit(cache=True, nogil=True)
def _padded_rows(counts: np.ndarray, first: int) -> Rows:
    """Room for rows of these lengths. Padding is a zero times the ``first`` vertex solved."""
    starts = np.zeros(len(counts) + 1, np.uint32)
    for i in range(len(counts)):
        starts[i + 1] = starts[i] + (counts[i] + GROUP - 1) // GROUP
    columns = np.full(starts[-1] * GROUP, first, np.uint32)
    return starts, columns, np.zeros(len(columns), np.float32)


@njit(cache=True, nogil=True)
def _prune(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, limits: np.ndarray, order: np.ndarray
) -> tuple[Rows, Rows, np.ndarray]:
    """L's rows, the rows of its transpose from the last, and 1 / diagonal, which scales both."""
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
    forward, backward = _padded_rows(across, order[0]), _padded_rows(down, order[-1])
    across[:] = 0
    for j in range(size):
        last = backward[0][size - 1 - j] * GROUP
        for n in range(starts[j], starts[j + 1]):
            i = rows[n]
            if i != j and abs(values[n]) > limits[i]:
                place = forward[0][i] * GROUP + across[i]
                forward[1][place], forward[2][place] = order[j], values[n] * pivots[i]
                backward[1][last], backward[2][last] = order[i], values[n] * pivots[j]
                across[i] += 1
                last += 1
    return forward, backward, pivots
