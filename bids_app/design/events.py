"""A run's events, checked against the run's length."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.errors import DataError, SurfbayesError
from bids_app.formats.tables import Table, name_lines, read_table
from bids_app.glm.regressors import RESPONSE_SECONDS
from bids_app.inputs.analysis import Run

EVENT_COLUMNS = ["onset", "duration", "amplitude", "condition"]
_EV_COLUMNS = ("onset", "duration", "weight")
_MILLISECONDS = 10  # times this many runs long are in the wrong unit, not from an aborted run


@dataclass(frozen=True, eq=False)
class TimedTable:
    """The rows of an events table that fall in the run."""

    table: Table
    onsets: np.ndarray
    durations: np.ndarray


def _end(run: Run) -> float:
    """When the last volume ends. The start time may lie anywhere within the first."""
    return (run.start_time // run.tr + run.volumes) * run.tr


def _lines(table: Table, rows: np.ndarray) -> str:
    return f"{table.path}, {name_lines(np.asarray(table.lines)[rows])}"


def _refuse_wrong_units(
    table: Table, onsets: np.ndarray, durations: np.ndarray, end: float
) -> None:
    late = onsets >= end
    timed = np.isfinite(onsets)
    mostly_late = late.sum() > timed.sum() / 2 and np.median(onsets[late]) > _MILLISECONDS * end
    if mostly_late:
        raise DataError(
            f"{_lines(table, late)}: onsets reach {np.nanmax(onsets):g}, but the run lasts "
            f"{end:g} s. Give them in seconds from the first volume, not in milliseconds or by "
            "the clock."
        )
    if (long := durations > 2 * end).any():
        raise DataError(
            f"{_lines(table, long)}: a duration of {durations[long][0]:g} is far longer than the "
            f"run of {end:g} s. Give durations in seconds, not in milliseconds."
        )
    if (negative := durations < 0).any():
        raise DataError(
            f"{_lines(table, negative)}: the duration is negative. Give 0 for an impulse."
        )


def time_rows(table: Table, run: Run, warnings: list[str]) -> TimedTable:
    """Check the onsets and durations, and keep the rows that can affect a volume."""
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    end = _end(run)
    _refuse_wrong_units(table, onsets, durations, end)
    untimed, endless = np.isnan(onsets), np.isnan(durations)
    durations = np.nan_to_num(durations)
    outside = (onsets >= end) | (onsets + durations + RESPONSE_SECONDS <= 0)
    kept = ~untimed & ~outside
    for rows, problem in (
        (untimed, "no onset; left out"),
        (endless & kept, "no duration; taken as an impulse"),
        (outside, f"outside the run of {end:g} s; left out"),
        (
            kept & (onsets + durations > end + RESPONSE_SECONDS),
            f"lasts long past {end:g} s, the run's end",
        ),
    ):
        if rows.any():
            warnings.append(f"{_lines(table, rows)}: {problem}.")
    return TimedTable(table.take(np.flatnonzero(kept).tolist()), onsets[kept], durations[kept])


def _frame(timed: TimedTable, amplitude: object, condition: object) -> pd.DataFrame:
    columns = (timed.onsets, timed.durations, amplitude, condition)
    return pd.DataFrame(dict(zip(EVENT_COLUMNS, columns, strict=True)))


def read_ev_files(run: Run, warnings: list[str]) -> pd.DataFrame:
    """FSL's three-column files, one a condition. A weight of 0 marks an empty one."""
    frames = []
    for path in run.events:
        timed = time_rows(read_table(path, _EV_COLUMNS), run, warnings)
        weights = timed.table.numbers("weight")
        if np.isnan(weights).any():
            raise DataError(f"{_lines(timed.table, np.isnan(weights))}: no weight. Give 1.")
        frames.append(_frame(timed, weights, path.stem)[weights != 0])
    return pd.concat(frames, ignore_index=True)


def read_conditions(run: Run, task: str, warnings: list[str]) -> pd.DataFrame:
    """A BIDS table's events, by ``trial_type``."""
    return conditions_of(read_table(run.events[0]), run, task, warnings)


def conditions_of(table: Table, run: Run, task: str, warnings: list[str]) -> pd.DataFrame:
    """The events of a table that has been read. With no ``trial_type``, all are named ``task``."""
    timed = time_rows(table, run, warnings)
    table = timed.table
    if table.has("modulation") or table.has("amplitude"):
        warnings.append(
            f"{table.path} has a column of amplitudes, which is not used: every event counts the "
            "same. A Stats Model (--model) can make it a modulator."
        )
    if not (table.has("trial_type") and any(table.categories("trial_type"))):
        warnings.append(
            f"{table.path} has no trial_type column, or a blank one, so all events are one "
            f"condition, {task!r}."
        )
        return _frame(timed, 1.0, task)
    events = _frame(timed, 1.0, table.categories("trial_type"))
    if (unnamed := events["condition"].isna().to_numpy()).any():
        warnings.append(f"{_lines(table, unnamed)}: no trial_type; left out.")
    return events[~unnamed].reset_index(drop=True)


def events_source(run: Run) -> Path:
    """The run's table of events, or the folder of its EV files."""
    return run.events[0] if len(run.events) == 1 else run.events[0].parent


def review_events(events: pd.DataFrame, run: Run) -> list[str]:
    """Refuse a run with no events, and warn of timing that is valid but seldom meant."""
    source, end = events_source(run), _end(run)
    if events.empty:
        raise DataError(
            f"{source} has no event to model within the run of {end:g} s. Check that onsets are "
            "in seconds from the first volume, or leave the run out with --run-label."
        )
    warnings = []
    last = (events["onset"] + events["duration"]).max()
    if last < min(end / 2, end - 2 * RESPONSE_SECONDS):
        warnings.append(
            f"The events in {source} end at {last:g} s of a run of {end:g} s. Check that they are "
            "in seconds, not in volumes or minutes."
        )
    for name, own in events.sort_values("onset").groupby("condition"):
        onsets, durations = own["onset"].to_numpy(), own["duration"].to_numpy()
        if (overlap := np.diff(onsets) <= durations[:-1] / 2).any():
            warnings.append(
                f"In {source}, events of {name!r} overlap, first at {onsets[1:][overlap][0]:g} s, "
                "and their responses add. Check for repeated rows, and that durations are seconds."
            )
        if durations.min() == 0 < durations.max():
            warnings.append(
                f"In {source}, {name!r} has both impulses and events with a duration. Beside the "
                "longer ones, the impulses count for almost nothing."
            )
    return warnings


def levels_anywhere(root: Path | None, column: str) -> set[str]:
    """The values that a column takes in any participant's events, selected or not."""
    levels: set[str] = set()
    patterns = ("*_events.tsv", "sub-*/func/*_events.tsv", "sub-*/ses-*/func/*_events.tsv")
    for path in (path for pattern in patterns if root for path in root.glob(pattern)):
        # A bad table is reported when its own participant is fitted.
        with suppress(SurfbayesError):
            levels.update(filter(None, read_table(path).categories(column)))
    return levels
