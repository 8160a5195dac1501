"""The compiled inner loops of the solver.

A block is a float32 array of fields x vertices x WIDTH: one right-hand side in each lane.
"""

import numpy as np
from numba import njit

from bids_app.spatial.lanes import WIDTH, load, new_block, splat, store

GROUP = 4  # a factor's rows are padded to a multiple of this many entries
_RUN = 256  # float32 sums are moved to float64 after this many terms

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, columns and values, as in CSR


@njit(cache=True)
def helmholtz(
    links: Rows,
    mass: np.ndarray,
    kappa2: np.ndarray,
    gain: np.ndarray,
    scale: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """For one field, out = gain * scale * (kappa2 C + G) x, with ``scale`` by vertex.

    ``links`` is G off its diagonal. G acts on differences, which loses no digits on smooth x.
    """
    starts, columns, values = links
    shift, factor = load(kappa2, 0), load(gain, 0)
    for v in range(len(mass)):
        own = load(x, v)
        total = shift * splat(mass[v]) * own
        for n in range(starts[v], starts[v + 1]):
            total = total + splat(values[n]) * (load(x, columns[n]) - own)
        store(out, v, factor * splat(scale[v]) * total)


@njit(cache=True)
def substitute(rows: Rows, order: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Solve a triangular system in place. Row i finds vertex ``order[i]`` from earlier ones."""
    starts, columns, values = rows
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)  # unsigned indices need no check
    for i in range(len(order)):
        total, other = load(x, order[i]), splat(0)
        for group in range(starts[i], starts[i + 1]):
            n = np.uint64(group * GROUP)
            total = total - splat(values[n]) * load(x, columns[n])
            other = other - splat(values[n + one]) * load(x, columns[n + one])
            total = total - splat(values[n + two]) * load(x, columns[n + two])
            other = other - splat(values[n + three]) * load(x, columns[n + three])
        store(x, order[i], (total + other) * splat(pivots[i]))


def mix(matrices: np.ndarray, x: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Multiply each vertex's fields by its K x K matrix, or all by one. ``out`` may be ``x``."""
    stride = len(x) ** 2 if len(matrices) > 1 else 0
    _mix(matrices.ravel(), stride, x, out, add, new_block(len(x)))


@njit(cache=True)
def _mix(
    entries: np.ndarray, stride: int, x: np.ndarray, out: np.ndarray, add: bool, here: np.ndarray
) -> None:
    fields, size = x.shape[0], x.shape[1]
    for v in range(size):
        for k in range(fields):
            store(here, k, load(x, k * size + v))
        for a in range(0, fields, 3):
            # Three rows share each load. Past the end, the last row is simply computed again.
            b, c = min(a + 1, fields - 1), min(a + 2, fields - 1)
            first = second = third = splat(0)
            if add:
                first, second = load(out, a * size + v), load(out, b * size + v)
                third = load(out, c * size + v)
            for k in range(fields):
                value, n = load(here, k), v * stride + k
                first = first + splat(entries[np.uint64(n + a * fields)]) * value
                second = second + splat(entries[np.uint64(n + b * fields)]) * value
                third = third + splat(entries[np.uint64(n + c * fields)]) * value
            store(out, a * size + v, first)
            store(out, b * size + v, second)
            store(out, c * size + v, third)


@njit(cache=True)
def products(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """x'y for each field and lane (K x WIDTH), with any ``weights`` by vertex."""
    fields, size = x.shape[0], x.shape[1]
    sums, part = np.zeros((fields, WIDTH)), np.empty(WIDTH, np.float32)
    for k in range(fields):
        for start in range(0, size, _RUN):
            total = splat(0)
            for v in range(start, min(start + _RUN, size)):
                value = load(x, k * size + v)
                if weights is not None:
                    value = value * splat(weights[v])
                total = total + value * load(y, k * size + v)
            store(part, 0, total)
            for lane in range(WIDTH):
                sums[k, lane] += part[lane]
    return sums


@njit(cache=True)
def advance(
    length: np.ndarray, direction: np.ndarray, image: np.ndarray, x: np.ndarray, rest: np.ndarray
) -> None:
    """Step ``x`` along ``direction``, and the residual along its ``image``."""
    step = load(length, 0)
    for row in range(x.size // WIDTH):
        store(x, row, load(x, row) + step * load(direction, row))
        store(rest, row, load(rest, row) - step * load(image, row))


@njit(cache=True)
def turn(share: np.ndarray, guess: np.ndarray, direction: np.ndarray) -> None:
    """direction = guess + share * direction, by lane."""
    kept = load(share, 0)
    for row in range(guess.size // WIDTH):
        store(direction, row, load(guess, row) + kept * load(direction, row))


@njit(cache=True)
def rescale(gains: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = gains * x, with ``gains`` by field and lane."""
    fields, size = x.shape[0], x.shape[1]
    for k in range(fields):
        gain = load(gains, k)
        for row in range(k * size, (k + 1) * size):
            store(out, row, gain * load(x, row))


@njit(cache=True)
def scatter(x: np.ndarray, out: np.ndarray, start: int) -> None:
    """out[..., start : start + WIDTH] = x, for rows that are whole blocks long."""
    blocks, block = out.shape[-1] // WIDTH, start // WIDTH
    for row in range(x.size // WIDTH):
        store(out, row * blocks + block, load(x, row))


@njit(cache=True)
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
