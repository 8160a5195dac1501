"""What the data say about the fields, as the spatial model sees it, and its random numbers."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.special import ndtri

from bids_app.spatial.kernels import sum_maps
from bids_app.spatial.lanes import WIDTH, empty_block

# Fills a block with noise of about unit variance, independent between fields and lanes.
Noise = Callable[[np.random.Generator, np.ndarray], None]

_QUANTILES = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


def generator(seed: int, stream: str, purpose: str) -> np.random.Generator:
    """Random numbers that depend on these three alone, and are independent of all others."""
    digest = hashlib.sha256(f"{seed}\n{purpose}\n{stream}".encode(errors="replace")).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest)))


def white_noise(random: np.random.Generator, out: np.ndarray) -> None:
    """Looking up one of 65,536 normal quantiles is several times faster than NumPy's sampler."""
    _look_up(
        _QUANTILES, random.bit_generator.random_raw(out.size // 4).view(np.uint16), out.ravel()
    )


@njit(cache=True, nogil=True)
def _look_up(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(out)):
        out[n] = table[indices[n]]


def residual_noise(maps: np.ndarray, dof: float) -> Noise:
    """Random combinations of residual ``maps`` (V x J), widened for their degrees of freedom."""
    maps = np.ascontiguousarray(maps, np.float32)

    def fill(random: np.random.Generator, out: np.ndarray) -> None:
        weights = random.standard_normal((len(out), maps.shape[1], WIDTH))
        widened = empty_block(*weights.shape[:2])
        widened[:] = weights * np.sqrt(dof / random.chisquare(dof, WIDTH))
        sum_maps(maps, widened, out)

    return fill


@dataclass(frozen=True, eq=False)
class Observation:
    """One run's ``precision`` H (V x K x K, float32) and ``score`` r (V x K)."""

    precision: np.ndarray
    score: np.ndarray
    stream: str  # names its random numbers
    noise: Noise = white_noise
    maps: np.ndarray | None = None  # V x J: those that the noise is made of, if any


def total(observations: Sequence[Observation]) -> Observation:
    """Runs add."""
    first, *others = observations
    return Observation(
        sum((run.precision for run in others), first.precision),
        sum((run.score for run in others), first.score),
        "+".join(run.stream for run in observations),
    )
