"""How many of the participants are active at each vertex."""

from collections.abc import Iterable

import numpy as np


def prevalence(active_maps: Iterable[np.ndarray]) -> np.ndarray:
    """The share of maps that are 1, among those that are not NaN; NaN where all are."""
    active = fitted = np.zeros(())
    for one in active_maps:
        active, fitted = active + (one == 1), fitted + np.isfinite(one)
    return (active / np.where(fitted > 0, fitted, np.nan)).astype(np.float32)
