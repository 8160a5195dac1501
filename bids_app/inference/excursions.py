"""The posterior of one contrast, and the maps that are made from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import njit

from bids_app.errors import UsageError
from bids_app.settings import SIGNS, ActivationSettings, check_choice
from bids_app.spatial.combination import Combination
from bids_app.spatial.lanes import WIDTH
from bids_app.threads import in_parts

_IN_CACHE = 2**18  # values of draws
Case = tuple[float, int]  # a threshold and a sign


class ContrastPosterior:
    """A ``mean`` for each vertex, and draws of the ``deviations`` from it (V x draws, float32).

    The second half of the draws are the antithetic partners of the first. Maps are NaN outside
    ``mask``.
    """

    def __init__(
        self, mean: np.ndarray, deviations: np.ndarray | Combination, mask: np.ndarray
    ) -> None:
        self._mean, self._rows, self.mask = mean, deviations, mask
        self.draws = deviations.shape[1]
        self._step = max(1, _IN_CACHE // self.draws)

    @property
    def deviations(self) -> np.ndarray:
        return self._rows[:]

    @property
    def mean(self) -> np.ndarray:
        return self._masked(self._mean)

    @property
    def sd(self) -> np.ndarray:
        return self._masked(self._sd)

    def ppm(self, threshold: float = 0.0, direction: str = "positive") -> np.ndarray:
        """The probability that the effect is above the threshold, or below minus it.

        For ``both``, one row for each direction.
        """
        signs = _signs(threshold, direction)
        return self._masked(_one_or_all(self._ppm([(threshold, sign) for sign in signs])))

    def excursion(
        self, threshold: float = 0.0, direction: str = "positive", within: np.ndarray | None = None
    ) -> np.ndarray:
        """The joint excursion function.

        Where it is at least 1 - alpha, all vertices pass the threshold together with at least that
        probability. For ``both``, one row for each direction. With ``within`` (V, true or false)
        only those vertices are considered, and the others are 0.
        """
        signs = _signs(threshold, direction)
        return self._masked(_one_or_all([self._excursion(threshold, s, within) for s in signs]))

    def maps(
        self, settings: ActivationSettings, within: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Every statistic as float32 rows, in the order of the levels."""
        cases = [(level.threshold, level.sign) for level in settings.levels]
        excursion = np.array([self._excursion(*case, within) for case in cases])
        maps = {
            "effect": self._mean[None],
            "variance": self._sd[None] ** 2,
            "ppm": self._ppm(cases),
            "excursion": excursion,
            # A share of draws that equals the level must not be lost to rounding.
            "active": excursion >= 1 - settings.alpha / len(settings.signs) - 1e-12,
        }
        return {name: self._masked(rows).astype(np.float32) for name, rows in maps.items()}

    def monte_carlo_error(self, alpha: float) -> dict[str, float]:
        """Standard errors from the number of draws.

        ``Mean`` is in posterior standard deviations, ``Variance`` is relative, and ``Probability``
        is that of a probability of 1 - alpha. The pairs cancel in the mean, whose only error comes
        from the probes that found the hyperparameters; there are at least WIDTH - 1.
        """
        sample = np.flatnonzero(self.mask)[:: max(1, int(self.mask.sum()) // 500)]
        above, below = np.split(self._rows[sample] / self._sd[sample, None], 2, axis=1)
        shifts, squares = (above + below) / 2, (above**2 + below**2) / 2
        return {
            "Mean": float(np.median(shifts.std(axis=1)) / np.sqrt(WIDTH - 1)),
            "Variance": float(np.median(squares.std(axis=1)) / np.sqrt(squares.shape[1])),
            "Probability": float(np.sqrt(alpha * (1 - alpha) / self.draws)),
        }

    @cached_property
    def _sd(self) -> np.ndarray:
        parts = in_parts(
            lambda own: _root_mean_squares(self._rows[own]), len(self.mask), self._step
        )
        return np.concatenate(parts)

    def _masked(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.mask, values, np.nan)

    def _margin(self, threshold: float, sign: int) -> np.ndarray:
        return (sign * self._mean - threshold).astype(np.float32)

    def _ppm(self, cases: Sequence[Case]) -> np.ndarray:
        margins = [(self._margin(threshold, sign), np.float32(sign)) for threshold, sign in cases]

        def count(part: slice) -> list[np.ndarray]:
            rows = self._rows[part]
            return [_count_each(margin[part], sign, rows) for margin, sign in margins]

        return np.hstack(in_parts(count, len(self.mask), self._step)) / self.draws

    def _excursion(self, threshold: float, sign: int, within: np.ndarray | None) -> np.ndarray:
        margin = self._margin(threshold, sign)
        vertices = np.flatnonzero(self.mask if within is None else self.mask & within)
        # The z-score orders vertices as their probabilities do, without the draws' ties at 1.
        order = vertices[np.argsort(-margin[vertices] / self._sd[vertices], kind="stable")]
        counts, passing = np.zeros(len(margin)), np.ones(self.draws, np.int32)
        for start in range(0, len(order), self._step):
            own = order[start : start + self._step]
            counts[own] = _count_together(margin[own], np.float32(sign), self._rows[own], passing)
            if not passing.any():
                break
        return counts / self.draws


class Mixture(ContrastPosterior):
    """The average of several effects' means, probabilities and excursion functions."""

    def __init__(self, parts: Sequence[ContrastPosterior]) -> None:
        mean = np.mean([part._mean for part in parts], axis=0)
        super().__init__(mean, parts[0]._rows, parts[0].mask)
        self._parts, self.draws = parts, sum(part.draws for part in parts)

    def monte_carlo_error(self, alpha: float) -> dict[str, float]:
        each = self._parts[0].monte_carlo_error(alpha)
        errors = {name: error / len(self._parts) ** 0.5 for name, error in each.items()}
        scatter = np.std([part._mean for part in self._parts], axis=0) / self._sd
        return errors | {"Mean": float(np.median(scatter[self.mask])) / len(self._parts) ** 0.5}

    @cached_property
    def _sd(self) -> np.ndarray:
        squares = [part._sd**2 + (part._mean - self._mean) ** 2 for part in self._parts]
        return np.sqrt(np.mean(squares, axis=0))

    def _ppm(self, cases: Sequence[Case]) -> np.ndarray:
        return np.mean([part._ppm(cases) for part in self._parts], axis=0)

    def _excursion(self, threshold: float, sign: int, within: np.ndarray | None) -> np.ndarray:
        return np.mean([part._excursion(threshold, sign, within) for part in self._parts], axis=0)


def _signs(threshold: float, direction: str) -> tuple[int, ...]:
    check_choice("direction", direction, SIGNS)
    if not isinstance(threshold, int | float | np.number) or not np.isfinite(threshold):
        raise UsageError(f"threshold must be one finite number; got {threshold!r}.")
    return SIGNS[direction]


def _one_or_all(maps: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.array(maps) if len(maps) > 1 else maps[0]


@njit(cache=True, nogil=True, fastmath=True)
def _root_mean_squares(deviations: np.ndarray) -> np.ndarray:
    out = np.empty(len(deviations))
    for v in range(len(out)):
        row, total = deviations[v], 0.0
        for j in range(len(row)):
            total += np.float64(row[j]) ** 2
        out[v] = np.sqrt(total / len(row))
    return out


@njit(cache=True, nogil=True)
def _count_each(margin: np.ndarray, sign: np.float32, deviations: np.ndarray) -> np.ndarray:
    counts = np.empty(len(margin), np.int64)
    for v in range(len(margin)):
        row, bar, count = deviations[v], -margin[v], np.int32(0)
        for j in range(len(row)):
            count = np.int32(count + np.int32(sign * row[j] > bar))
        counts[v] = count
    return counts


@njit(cache=True, nogil=True)
def _count_together(
    margin: np.ndarray, sign: np.float32, deviations: np.ndarray, passing: np.ndarray
) -> np.ndarray:
    """Clear the draws in ``passing`` that fail at each vertex in turn, and count those left."""
    counts = np.empty(len(margin), np.int64)
    for v in range(len(margin)):
        row, bar, count = deviations[v], -margin[v], np.int32(0)
        for j in range(len(row)):
            passing[j] &= np.int32(sign * row[j] > bar)
            count = np.int32(count + passing[j])
        counts[v] = count
    return counts
