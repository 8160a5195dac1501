"""Compiled loops that treat each location of a block by itself.

A block is a float32 array of fields x vertices x WIDTH: one right-hand side in each lane.
"""

import numpy as np
from numba import njit

from bids_app.spatial.lanes import WIDTH, load, prefetch, put_away, splat, store
from bids_app.threads import each, in_parts

RUN = 256  # float32 sums are moved to float64 after this many terms
_AHEAD = 4  # vertices: the processor does not foresee so many streams
_TOGETHER = 32  # matrices
_STRETCH = 8192  # vertices for one thread at a time


def mix(matrices: np.ndarray, x: np.ndarray, out: np.ndarray, adding: bool) -> np.ndarray:
    """Multiply each vertex's fields by its K x K matrix, or all by one. ``out`` may be ``x``.

    Returns x'out for each lane.
    """
    stride, entries = len(x) ** 2 if len(matrices) > 1 else 0, matrices.ravel()

    def stretch(part: slice) -> np.ndarray:
        return _mix(entries, stride, x, out, adding, part.start, part.stop)

    return np.sum(in_parts(stretch, x.shape[1], _STRETCH), axis=0)


@njit(cache=True, nogil=True)
def _mix(
    entries: np.ndarray,
    stride: int,
    x: np.ndarray,
    out: np.ndarray,
    adding: bool,
    start: int,
    stop: int,
) -> np.ndarray:
    fields, size = x.shape[0], x.shape[1]
    here, sums = np.empty((fields + 1, WIDTH), np.float32), np.zeros(WIDTH)
    for first_vertex in range(start, stop, RUN):
        total = splat(0)
        for v in range(first_vertex, min(first_vertex + RUN, stop)):
            for k in range(fields):
                store(here, k, load(x, k * size + v))
            for a in range(0, fields, 3):
                # Three rows share each load. Past the end, the last row is simply computed again.
                b, c = min(a + 1, fields - 1), min(a + 2, fields - 1)
                first = second = third = splat(0)
                if adding:
                    first, second = load(out, a * size + v), load(out, b * size + v)
                    third = load(out, c * size + v)
                # Asked for all at once, the coming rows would overflow the processor's queue.
                for k in range(a, c + 1):
                    prefetch(x, k * size + v + _AHEAD)
                    prefetch(out, k * size + v + _AHEAD)
                for n in range(a * fields, (c + 1) * fields, WIDTH):
                    prefetch(entries, ((v + _AHEAD) * stride + n) // WIDTH)
                for k in range(fields):
                    value, n = load(here, k), v * stride + k
                    first = first + splat(entries[np.uint64(n + a * fields)]) * value
                    second = second + splat(entries[np.uint64(n + b * fields)]) * value
                    third = third + splat(entries[np.uint64(n + c * fields)]) * value
                store(out, a * size + v, first)
                store(out, b * size + v, second)
                store(out, c * size + v, third)
            own = splat(0)
            for k in range(fields):
                own = own + load(here, k) * load(out, k * size + v)
            total = total + own
        store(here, fields, total)
        sums += here[fields]
    return sums


@njit(cache=True, nogil=True)
def sum_maps(maps: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[k] = maps @ weights[k], for V x J maps. BLAS would copy the maps for each field."""
    size, count = maps.shape
    for start in range(0, size, RUN):
        for k in range(len(out)):
            # Four vertices share each load. Past the end, the last is simply computed again.
            for a in range(start, min(start + RUN, size), 4):
                b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
                first = second = third = fourth = splat(0)
                for j in range(count):
                    weight = load(weights, k * count + j)
                    first = first + splat(maps[a, j]) * weight
                    second = second + splat(maps[b, j]) * weight
                    third = third + splat(maps[c, j]) * weight
                    fourth = fourth + splat(maps[d, j]) * weight
                store(out, k * size + a, first)
                store(out, k * size + b, second)
                store(out, k * size + c, third)
                store(out, k * size + d, fourth)


@njit(cache=True, nogil=True)
def products(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For one field, x'y in each lane, with any ``weights`` by vertex."""
    sums, part = np.zeros(WIDTH), np.empty(WIDTH, np.float32)
    for start in range(0, len(x), RUN):
        total = splat(0)
        for v in range(start, min(start + RUN, len(x))):
            value = load(x, v)
            if weights is not None:
                value = value * splat(weights[v])
            total = total + value * load(y, v)
        store(part, 0, total)
        sums += part
    return sums


def add(gains: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out += gains * x, with ``gains`` by lane. If those are all zero, ``x`` is not read."""
    if gains.any():
        each(lambda k: _add(gains, x[k], out[k]), range(len(x)), x.shape[1])


@njit(cache=True, nogil=True)
def _add(gains: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    gain = load(gains, 0)
    for v in range(len(x)):
        store(out, v, gain * load(x, v) + load(out, v))


@njit(cache=True, nogil=True)
def rescale(gains: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = gains * x, with ``gains`` by field and lane."""
    fields, size = x.shape[0], x.shape[1]
    for k in range(fields):
        gain = load(gains, k)
        for row in range(k * size, (k + 1) * size):
            store(out, row, gain * load(x, row))


@njit(cache=True, nogil=True)
def weigh(gains: np.ndarray, x: np.ndarray) -> None:
    """Multiply ``x`` by ``gains``, which are by field and vertex."""
    for row, gain in enumerate(gains.ravel()):
        store(x, row, splat(gain) * load(x, row))


@njit(cache=True, nogil=True)
def gather(order: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = x[:, order]."""
    for start in range(0, len(x) * len(order), len(order)):
        for v in range(len(order)):
            store(out, start + v, load(x, start + order[v]))


@njit(cache=True, nogil=True)
def scatter(
    order: np.ndarray, gains: np.ndarray, x: np.ndarray, out: np.ndarray, block: int
) -> None:
    """out[:, order] = gains[:, order] * x, in one ``block`` of rows that are whole blocks long."""
    blocks, size = out.shape[-1] // WIDTH, len(order)
    for k in range(len(x)):
        for v in range(size):
            value = splat(gains[k, order[v]]) * load(x, k * size + v)
            put_away(out, (k * size + order[v]) * blocks + block, value)


@njit(cache=True, nogil=True)
def roots(precision: np.ndarray) -> np.ndarray:
    """Lower Cholesky factors of V x K x K matrices, with zero columns where they are singular."""
    fields = precision.shape[1]
    factors, work = np.zeros_like(precision), np.zeros((fields, fields))
    for v in range(len(precision)):
        for i in range(fields):
            for j in range(i + 1):
                entry = np.float64(precision[v, i, j])
                for k in range(j):
                    entry -= work[i, k] * work[j, k]
                if j < i:
                    work[i, j] = entry / work[j, j] if work[j, j] > 0 else 0.0
                else:
                    work[i, i] = np.sqrt(entry) if entry > 1e-7 * precision[v, i, i] else 0.0
                factors[v, i, j] = work[i, j]
    return factors


@njit(cache=True, nogil=True, error_model="numpy")
def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of V x K x K positive definite matrices, by Gauss-Jordan steps on several at once.

    LAPACK takes them one at a time, and for six fields five times as long.
    """
    size, fields, _ = matrices.shape
    out, work = np.empty_like(matrices), np.empty((fields, fields, _TOGETHER))
    factor, pivot_row = np.empty(_TOGETHER), np.empty((fields, _TOGETHER))
    for start in range(0, size, _TOGETHER):
        for n in range(_TOGETHER):
            for i in range(fields):
                for j in range(fields):
                    work[i, j, n] = matrices[min(start + n, size - 1), i, j]
        for k in range(fields):
            for n in range(_TOGETHER):
                factor[n], work[k, k, n] = 1 / work[k, k, n], 1
            for j in range(fields):
                for n in range(_TOGETHER):
                    work[k, j, n] = pivot_row[j, n] = work[k, j, n] * factor[n]
            for i in range(fields):
                if i != k:
                    for n in range(_TOGETHER):
                        factor[n], work[i, k, n] = work[i, k, n], 0
                    for j in range(fields):
                        for n in range(_TOGETHER):
                            work[i, j, n] -= factor[n] * pivot_row[j, n]
        for n in range(min(_TOGETHER, size - start)):
            for i in range(fields):
                for j in range(fields):
                    out[start + n, i, j] = work[i, j, n]
    return out
