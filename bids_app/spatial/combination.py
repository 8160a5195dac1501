"""The draws of a weighted sum of fields, made a few locations at a time."""

import numpy as np
from numba import njit


class Combination:
    """Stands for a V x draws array of deviations, and makes the rows that are asked for.

    ``shifts`` and ``spreads`` are those of ``Draws``. All rows would take 130 MB for a hemisphere.
    """

    def __init__(
        self, weights: np.ndarray, shifts: np.ndarray, spreads: np.ndarray, pairs: int
    ) -> None:
        used = np.flatnonzero(weights)
        self._sums = used, weights[used].astype(np.float32), shifts, spreads
        self._locations = np.arange(spreads.shape[1])
        self.shape = spreads.shape[1], 2 * pairs

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        locations = np.ascontiguousarray(self._locations[rows])
        out = np.empty((len(locations), self.shape[1]), np.float32)
        _combine(*self._sums, locations, out)
        return out


@njit(cache=True, nogil=True, fastmath=True)
def _combine(
    used: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    spreads: np.ndarray,
    locations: np.ndarray,
    out: np.ndarray,
) -> None:
    values, pairs = shifts.shape[2], out.shape[1] // 2
    shift, spread = np.empty(pairs, np.float32), np.empty(pairs, np.float32)
    for v in range(len(out)):
        shift[:values], spread[:] = 0, 0
        for n in range(len(used)):
            weight, field = weights[n], used[n]
            moved, own = shifts[field, locations[v]], spreads[field, locations[v]]
            for j in range(values):
                shift[j] += weight * moved[j]
            for j in range(pairs):
                spread[j] += weight * own[j]
        filled = values
        while filled < pairs:
            copy = shift[filled : 2 * filled]
            for j in range(len(copy)):
                copy[j] = shift[j]
            filled *= 2
        above, below = out[v, :pairs], out[v, pairs:]
        for j in range(pairs):
            above[j], below[j] = shift[j] + spread[j], shift[j] - spread[j]
