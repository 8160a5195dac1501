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
        rows, columns, values, pivots = _prune(starts, rows, values, limits)
        # The transpose is solved from the last location back, so it is numbered from there.
        last = len(order) - 1
        transposed = last - columns, last - rows, values, order, pivots
        backward = _triangle(*(array[::-1].copy() for array in transposed))
        return cls(_triangle(rows, columns, values, order, pivots), backward)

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
def _triangle(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, order: np.ndarray, pivots: np.ndarray
) -> Triangle:
    """From its entries, each row's in their order. Padding is zero times the first vertex found."""
    size = len(order)
    left, starts = np.zeros(size, np.int64), np.zeros(size + 1, np.uint32)
    for row in rows:
        left[row] += 1
    for row in range(size):
        starts[row + 1] = starts[row] + max(left[row] - _NEAREST + 1, 0) // 2 * 2
    usual = _NEAREST * size
    laid_columns = np.full(usual + starts[-1], order[0], np.uint32)
    laid_values = np.zeros(len(laid_columns), np.float32)
    for n, row in enumerate(rows):
        if left[row] <= _NEAREST:
            place = _NEAREST * (row + 1) - left[row]
        else:
            place = usual + starts[row + 1] - (left[row] - _NEAREST)
        laid_columns[place], laid_values[place] = order[columns[n]], values[n] * pivots[row]
        left[row] -= 1
    return Triangle(
        laid_columns[:usual],
        laid_values[:usual],
        starts,
        laid_columns[usual:],
        laid_values[usual:],
        order,
        pivots,
    )


@njit(cache=True, nogil=True)
def _prune(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and value of each entry that stays, and 1 / the diagonal."""
    pivots, count = np.empty(len(limits), np.float32), 0
    kept_rows, kept_columns = np.empty((2, starts[-1]), np.int32)
    kept_values = np.empty(starts[-1])
    for j in range(len(limits)):
        for n in range(starts[j], starts[j + 1]):
            if rows[n] == j:
                pivots[j] = 1 / values[n]
            elif abs(values[n]) > limits[rows[n]]:
                kept_rows[count], kept_columns[count], kept_values[count] = rows[n], j, values[n]
                count += 1
    return kept_rows[:count], kept_columns[:count], kept_values[:count], pivots
