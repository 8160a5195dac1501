"""Small charts as inline SVG and shaded tables. Their text stays text, so it can be searched."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_app.derivatives.results import RunTable
from bids_app.reports.colours import css, round_up
from bids_app.reports.page import render

_LEFT, _RIGHT = 150, 700  # of the plot in a timeline, in the SVG's units
_LANE, _MOTION_LANE = 26, 64
_MOST_POINTS = 1500
_MOST_NUMBERED = 12  # columns in a table of correlations
_POSITIVE, _NEGATIVE = np.array([226, 96, 70]), np.array([86, 142, 214])


def _line(x: np.ndarray, y: np.ndarray) -> str:
    """The points of a polyline. A long one keeps each stretch's extremes, so no spike is lost."""
    if len(x) > _MOST_POINTS:
        starts = np.linspace(0, len(x), _MOST_POINTS // 2, endpoint=False).astype(int)
        y = np.column_stack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)])
        x, y = np.repeat(x[starts], 2), y.ravel()
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def timeline(run: RunTable, fd_threshold: float | None) -> Markup:
    """The regressors of interest and the head's motion, over the censored volumes."""
    volumes = len(run.design)
    step = (_RIGHT - _LEFT) / volumes
    x = _LEFT + step * (np.arange(volumes) + 0.5)
    lanes, bottom = [], 4.0
    for name, column in run.design.items():
        values = column.to_numpy()
        bottom += _LANE
        y = bottom - (values - values.min()) / (np.ptp(values) or 1) * (_LANE - 6)
        lanes.append({"name": name, "y": bottom, "points": _line(x, y), "absent": not values.any()})
    motion = None
    if run.displacement is not None:
        moved = np.nan_to_num(run.displacement)
        top = round_up(max(moved.max(), fd_threshold or 0, 0.5))
        bottom += _MOTION_LANE + 16
        motion = {
            "top": top,
            "height": _MOTION_LANE,
            "points": _line(x, bottom - moved / top * _MOTION_LANE),
            "threshold": fd_threshold and bottom - fd_threshold / top * _MOTION_LANE,
        }
    changes = np.flatnonzero(np.diff(np.r_[0, ~run.keep, 0])).reshape(-1, 2)
    wild = [(_LEFT + step * (volume + 0.5), volume) for volume in run.wild]
    seconds = volumes * run.tr
    times = np.arange(0, seconds, round_up(seconds / 7))
    return render(
        "timeline",
        lanes=lanes,
        motion=motion,
        wild=wild,
        censored=[(_LEFT + step * start, step * (end - start)) for start, end in changes],
        ticks=[(_LEFT + (_RIGHT - _LEFT) * time / seconds, time) for time in times],
        left=_LEFT,
        right=_RIGHT,
        bottom=bottom,
    )


def correlations(design: pd.DataFrame) -> pd.DataFrame:
    """Between the columns that vary."""
    return design.loc[:, design.max() > design.min()].corr()


def correlation_table(design: pd.DataFrame) -> Markup:
    matrix = correlations(design)
    rows = [
        (name, [(r, css(255 + abs(r) * ((_POSITIVE if r > 0 else _NEGATIVE) - 255))) for r in row])
        for name, row in zip(matrix.index, matrix.to_numpy().tolist(), strict=True)
    ]
    return render("correlations", rows=rows, numbered=len(rows) <= _MOST_NUMBERED)


def autocorrelation_chart(
    curves: Sequence[tuple[str, Sequence[float]]], band: tuple[float, float]
) -> Markup:
    """A line for each named curve over lags 1, 2, ..., and a band from its low to its high."""
    limit = round_up(1.2 * np.abs(np.concatenate([band, *(own for _, own in curves)])).max())
    x = np.linspace(70, 500, max(len(own) for _, own in curves))

    def y(values: Sequence[float]) -> np.ndarray:
        return 100 - 90 * np.array(values) / limit

    lines = [(name, _line(x[: len(own)], y(own))) for name, own in curves]
    return render("autocorrelation", lines=lines, ticks=x, limit=limit, band=y(band))
