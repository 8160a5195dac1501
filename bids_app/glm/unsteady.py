"""Finding first volumes whose signal has not yet settled.

Every design starts from rest, so what those volumes share across the brain passes for an effect.
"""

import numpy as np

from bids_app.glm.checks import Regressors

_MOST_SECONDS = 12.0
_MOST_SHARE = 0.1  # of a run
_SAMPLE = 2000  # locations
# A volume is unsteady if its residual power is this many times the median volume's, and this many
# robust standard deviations above it.
_RATIO, _DEVIATIONS = 1.5, 3.0


def unsteady_volumes(
    bold: np.ndarray, mask: np.ndarray, regressors: Regressors, tr: float | None
) -> np.ndarray:
    """The first of the volumes in use, for as long as they have far more residual than the rest.

    ``bold`` is time x location, and ``mask`` the usable locations. An unknown ``tr`` counts as 2 s.
    """
    used = np.flatnonzero(regressors.keep)
    sample = np.flatnonzero(mask)[:: max(1, int(mask.sum()) // _SAMPLE)]
    series = bold[np.ix_(used, sample)].astype(np.float64)
    most = min(int(_MOST_SECONDS / (tr or 2)), int(_MOST_SHARE * regressors.dof))
    count = 0
    while count < most and used[count] < most:
        power = _residual_power(series[count:], regressors.basis[used[count:]])
        typical = np.nanmedian(power)
        spread = 1.4826 * np.nanmedian(np.abs(power - typical))
        # The second counts too, since a mild first volume can come before a wild one.
        if not (power[:2] > max(_RATIO * typical, typical + _DEVIATIONS * spread)).any():
            break
        count += 1
    return used[:count]


def _residual_power(series: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each volume's mean squared studentised residual; NaN for one that has its own regressor."""
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    basis = left[:, singular > 1e-8]
    squares = (series - basis @ (basis.T @ series)) ** 2
    room = 1 - np.sum(basis**2, axis=1)
    power = np.mean(squares / np.maximum(squares.mean(axis=0), 1e-300), axis=1)
    return power / np.where(room > 1e-6, room, np.nan)
