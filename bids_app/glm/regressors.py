"""Regressors from events, and drift terms. Times are in seconds.

The response functions are nilearn's. An event's response is a difference of two values of the
function's integral, so onsets are not rounded to a grid. nilearn's ``compute_regressor`` rounds
them: at a repetition time of 2 s it is off by 1.5% of the peak for events of 1 s, and by 14% for
0.1 s. With an oversampling of 1000 the two agree within 0.1%. Importing it also takes 2 s.
"""

import math
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_app.errors import UsageError

DEFAULT_HRF = "spm"
DEFAULT_HIGH_PASS = 128.0
RESPONSE_SECONDS = 32.0
DERIVATIVES = ("derivative", "dispersion")

IMPULSE_SECONDS = 0.01  # the duration given to an event that has none
_GRID = np.linspace(0, RESPONSE_SECONDS, 6401)
_PEAK_DELAY = 6.0
# The undershoot's delay, the dispersion, and the undershoot's size relative to the peak.
_SHAPES = {"spm": (16.0, 1.0, 0.167), "glover": (12.0, 0.9, 0.48)}
_TIME_STEP, _DISPERSION_STEP = 0.1, 0.01
_EVENTS_AT_ONCE = 256


def _gamma_density(times: np.ndarray, mean: float, scale: float) -> np.ndarray:
    shape, x = mean / scale, np.maximum(times, 0) / scale
    return x ** (shape - 1) * np.exp(-x) / (math.gamma(shape) * scale)


def _integral(hrf: str, delay: float = 0, widening: float = 0) -> np.ndarray:
    undershoot, dispersion, ratio = _SHAPES[hrf]
    times = (_GRID[1:] + _GRID[:-1]) / 2 - delay
    response = _gamma_density(times, _PEAK_DELAY, dispersion + widening)
    response -= ratio * _gamma_density(times, undershoot, dispersion)
    return np.concatenate([[0], np.cumsum(response)]) / response.sum()


@cache
def _step_response(hrf: str, derivative: int) -> np.ndarray:
    """On the grid, the response to an event that starts at 0 and never ends."""
    if derivative == 1:
        return (_integral(hrf) - _integral(hrf, delay=_TIME_STEP)) / _TIME_STEP
    if derivative == 2:
        return (_integral(hrf) - _integral(hrf, widening=_DISPERSION_STEP)) / _DISPERSION_STEP
    return _integral(hrf)


def regressor(
    onsets: ArrayLike,
    durations: ArrayLike,
    times: ArrayLike,
    *,
    amplitudes: ArrayLike | None = None,
    hrf: str = DEFAULT_HRF,
    derivative: int = 0,
) -> np.ndarray:
    """The summed response to events at ``times``, unscaled: a long event levels off at 1.

    ``derivative`` 1 is with respect to time, and 2 to dispersion.
    """
    starts, lengths, heights = np.broadcast_arrays(
        np.atleast_1d(np.asarray(onsets, float)),
        np.maximum(np.asarray(durations, float), IMPULSE_SECONDS),
        np.asarray(1 if amplitudes is None else amplitudes, float),
    )
    step, when = _step_response(hrf, derivative), np.asarray(times, float)
    total = np.zeros(len(when))
    for first in range(0, len(starts), _EVENTS_AT_ONCE):
        part = slice(first, first + _EVENTS_AT_ONCE)
        since = when - starts[part, None]
        ended = since - lengths[part, None]
        total += heights[part] @ (np.interp(since, _GRID, step) - np.interp(ended, _GRID, step))
    return total


def event_peak(duration: float, hrf: str = DEFAULT_HRF) -> float:
    """The largest response to one event alone."""
    return float(regressor(0, duration, _GRID, hrf=hrf).max())


def derivative_regressor(
    onsets: ArrayLike,
    durations: ArrayLike,
    times: ArrayLike,
    *,
    amplitudes: ArrayLike | None = None,
    hrf: str = DEFAULT_HRF,
    derivative: int = 1,
) -> np.ndarray:
    """A derivative less what the lower orders explain, so that it takes none of their effect."""
    *lower, own = (
        regressor(onsets, durations, times, amplitudes=amplitudes, hrf=hrf, derivative=order)
        for order in range(derivative + 1)
    )
    basis = np.column_stack(lower)
    return own - basis @ np.linalg.lstsq(basis, own)[0]


def design_from_events(
    events: pd.DataFrame, times: ArrayLike, hrf: str = DEFAULT_HRF
) -> pd.DataFrame:
    """One column a ``trial_type``, scaled so that an event of its median duration peaks at 1."""
    return pd.DataFrame(
        {
            str(name): regressor(own["onset"], own["duration"], times, hrf=hrf)
            / event_peak(own["duration"].median(), hrf)
            for name, own in events.groupby("trial_type")
        }
    )


def drift(times: ArrayLike, high_pass: float = DEFAULT_HIGH_PASS) -> pd.DataFrame:
    """Cosines with periods of ``high_pass`` or more; for 0, linear and quadratic trends."""
    when = np.asarray(times, float)
    count = len(when)
    position = (np.arange(count) + 0.5) / count
    if high_pass == 0:
        line = 2 * position - 1
        return pd.DataFrame({"drift_linear": line, "drift_quadratic": line**2 - np.mean(line**2)})
    tr = np.ptp(when) / max(count - 1, 1)
    if high_pass <= 2 * tr:
        raise UsageError(
            f"A high-pass cut-off of {high_pass:g} s would remove the whole signal at a repetition "
            f"time of {tr:g} s. Give it as a period in seconds, such as 128, not in hertz."
        )
    orders = range(1, int(2 * count * tr / high_pass + 1e-9) + 1)
    cosines = {f"drift_{k}": np.sqrt(2 / count) * np.cos(np.pi * k * position) for k in orders}
    return pd.DataFrame(cosines, index=range(count))
