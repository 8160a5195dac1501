"""The charts of a region of interest, as inline SVG: its effects, and its time courses."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bids_app.reports.colours import round_up
from bids_app.reports.page import render
from bids_app.reports.timing import line_plot

_LEFT, _RIGHT, _ROW = 215, 490, 32  # in the SVG's units
_LETTERS = 30  # in a line of a label
_GOLDEN = 0.618  # steps that spread any number of dots evenly over a row


def _limits(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Round ends of an axis that holds the values and zero."""
    low, high = min(np.min(values), 0), max(np.max(values), 0)
    least = 0.1 * (high - low)  # so that an end's label does not lie on that of zero
    return -round_up(max(-low, least)) if low else 0, round_up(max(high, least)) if high else 0


def effects(results: Sequence[Mapping[str, Any]]) -> Markup:
    """A row for each effect with its 95% interval, over a dot for each of its ``people``."""
    if not results:
        return Markup()
    values = [one[end] for one in results for end in ("effect_low", "effect_high")]
    limits = _limits(values + [effect for one in results for _, effect in one["people"]])

    def x(value: float) -> float:
        return round(float(np.interp(value, limits, [_LEFT, _RIGHT])), 1)

    rows = [
        {
            "name": one["about"],
            "lines": textwrap.wrap(one["about"], _LETTERS, max_lines=2, placeholder="…"),
            "y": _ROW * (row + 0.5),
            "at": [x(one[column]) for column in ("effect_low", "effect", "effect_high")],
            "dots": [
                (name, x(effect), round(_ROW * (row + 0.2 + 0.6 * (n * _GOLDEN % 1)), 1))
                for n, (name, effect) in enumerate(one["people"])
            ],
        }
        for row, one in enumerate(results)
    ]
    ticks = [(x(value), value) for value in dict.fromkeys([0, *limits])]
    box = _LEFT, _RIGHT, _ROW * len(rows)
    return render("roi_effects", rows=rows, ticks=ticks, zero=x(0), box=box)


def time_courses(table: pd.DataFrame | None) -> Markup:
    """A plot for each condition, all on one scale, with the 95% interval as a band."""
    if table is None or table.empty:
        return Markup()
    limits, plots = _limits(table[["effect_low", "effect_high"]].to_numpy()), {}
    for condition, own in table.groupby("condition", sort=False):
        lines = {end: own[end].tolist() for end in ("effect", "effect_low", "effect_high")}
        plot = line_plot(own["time"].tolist(), lines, limits, 0, 10, 170)
        low, high = (plot["lines"][end].split() for end in ("effect_low", "effect_high"))
        plots[condition] = plot | {"band": " ".join([*low, *high[::-1]])}
    return render("roi_courses", plots=plots)
