"""The timing check: how well each shift of the design fits, and the response around the events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_app.design.latency import Timing
from bids_app.reports.colours import round_up
from bids_app.reports.page import render, short

_LEFT, _TOP = 44, 8  # of a plot, in the SVG's units


def timing_figure(timing: Timing, units: str, is_fitted: bool = False) -> Markup:
    scores = {"fitted": timing.scores}
    curve = line_plot(
        timing.shifts, scores, (0, round_up(max(timing.scores))), timing.applied, 5, 360
    )
    courses = {
        name: {"observed": own.observed, "fitted": own.fitted}
        for name, own in timing.responses.items()
    }
    values = np.array([list(own.values()) for own in courses.values()], float)
    values = values[np.isfinite(values)]
    limits = -round_up(-values.min(initial=0)), round_up(values.max(initial=0))
    return render(
        "timing",
        verdict=verdict(timing, is_fitted),
        curve=curve,
        responses={
            name: line_plot(timing.lags, own, limits, 0, 10, 170) for name, own in courses.items()
        },
        place=", ".join(short(round(mm)) for mm in timing.place),
        units=units,
    )


def verdict(timing: Timing, is_fitted: bool = False) -> str:
    """What the check found, in a sentence. ``is_fitted`` is for --hrf-shift fit."""
    if is_fitted and timing.applied:
        return (
            f"The response was fitted to be {_moved(timing.applied)} than the events have it, and "
            "was modelled so."
        )
    off = timing.best - timing.applied
    if off:
        found = f"The series fit best with the response {_moved(off)} than it was modelled"
        if timing.is_clear:
            return f"{found}, and clearly so: check the onsets before you use these maps."
        return f"{found}, which is too small or too uncertain a difference to call for a change."
    if timing.applied:
        return (
            f"The series fit best with the response {_moved(timing.applied)} than the events have "
            "it, and it was modelled so."
        )
    return "The series fit best with the response where it was modelled."


def _moved(seconds: float) -> str:
    return f"{abs(seconds):g} s {'later' if seconds > 0 else 'earlier'}"


def line_plot(
    times: Sequence[float],
    lines: Mapping[str, Sequence[float | None]],
    limits: tuple[float, float],
    mark: float,
    tick_step: int,
    width: int,
) -> dict[str, Any]:
    """Named lines over ``times``, with an upright line at ``mark``, in the SVG's units."""
    right, bottom = _LEFT + width, _TOP + round(0.55 * width)

    def x(time: float) -> float:
        return round(float(np.interp(time, [times[0], times[-1]], [_LEFT, right])), 1)

    def y(value: float) -> float:
        return round(float(np.interp(value, limits, [bottom, _TOP])), 1)

    ticks = tick_step * np.arange(np.ceil(times[0] / tick_step), times[-1] // tick_step + 1)
    return {
        "box": (_LEFT, _TOP, right, bottom),
        "mark": x(mark),
        "zero": y(0),
        "x_ticks": [(x(time), time) for time in ticks],
        "y_ticks": [(y(value), value) for value in dict.fromkeys([0, *limits])],
        "lines": {
            name: " ".join(
                f"{x(time)},{y(value)}"
                for time, value in zip(times, values, strict=True)
                if value is not None
            )
            for name, values in lines.items()
        },
    }
