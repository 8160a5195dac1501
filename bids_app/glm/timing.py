"""Whether the response comes when the design has it.

The design is shifted, and each shift is scored by the mean R² of the locations that it fits best.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv

from bids_app.glm.checks import Regressors
from bids_app.threads import each, in_parts

SHIFTS = np.arange(-20, 21) / 2  # seconds; a positive one makes the response later
LEAST_SHIFT = 2.0  # the response function itself differs by this much between people
_SMALL_SHIFT = 3.0  # a larger one is fitted only if it is clear
_AT_ONCE = 1024  # locations
_BEST_SHARE, _FEWEST_BEST = 0.01, 5
# A shift clearly fits better if its odds R² / (1 - R²) are this many times those of no shift, and
# this many times those that white noise gives. With right onsets, one real participant's slow
# response gains 1.36 from a shift of 2 s.
_GAIN, _ABOVE_NOISE = 1.5, 4.0


@dataclass(frozen=True, eq=False)
class TimedRun:
    """Some locations of a run, with the nuisance terms taken out."""

    residuals: np.ndarray  # T x N, in percent or the data's units; zero where censored
    regressors: Regressors
    fields_at: Callable[[float], pd.DataFrame]  # the design's fields, this many seconds later

    @classmethod
    def of(
        cls, bold: np.ndarray, regressors: Regressors, fields_at: Callable[[float], pd.DataFrame]
    ) -> "TimedRun":
        return cls(_less_nuisance(bold, regressors), regressors, fields_at)

    def fields(self, shift: float) -> np.ndarray:
        """T x the fields that are present, with the nuisance terms taken out."""
        columns = self.fields_at(shift).to_numpy(float)[:, self.regressors.present]
        return _less_nuisance(columns, self.regressors)


@dataclass(frozen=True, eq=False)
class TimingCurve:
    """The score of each of ``SHIFTS``, the one that white noise gives, and the best locations."""

    scores: np.ndarray
    noise: float
    locations: np.ndarray  # those behind the best score, the strongest first
    best: float
    # Regular blocks fit as well half a cycle off, with every sign turned. Where the series cannot
    # tell two such shifts apart, ``best`` is the smaller, and this is the other.
    mirror: float | None = None

    @property
    def is_clear(self) -> bool:
        """Whether a shift of ``LEAST_SHIFT`` or more clearly fits better than none."""
        best, unshifted = (_odds(self.scores[shift == SHIFTS][0]) for shift in (self.best, 0))
        is_real = best > _ABOVE_NOISE * _odds(self.noise)
        return bool(abs(self.best) >= LEAST_SHIFT and best > _GAIN * unshifted and is_real)

    def summit(self) -> float:
        """The best shift, between the steps: the clear one, or else the best of the small ones."""
        near = np.abs(SHIFTS - self.best) < 0.1 if self.is_clear else np.abs(SHIFTS) <= _SMALL_SHIFT
        top = int(np.clip(np.argmax(np.where(near, self.scores, -1)), 1, len(SHIFTS) - 2))
        before, at, after = self.scores[top - 1 : top + 2]
        steps = (after - before) / (2 * max(2 * at - before - after, 1e-12))
        return round(float(SHIFTS[top] + np.clip(steps, -0.5, 0.5) * (SHIFTS[1] - SHIFTS[0])), 2)


def _odds(share: float) -> float:
    return share / max(1 - share, 1e-9)


def _less_nuisance(values: np.ndarray, regressors: Regressors) -> np.ndarray:
    nuisance = regressors.basis[:, : -len(regressors.triangle)]
    values = np.where(regressors.keep[:, None], values, 0)
    return values - nuisance @ (nuisance.T @ values)


def timing_curve(runs: Sequence[TimedRun]) -> TimingCurve:
    """Score each shift on runs that have the same locations.

    Only locations whose largest effect is positive count, unless a smaller shift fits those same
    locations as well with a negative one. Then either sign counts.
    """
    explained, largest = np.mean(each(_fits, runs, runs[0].residuals.size), axis=0)
    count = min(max(_FEWEST_BEST, round(_BEST_SHARE * explained.shape[1])), explained.shape[1])
    noise = _noise_score(runs, count / explained.shape[1])
    rising = _curve(np.where(largest > 0, explained, 0), count, noise, np.ones(len(SHIFTS), bool))
    falling = np.where(largest < 0, explained, 0)[:, rising.locations].mean(axis=1)
    rivals = (np.abs(SHIFTS) < abs(rising.best)) & (falling > 0)
    rivals &= [_GAIN * _odds(score) >= _odds(rising.scores.max()) for score in falling]
    if not rivals.any():
        return rising
    return replace(_curve(explained, count, noise, rivals), mirror=rising.best)


def _curve(shares: np.ndarray, count: int, noise: float, allowed: np.ndarray) -> TimingCurve:
    """From each shift's R² at each location, with the best of the ``allowed`` shifts."""
    scores = np.partition(shares, -count, axis=1)[:, -count:].mean(axis=1)
    best = np.argmax(np.where(allowed, scores, -1))
    locations = np.argsort(-shares[best], kind="stable")[:count]
    return TimingCurve(scores, noise, locations, float(SHIFTS[best]))


def _fits(run: TimedRun) -> np.ndarray:
    """2 x shifts x N: the explained share of the whitened series, and the largest effect."""
    unshifted = run.fields(0)
    noise = run.residuals - unshifted @ (np.linalg.pinv(unshifted) @ run.residuals)
    squares = np.maximum(np.einsum("tv,tv->v", noise, noise), 1e-300)
    ar = float(np.clip(np.mean(np.einsum("tv,tv->v", noise[1:], noise[:-1]) / squares), 0, 0.9))
    pairs = run.regressors.keep[1:] & run.regressors.keep[:-1]

    def whitened(values: np.ndarray) -> np.ndarray:
        values = (values[1:] - ar * values[:-1])[pairs]
        sizes = np.sqrt(np.einsum("tv,tv->v", values, values))
        return (values / np.maximum(sizes, 1e-30)).astype(np.float32)

    fields = np.array([whitened(run.fields(shift)).T for shift in SHIFTS])
    inverses = np.linalg.pinv(fields @ fields.mT, rcond=1e-5, hermitian=True)
    series, fits = whitened(run.residuals), np.empty((2, len(SHIFTS), len(squares)))

    def fit(part: slice) -> None:
        products = np.tensordot(fields, series[:, part], 1)
        effects = inverses @ products
        fits[0, :, part] = np.sum(effects * products, axis=1)
        fits[1, :, part] = effects.max(axis=1) + effects.min(axis=1)

    in_parts(fit, len(squares), _AT_ONCE)
    return fits


def _noise_score(runs: Sequence[TimedRun], share: float) -> float:
    """The mean of the best ``share`` of the R² values of white noise, which follow a beta law."""
    fitted = sum(len(run.regressors.triangle) for run in runs) / 2
    left = sum(run.regressors.dof for run in runs) / 2
    least = betaincinv(fitted, left, 1 - share)
    return float(fitted / (fitted + left) * betainc(left, fitted + 1, 1 - least) / share)


def event_average(
    course: np.ndarray, times: np.ndarray, onsets: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A time course at each of ``lags`` after the onsets: its sum, and how many onsets reach it."""
    values = np.interp(onsets[:, None] + lags, times, course, left=np.nan, right=np.nan)
    return np.nansum(values, axis=0), np.isfinite(values).sum(axis=0)
