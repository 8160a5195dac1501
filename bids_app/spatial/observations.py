"""What the data say about the fields, as the spatial model sees it, and its random numbers."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_app.spatial.lanes import WIDTH

# Fills a block with noise of about unit variance, independent between fields and lanes.
Noise = Callable[[np.random.Generator, np.ndarray], None]


def generator(seed: int, stream: str, purpose: str) -> np.random.Generator:
    """Random numbers that depend on these three alone, and are independent of all others."""
    digest = hashlib.sha256(f"{seed}\n{purpose}\n{stream}".encode(errors="replace")).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest)))


def white_noise(random: np.random.Generator, out: np.ndarray) -> None:
    random.standard_normal(dtype=np.float32, out=out)


def residual_noise(maps: np.ndarray, dof: float) -> Noise:
    """Random combinations of residual ``maps`` (V x J), widened for their degrees of freedom."""

    def fill(random: np.random.Generator, out: np.ndarray) -> None:
        weights = random.standard_normal((len(out), maps.shape[1], WIDTH))
        weights *= np.sqrt(dof / random.chisquare(dof, WIDTH))
        np.matmul(maps, weights.astype(np.float32), out=out)

    return fill


@dataclass(frozen=True, eq=False)
class Observation:
    """One run's ``precision`` H (V x K x K, float32) and ``score`` r (V x K)."""

    precision: np.ndarray
    score: np.ndarray
    stream: str  # names its random numbers
    noise: Noise = white_noise


def total(observations: Sequence[Observation]) -> Observation:
    """Runs add."""
    first, *others = observations
    return Observation(
        sum((run.precision for run in others), first.precision),
        sum((run.score for run in others), first.score),
        "+".join(run.stream for run in observations),
    )
