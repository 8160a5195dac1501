"""The runs that ``fit_glm`` is given, checked and drafted as the command's are."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.api.mesh import only_part
from bids_app.design.conditions import condition_peaks, draft_run, review_durations, review_runs
from bids_app.design.events import EVENT_COLUMNS, conditions_of, review_events
from bids_app.design.records import RunDesign
from bids_app.errors import DataError, UsageError
from bids_app.formats import limits
from bids_app.formats.tables import Table
from bids_app.glm.regressors import DEFAULT_HIGH_PASS, DEFAULT_HRF, drift
from bids_app.inputs.analysis import Run
from bids_app.settings import DesignSettings


@dataclass(frozen=True, eq=False)
class DraftRuns:
    """Each run's series (T x V), draft design, and name in messages."""

    series: list[np.ndarray]
    drafts: list[RunDesign]
    names: list[str]
    peaks: dict[str, float]  # empty for regressors that the user made
    warnings: list[str]


def draft_runs(
    bold: Any,
    design: Any,
    nuisance: Any,
    vertices: int,
    tr: float | None,
    start_time: float,
    settings: DesignSettings,
) -> DraftRuns:
    """From the arguments of ``fit_glm``: one run, or lists with an item for each."""
    if not isinstance(design, list | tuple):
        bold, design, nuisance = [bold], [design], [nuisance]
    nuisance = [None] * len(design) if nuisance is None else nuisance
    for name, own in (("bold", bold), ("nuisance", nuisance)):
        if not isinstance(own, list | tuple) or len(own) != len(design) or not design:
            raise UsageError(f"{name} must be a list with an item for each design DataFrame.")
    for own in design:
        if not isinstance(own, pd.DataFrame) or own.empty:
            raise UsageError(
                "design must be a pandas DataFrame: BIDS events, or a named column for each field."
            )
        if own.columns.map(str).has_duplicates:
            raise DataError("The design has two columns of the same name. Give each its own.")
    series = [_series(own, vertices) for own in bold]
    others = [_nuisance(*pair) for pair in zip(nuisance, series, strict=True)]
    names = [f"run {n}" for n in range(1, len(design) + 1)] if len(design) > 1 else ["the run"]
    kinds = {_is_events(*pair) for pair in zip(design, series, strict=True)}
    if len(kinds) > 1:
        raise UsageError("design must be events for every run, or regressors for every run.")
    if kinds == {True}:
        if tr is None:
            raise UsageError("A design of events needs tr, the repetition time in seconds.")
        return _from_events(series, design, others, names, tr, start_time, settings)
    is_default = (settings.hrf, settings.hrf_shift, start_time) == (DEFAULT_HRF, 0, 0)
    if not is_default or settings.high_pass not in (None, DEFAULT_HIGH_PASS):
        raise UsageError(
            "hrf, high_pass, hrf_shift and start_time say how events are modelled, but design has "
            "regressors. Give a table with onset and duration, or leave them out."
        )
    return DraftRuns(series, _from_regressors(series, design, others, tr), names, {}, [])


def _series(bold: Any, vertices: int) -> np.ndarray:
    if parts := getattr(getattr(bold, "data", None), "parts", None):  # a nilearn SurfaceImage
        bold = only_part(parts, "bold").T
    series = np.asarray(bold)
    if series.ndim != 2 or vertices not in series.shape or series.dtype.kind not in "fiu":
        raise DataError(
            f"bold must be numbers, time x vertex, with {vertices} vertices for this mesh; got "
            f"shape {series.shape} of {series.dtype}."
        )
    if series.shape[1] != vertices:
        series = series.T
    limits.check_series(len(series), vertices, "bold")
    return series


def _nuisance(given: Any, series: np.ndarray) -> pd.DataFrame:
    if given is None:
        return pd.DataFrame(index=range(len(series)))
    table = pd.DataFrame(given).reset_index(drop=True)
    if len(table) != len(series):
        raise DataError(
            f"The nuisance table has {len(table)} rows, but bold has {len(series)} volumes."
        )
    return table


def _is_events(design: pd.DataFrame, series: np.ndarray) -> bool:
    """Regressors may be named onset and duration too, but have a row for each volume."""
    has_timing = {"onset", "duration"} <= set(design.columns)
    return has_timing and ("trial_type" in design or len(design) != len(series))


def _from_regressors(
    series: Sequence[np.ndarray],
    designs: Sequence[pd.DataFrame],
    nuisance: Sequence[pd.DataFrame],
    tr: float | None,
) -> list[RunDesign]:
    columns = list(dict.fromkeys(name for own in designs for name in own.columns))
    limits.check_fields(len(columns), "The design")
    drafts = []
    for bold, design, others in zip(series, designs, nuisance, strict=True):
        if len(design) != len(bold):
            raise DataError(
                f"bold must be numbers, time x vertex: {len(design)} x {bold.shape[1]} for this "
                f"design and mesh; got shape {bold.shape}."
            )
        fields = design.reindex(columns=columns, fill_value=0.0).reset_index(drop=True)
        keep, times = np.ones(len(bold), bool), (tr or 1.0) * np.arange(len(bold))
        drafts.append(
            RunDesign(fields, others, keep, times, tr, pd.DataFrame(columns=EVENT_COLUMNS))
        )
    return drafts


def _from_events(
    series: list[np.ndarray],
    tables: Sequence[pd.DataFrame],
    nuisance: Sequence[pd.DataFrame],
    names: list[str],
    tr: float,
    start_time: float,
    settings: DesignSettings,
) -> DraftRuns:
    sources, hrf = [f"the events of {name}" for name in names], settings.hrf or DEFAULT_HRF
    events, warnings = [], list[str]()
    for bold, table, source in zip(series, tables, sources, strict=True):
        run = Run("", {}, len(bold), tr, start_time, (Path(source),), None)
        events.append(conditions_of(_as_table(table, source), run, "task", warnings))
        warnings += review_events(events[-1], run)
    warnings += review_durations(sources, events)
    peaks = condition_peaks(events, hrf)
    limits.check_fields(len(peaks), "The design")
    drafts, shift = [], settings.given_shift
    for bold, own, others in zip(series, events, nuisance, strict=True):
        keep, times = np.ones(len(bold), bool), start_time + tr * np.arange(len(bold))
        if clash := [name for name in others if name in peaks]:
            raise DataError(f"{clash[0]!r} is both a condition and a nuisance term. Rename one.")
        if settings.high_pass is not None:
            others = pd.concat([others, drift(times, settings.high_pass)], axis=1)
        drafts.append(draft_run(own, times, tr, keep, peaks, others, hrf=hrf, shift=shift))
    fields, doubts = review_runs(names, drafts)
    drafts = [replace(draft, fields=draft.fields[list(fields)]) for draft in drafts]
    return DraftRuns(
        series, drafts, names, {name: peaks[name] for name in fields}, warnings + doubts
    )


def _as_table(events: pd.DataFrame, source: str) -> Table:
    """The events as the text of a file, so that they are read by the same rules."""
    cells = tuple(
        tuple("n/a" if pd.isna(value) else str(value).strip() for value in column)
        for _, column in events.items()
    )
    lines = tuple(range(2, len(events) + 2))
    return Table(Path(source), tuple(map(str, events.columns)), cells, lines, "\t")


def run_seed(series: np.ndarray, mask: np.ndarray) -> str:
    """Tells participants apart, whose draws must be independent, but not a change of units."""
    sample = series[:, np.flatnonzero(mask)[:8]]
    return hashlib.sha256((sample[1:] > sample[:-1]).tobytes()).hexdigest()[:16]
