"""Compiled loops that apply K = kappa² C + G to one field's V x WIDTH values."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from bids_app.spatial.lanes import SOON, empty_block, load, prefetch, splat, store

_USUAL = 6  # neighbours, of a vertex and of a voxel


class Stencil(NamedTuple):
    """C⁻¹ G off its diagonal, with the usual number of entries in each row and the rest as CSR."""

    columns: np.ndarray
    values: np.ndarray
    more_starts: np.ndarray
    more_columns: np.ndarray
    more_values: np.ndarray
    mass: np.ndarray
    band: int  # the furthest that an entry lies from the diagonal

    @classmethod
    def of(cls, stiffness: sparse.csr_array, mass: np.ndarray) -> "Stencil":
        links = sparse.csr_array(stiffness - sparse.diags_array(stiffness.diagonal()))
        rows = np.repeat(np.arange(len(mass)), np.diff(links.indptr))
        entries, ranks = links.data / mass[rows], np.arange(len(rows)) - links.indptr[rows]
        usual = ranks < _USUAL
        columns = np.repeat(np.arange(len(mass), dtype=np.uint32), _USUAL)
        values, places = np.zeros(len(columns), np.float32), (_USUAL * rows + ranks)[usual]
        columns[places], values[places] = links.indices[usual], entries[usual]
        return cls(
            columns,
            values,
            np.searchsorted(rows[~usual], np.arange(len(mass) + 1)).astype(np.uint32),
            links.indices[~usual].astype(np.uint32),
            entries[~usual].astype(np.float32),
            mass.astype(np.float32),
            int(np.abs(rows - links.indices).max(initial=0)),
        )

    def ring(self) -> np.ndarray:
        """Room for the rows within a band of any one. Their number is a power of two."""
        return empty_block(1 << (2 * self.band).bit_length())


class Update(NamedTuple):
    """The step of conjugate gradients that comes before a product with their direction p.

    It is made in the same pass over memory as that product.
    """

    length: np.ndarray  # by lane: solution += length * p
    ratio: np.ndarray  # by lane: p = out + ratio * p
    solution: np.ndarray

    def of(self, field: int) -> "Update":
        return self._replace(solution=self.solution[field])


@njit(cache=True, nogil=True)
def helmholtz(
    stencil: Stencil,
    kappa2: np.ndarray,
    gain: np.ndarray,
    x: np.ndarray,
    between: np.ndarray | None,
    out: np.ndarray,
    update: Update | None,
) -> None:
    """out = gain K x or, given a ring ``between``, gain K C⁻¹ K x. Any ``update`` is made first.

    Each stage runs a band behind the one before, and so finds its input in the cache. G acts on
    differences, which loses no digits on smooth x.
    """
    columns, values, more_starts, more_columns, more_values, mass, band = stencil
    size, shift, factor = len(mass), load(kappa2, 0), load(gain, 0)

    every = np.uint64(0xFFFFFFFF)
    ring = every if between is None else np.uint64(len(between) - 1)

    def row(source: np.ndarray, v: int, bits: np.uint64) -> Any:
        own = load(source, np.uint64(v) & bits)
        total = shift * own
        for place in range(_USUAL):
            n = np.uint64(_USUAL * v + place)
            total = total + splat(values[n]) * (load(source, columns[n] & bits) - own)
        for m in range(more_starts[np.uint64(v)], more_starts[np.uint64(v + 1)]):
            total = total + splat(more_values[m]) * (load(source, more_columns[m] & bits) - own)
        return total

    for v in range(-band, size + band):
        ahead, behind = v + band, v if between is None else v - band
        if update is not None and ahead < size:
            prefetch(x, ahead + SOON)
            prefetch(out, ahead + SOON)
            prefetch(update.solution, ahead + SOON)
            old, solution = load(x, ahead), load(update.solution, ahead)
            store(update.solution, ahead, load(update.length, 0) * old + solution)
            store(x, ahead, load(update.ratio, 0) * old + load(out, ahead))
        if between is not None and 0 <= v < size:
            store(between, np.uint64(v) & ring, row(x, v, every))
        if 0 <= behind < size:
            result = row(x, behind, every) if between is None else row(between, behind, ring)
            store(out, behind, factor * splat(mass[np.uint64(behind)]) * result)
