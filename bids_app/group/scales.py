"""Whether the participants' regressors can be brought to one scale."""

import math
from collections.abc import Mapping
from functools import cache

from bids_app.errors import DataError
from bids_app.glm.regressors import event_peak
from bids_app.group.study import common_peaks
from bids_app.settings import HRFS
from bids_app.wording import listed

_MOST_RESCALING = 2.0
_MOST_NAMED = 5


@cache
def is_impulse(peak: float) -> bool:
    """Whether a regressor that was divided by this is of events with no duration."""
    return any(math.isclose(peak, event_peak(0, hrf)) for hrf in HRFS)


def check_scales(peaks: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Refuse a condition that is an impulse in some fits and lasts in others, and return warnings.

    ``peaks`` has, under a name for each fit, what each of its regressors was divided by. Effects
    are compared per second of event, and an impulse has no seconds.
    """
    warnings = []
    for condition, common in common_peaks(peaks.values()).items():
        own = {name: fit[condition] for name, fit in peaks.items() if condition in fit}
        brief = [name for name in own if is_impulse(own[name])]
        if brief and (lasting := [name for name in own if name not in brief]):
            raise DataError(
                f"{condition!r} is an impulse, of duration 0, in {_some(brief)}, but lasts in "
                f"{_some(lasting)}. Those have no common scale. Give its events the same kind of "
                "duration for everyone, and fit those participants again."
            )
        far = [
            f"{name} by {common / peak:.2g}"
            for name, peak in own.items()
            if not 1 / _MOST_RESCALING <= common / peak <= _MOST_RESCALING
        ]
        if far:
            warnings.append(
                f"The events of {condition!r} differ much in length between participants. To "
                f"compare responses per second, the group multiplies the effects of {_some(far)}. "
                "Check that those durations are right."
            )
    return warnings


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return listed([*names[:_MOST_NAMED], f"{more} more"] if more > 0 else names)
