"""Each condition's response over time, by a finite impulse response (FIR) fit to a few series.

All conditions and runs are fitted together, which separates responses that overlap. A response has
a free value at each of some times after the onset, and is interpolated between them, so onsets need
not fall on the volumes' times.

A regular design cannot tell the end of a response from the start of the next, and so allows only a
short window. What the free values cannot hold (the tail beyond the window, what interpolation
misses, and events of other lengths) is taken from the response function, in proportion to how
much of that function the free values show.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bids_app.errors import DataError
from bids_app.glm.checks import Regressors, check_design
from bids_app.glm.evidence import least_squares
from bids_app.glm.gls import refit
from bids_app.glm.noise import default_ar_order, series_ar
from bids_app.glm.regressors import regressor

_SECONDS_AFTER = (24.0, 20.0, 16.0, 12.0, 8.0, 4.0)  # windows to try, from the end of an event
_SHORTEST_WINDOW, _SHORTEST_STEP = 10.0, 1.0  # seconds
_MOST_INFLATED = 3.0  # a longer window may raise the variance by this factor
_MOST_VALUES = 600


@dataclass(frozen=True, eq=False)
class TimedRun:
    """What a time course needs of a run's design."""

    times: np.ndarray  # T, in seconds
    tr: float
    keep: np.ndarray  # T: false for the volumes that are left out
    nuisance: np.ndarray  # T x P, with no intercept
    events: pd.DataFrame  # onset, duration, amplitude and condition


@dataclass(frozen=True, eq=False)
class TimeCourses:
    """The responses of R series at L pairs of a condition and a time."""

    conditions: list[str]  # L
    times: np.ndarray  # L: seconds from the onset
    effect: np.ndarray  # L x R, for an event of amplitude 1 and the median duration
    variance: np.ndarray  # L x R
    dof: float


def fit_timecourses(
    series: Sequence[np.ndarray], runs: Sequence[TimedRun], hrf: str, shift: float = 0.0
) -> TimeCourses:
    """Fit each run's ``series`` (T x R), each of the R with an autoregressive model of its own.

    ``shift`` is how many seconds later than the function ``hrf`` the response comes. Raises a
    DataError if the events do not tell the responses apart.
    """
    order = max(default_ar_order(run.tr) for run in runs)
    conditions, times, regressors = _choose_design(runs, hrf, shift, order)
    joined = _with_gaps(series, order)
    everywhere = np.ones(joined.shape[1], bool)
    estimate, residuals = least_squares(joined, everywhere, regressors, scale=False)
    fit = refit(residuals, regressors, series_ar(residuals, regressors, order))
    unscaled = np.einsum("rll->lr", np.linalg.inv(fit.precision))
    # Each estimated AR coefficient adds about 1 / dof to the error's variance, and takes as much
    # from its estimate. That estimate is of a spectrum's height, and as uncertain.
    variance = unscaled * fit.squares / regressors.dof * (1 + 2 * order / regressors.dof)
    dof = regressors.dof / (1 + 2 * order)
    return TimeCourses(conditions, times, (estimate + fit.change).T, variance, dof)


def _with_gaps(parts: Sequence[np.ndarray], order: int) -> np.ndarray:
    """The runs end to end, with zeros between them, so that the noise model does not join them."""
    gap = np.zeros((order, *parts[0].shape[1:]), parts[0].dtype)
    return np.concatenate([own for part in parts for own in (gap, part)][1:])


def _choose_design(
    runs: Sequence[TimedRun], hrf: str, shift: float, order: int
) -> tuple[list[str], np.ndarray, Regressors]:
    """The finest step that the volumes allow, and the longest window that the events do."""
    events = pd.concat([run.events for run in runs])
    durations = events.groupby("condition")["duration"].median()
    keep = _with_gaps([run.keep for run in runs], order)
    own = [np.column_stack([np.ones(len(run.keep)), run.nuisance]) for run in runs]
    blocks = np.split(linalg.block_diag(*own), np.cumsum([len(run.keep) for run in runs])[:-1])
    nuisance = _with_gaps(blocks, order)

    tr, windows = max(run.tr for run in runs), durations + _SECONDS_AFTER[0]
    most = min((keep.sum() - nuisance.shape[1]) / 2, _MOST_VALUES)
    step = tr * np.ceil(max(_SHORTEST_STEP, windows.sum() / most) / tr - 1e-6)
    responses = [_Response(runs, str(name), step, order, hrf, shift) for name in durations.index]

    span = linalg.orth(nuisance[keep] / np.maximum(np.linalg.norm(nuisance[keep], axis=0), 1e-30))
    designs, variances = [], []
    for seconds in _SECONDS_AFTER:
        designs.append([response.columns(seconds) for response in responses])
        columns = np.hstack(designs[-1])[keep]
        columns -= span @ (span.T @ columns)
        variances.append(np.mean(1 / np.maximum(np.linalg.eigvalsh(columns.T @ columns), 1e-12)))
    design = designs[np.argmax(np.array(variances) <= _MOST_INFLATED * min(variances))]
    counts = [own.shape[1] for own in design]
    try:
        regressors = check_design(
            pd.DataFrame(np.hstack(design)),
            pd.DataFrame(nuisance),
            keep=keep,
            intercept=False,
            ar_order=order,
        )
    except DataError as error:
        raise DataError(
            "The events are too few or too regular to tell the responses at each time apart."
        ) from error
    conditions = np.repeat(durations.index, counts)[regressors.present].tolist()
    times = np.concatenate([step * np.arange(count) for count in counts])
    return conditions, times[regressors.present], regressors


class _Response:
    """One condition's columns, over all the runs."""

    def __init__(
        self, runs: Sequence[TimedRun], name: str, step: float, order: int, hrf: str, shift: float
    ) -> None:
        events = [run.events[run.events["condition"] == name] for run in runs]
        self._step, self._duration = step, float(pd.concat(events)["duration"].median())
        lags = step * np.arange(self._count(_SECONDS_AFTER[0]))
        self._shape = regressor(0, self._duration, lags - shift, hrf=hrf)
        basis, whole = [], []
        for run, own in zip(runs, events, strict=True):
            onsets, heights = own["onset"].to_numpy(float), own["amplitude"].to_numpy(float)
            since = (run.times[:, None] - onsets) / step
            basis.append(np.column_stack([_cubic(since - n) @ heights for n in range(len(lags))]))
            whole.append(
                regressor(onsets, own["duration"], run.times - shift, amplitudes=heights, hrf=hrf)
            )
        self._basis, self._whole = _with_gaps(basis, order), _with_gaps(whole, order)

    def _count(self, seconds_after: float) -> int:
        return 1 + int(max(self._duration + seconds_after, _SHORTEST_WINDOW) / self._step + 1e-6)

    def columns(self, seconds_after: float) -> np.ndarray:
        """For a window that ends so long after an event does."""
        count = self._count(seconds_after)
        basis, shape = self._basis[:, :count], self._shape[:count]
        rest = self._whole - basis @ shape
        return basis + np.outer(rest, shape / max(shape @ shape, 1e-30))


def _cubic(steps: np.ndarray) -> np.ndarray:
    """Keys's kernel of cubic interpolation: 1 at 0, and 0 at every other whole number."""
    x = np.minimum(np.abs(steps), 2)
    return np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, -0.5 * (x - 1) * (x - 2) ** 2)
