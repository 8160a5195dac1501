"""A triangular factor, pruned and laid out for solving many right-hand sides at once."""

from typing import NamedTuple

import numpy as np
from numba import njit

from bids_app.spatial.kernels import RUN
from bids_app.spatial.lanes import SOON, WIDTH, load, prefetch, splat, store

_NEAREST = 4  # entries, which is all that most rows of an incomplete factor have


class Triangle(NamedTuple):
    """A triangular matrix by rows, over its diagonal. Row i finds vertex ``order[i]``.

    Each row's last entries have fixed places, and any others are CSR, in pairs. So most rows take
    no branch, and the vertex found most recently is needed last.
    """

    columns: np.ndarray
    values: np.ndarray
    more_starts: np.ndarray
    more_columns: np.ndarray
    more_values: np.ndarray
    order: np.ndarray
    pivots: np.ndarray  # 1 / the diagonal


class Factor(NamedTuple):
    """L and its transpose."""

    forward: Triangle
    backward: Triangle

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
        return cls(*_prune(starts, rows, values, limits, order))

    def solve(
        self,
        x: np.ndarray,
        out: np.ndarray,
        *,
        gains: np.ndarray | None = None,
        less: np.ndarray | None = None,
        against: np.ndarray | None = None,
    ) -> np.ndarray:
        """out = (L L')⁻¹ (gains x), for one field's V x WIDTH values. ``out`` may be ``x``.

        First x loses ``less`` (by lane) times out. Returns any ``against``'s product with out.
        """
        _substitute(self.forward, gains, less, x, out, None)
        return _substitute(self.backward, None, None, out, out, against)


@njit(cache=True, nogil=True)
def _substitute(
    triangle: Triangle,
    gains: np.ndarray | None,
    less: np.ndarray | None,
    x: np.ndarray,
    out: np.ndarray,
    against: np.ndarray | None,
) -> np.ndarray:
    columns, values, more_starts, more_columns, more_values, order, pivots = triangle
    sums, part = np.zeros(WIDTH), np.empty(WIDTH, np.float32)
    for start in range(0, len(order), RUN):
        product = splat(0)
        # Unsigned indices need no check for a negative one.
        for i in range(np.uint64(start), np.uint64(min(start + RUN, len(order)))):
            v, coming = order[i], order[min(i + np.uint64(SOON), np.uint64(len(order) - 1))]
            if less is not None:
                prefetch(x, coming)
                prefetch(out, coming)
            if against is not None:
                prefetch(against, coming)
            total = load(x, v)
            if less is not None:
                total = total - load(less, 0) * load(out, v)
                store(x, v, total)
            total = total * splat(pivots[i] if gains is None else pivots[i] * gains[v])
            first, last = np.uint64(more_starts[i]), more_starts[i + np.uint64(1)]
            while first < last:
                second = first + np.uint64(1)
                pair = splat(more_values[first]) * load(out, more_columns[first])
                total = total - (
                    pair + splat(more_values[second]) * load(out, more_columns[second])
                )
                first = second + np.uint64(1)
            if i:  # the first vertex has no value yet, for its own padding to multiply
                for place in range(_NEAREST):
                    n = np.uint64(_NEAREST) * i + np.uint64(place)
                    total = total - splat(values[n]) * load(out, columns[n])
            store(out, v, total)
            if against is not None:
                product = product + total * load(against, v)
        store(part, 0, product)
        sums += part
    return sums


@njit(cache=True, nogil=True)
def _room(counts: np.ndarray, order: np.ndarray, pivots: np.ndarray) -> Triangle:
    """For rows of these lengths. Padding is a zero times the first vertex found."""
    starts = np.zeros(len(counts) + 1, np.uint32)
    for i, count in enumerate(counts):
        starts[i + 1] = starts[i] + max(count - _NEAREST + 1, 0) // 2 * 2
    usual, more = _NEAREST * len(counts), starts[-1]
    return Triangle(
        np.full(usual, order[0], np.uint32),
        np.zeros(usual, np.float32),
        starts,
        np.full(more, order[0], np.uint32),
        np.zeros(more, np.float32),
        order,
        pivots,
    )


@njit(cache=True, nogil=True, inline="always")
def _put(triangle: Triangle, row: int, from_end: int, column: int, value: float) -> None:
    columns, values, more_starts, more_columns, more_values, _, _ = triangle
    if from_end < _NEAREST:
        n = _NEAREST * (row + 1) - 1 - from_end
        columns[n], values[n] = column, value
    else:
        n = more_starts[row + 1] - 1 - (from_end - _NEAREST)
        more_columns[n], more_values[n] = column, value


@njit(cache=True, nogil=True)
def _prune(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, limits: np.ndarray, order: np.ndarray
) -> tuple[Triangle, Triangle]:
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
    forward = _room(across, order, pivots)
    backward = _room(down, order[::-1].copy(), pivots[::-1].copy())

    for j in range(size):
        below = 0
        for n in range(starts[j], starts[j + 1]):
            i = rows[n]
            if i != j and abs(values[n]) > limits[i]:
                across[i] -= 1
                _put(forward, i, across[i], order[j], values[n] * pivots[i])
                _put(backward, size - 1 - j, below, order[i], values[n] * pivots[j])
                below += 1
    return forward, backward
