"""How many of the participants are active at each location."""

import numpy as np


class Prevalence:
    """Counts one participant's active maps at a time."""

    def __init__(self) -> None:
        self.participants: list[str] = []
        self._active = self._fitted = np.zeros(())

    def add(self, participant: str, *actives: np.ndarray) -> None:
        """One with several sessions counts once, by the share of them that is active."""
        self.participants.append(participant)
        fitted = np.isfinite(actives).sum(axis=0)
        self._active = self._active + np.equal(actives, 1).sum(axis=0) / np.maximum(fitted, 1)
        self._fitted = self._fitted + (fitted > 0)

    @property
    def shares(self) -> np.ndarray:
        """The share of maps that are 1, among those that are not NaN; NaN where all are."""
        return (self._active / np.where(self._fitted > 0, self._fitted, np.nan)).astype(np.float32)
