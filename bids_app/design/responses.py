"""The regressors that events give, which can be made again with the response earlier or later.

The timing check makes them for 41 shifts. For 99 events in 80 volumes that takes 0.03 s here, and
0.34 s with nilearn's compute_regressor, which also rounds onsets to its grid.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_app.glm import regressors

# In volumes at the peak of an event's response. With less, a condition's standard error is
# larger than that of the difference between two single volumes.
_LEAST_SAMPLED = 0.5


@dataclass(frozen=True, eq=False)
class Response:
    """One column of a design: events convolved with a response function, or with a derivative."""

    events: pd.DataFrame  # onset, duration and amplitude
    hrf: str
    peak: float = 1.0  # what the column is divided by
    derivative: int = 0

    def at(self, times: np.ndarray) -> np.ndarray:
        """The column's values at ``times``, in seconds."""
        onsets, durations, heights = (
            self.events[key].to_numpy(float) for key in ("onset", "duration", "amplitude")
        )
        make = regressors.derivative_regressor if self.derivative else regressors.regressor
        raw = make(
            onsets, durations, times, amplitudes=heights, hrf=self.hrf, derivative=self.derivative
        )
        return raw / self.peak

    def is_barely_sampled(self, times: np.ndarray) -> bool:
        """Whether volumes at ``times`` see only the foot or the tail of all its events together.

        Each event is measured against its own peak, so neither a short nor a weak one counts less.
        """
        seen = 0.0
        for onset, duration in zip(self.events["onset"], self.events["duration"], strict=True):
            own = regressors.regressor(onset, duration, times, hrf=self.hrf)
            seen += float(own @ own) / regressors.event_peak(duration, self.hrf) ** 2
            if seen >= _LEAST_SAMPLED:
                return False
        return True
