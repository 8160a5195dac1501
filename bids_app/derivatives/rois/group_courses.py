"""The group's time courses: the mean of its participants', with the spread between them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_app.derivatives.group.rows import Row, by_row
from bids_app.derivatives.rois.courses import COLUMNS
from bids_app.design.group_designs import GroupDesign
from bids_app.group.dependence import INDEPENDENT
from bids_app.group.region_means import regress_means
from bids_app.inference.intervals import Means

_KEY = ["roi", "condition"]
_WIDTH = 2 * 1.96  # of a participant's interval, whose dof are many, in standard errors

Course = np.ndarray  # 3 x L: the times, the effects and their variances


def group_courses(
    rows: Sequence[Row], design: GroupDesign, tables: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    """``tables`` has the time courses of each fit of each row, and is empty for one without any.

    A row's course is the weighted sum of its fits', as its effects are. The times are those of
    the participants with the median step, as far as enough of them have a value.
    """
    courses = [_courses(table) for table in tables]
    keys = list(dict.fromkeys(key for own in courses for key in own))
    if not keys:
        return pd.DataFrame()
    times = {key: _common_times([own[key] for own in courses if key in own]) for key in keys}
    effects, variances = [], []
    for row, fits in by_row(rows, courses):
        weights = np.array([fit.weight for fit in row.fits])
        values = np.array(
            [np.hstack([_at(own.get(key), times[key]) for key in keys]) for own in fits]
        )
        effects.append(weights @ values[:, 0])
        variances.append(weights**2 @ values[:, 1])
    matrix, dependence = np.ones((len(rows), 1)), INDEPENDENT
    weights = np.full(len(rows), 1 / len(rows))
    if not design.parts:
        dependence = design.dependence
        if None in design.terms:
            matrix = design.matrix.to_numpy(float)
            weights = design.terms[None] @ np.linalg.pinv(matrix)
    effect, error, dof = regress_means(
        np.array(effects), np.array(variances), matrix, weights, dependence
    )
    labels = pd.DataFrame(
        [(*key, time) for key in keys for time in times[key]], columns=COLUMNS[:3]
    )
    return labels.join(Means(effect, error**2, dof).table())[COLUMNS].dropna()


def _courses(table: pd.DataFrame) -> dict[tuple[str, ...], Course]:
    if table.empty:
        return {}
    variance = ((table["effect_high"] - table["effect_low"]) / _WIDTH) ** 2
    values = np.array([table["time"], table["effect"], variance], float)
    numbers = table.groupby(_KEY, sort=False).indices
    return {
        key: values[:, own] for key, own in sorted(numbers.items(), key=lambda pair: pair[1][0])
    }


def _common_times(courses: Sequence[Course]) -> np.ndarray:
    steps = sorted(np.diff(course[0]).min(initial=np.ptp(course[0])) for course in courses)
    step, last = steps[len(steps) // 2], max(course[0, -1] for course in courses)
    return step * np.arange(int(last / step + 1e-3) + 1) if step else courses[0][0]


def _at(course: Course | None, times: np.ndarray) -> np.ndarray:
    """2 x L: the effects and variances at these times; NaN beyond the course's own."""
    if course is None:
        return np.full((2, len(times)), np.nan)
    values = np.array([np.interp(times, course[0], own) for own in course[1:]])
    return np.where((times > course[0, 0] - 1e-3) & (times < course[0, -1] + 1e-3), values, np.nan)
