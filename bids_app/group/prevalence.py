"""How many of the participants are active at each location."""

import numpy as np


class Prevalence:
    """Counts one participant's active maps at a time."""

    def __init__(self) -> None:
        self.participants: list[str] = []
        self._active = self._fitted = np.zeros((), np.int32)

    def add(self, participant: str, active: np.ndarray) -> None:
        self.participants.append(participant)
        self._active = self._active + (active == 1)
        self._fitted = self._fitted + np.isfinite(active)

    @property
    def shares(self) -> np.ndarray:
        """The share of maps that are 1, among those that are not NaN; NaN where all are."""
        return (self._active / np.where(self._fitted > 0, self._fitted, np.nan)).astype(np.float32)
