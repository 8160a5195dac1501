"""A participant's time courses in regions. They alone need the series, which are read again."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.derivatives.designs import load_design
from bids_app.derivatives.fingerprint import file_state
from bids_app.derivatives.rois.stored import StoredAnalysis
from bids_app.design.records import RunDesign
from bids_app.errors import DataError, MissingInputError, SurfbayesError
from bids_app.glm.regressors import DERIVATIVES
from bids_app.glm.timecourses import TimedRun, fit_timecourses
from bids_app.inference.intervals import Means
from bids_app.inference.rois import Region
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.columns import ColumnReader

log = logging.getLogger(__name__)

COLUMNS = ["roi", "condition", "time", "effect", "effect_low", "effect_high"]


def time_courses(
    stored: StoredAnalysis,
    regions: Mapping[str, Region],
    bids_dir: Path,
    analysis: Analysis | None = None,
) -> pd.DataFrame:
    """A table with ``COLUMNS``. It is empty, with a warning, if the series cannot give one.

    The cortex of a volume can be read only with the ``analysis`` that it was projected for.
    """
    try:
        tables = _tables(stored, regions, bids_dir, analysis)
    except SurfbayesError as error:
        log.warning("%s has no time courses. %s", stored.record.names.prefix, error)
        tables = []
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _tables(
    stored: StoredAnalysis, regions: Mapping[str, Region], bids_dir: Path, analysis: Analysis | None
) -> list[pd.DataFrame]:
    record = stored.record
    if record.design is None:
        raise DataError("An earlier release fitted it. Run the participant level again.")
    design = load_design(stored.result.file(record.design))
    runs = [timed_run(run) for run in design.runs]
    if all(run.events.empty for run in runs):
        raise DataError("None of its regressors is made of events.")
    series = _mean_series(stored, regions, runs, bids_dir, analysis)
    by_runs: dict[tuple[int, ...], list[str]] = {}
    for name, own in series.items():
        by_runs.setdefault(tuple(own), []).append(name)
    tables = {}
    for numbers, names in by_runs.items():
        found = fit_timecourses(
            [np.column_stack([series[name][number] for name in names]) for number in numbers],
            [runs[number] for number in numbers],
            record.settings.hrf,
            design.shift,
        )
        for name, effect, variance in zip(names, found.effect.T, found.variance.T, strict=True):
            table = Means(effect, variance, np.full(len(effect), found.dof)).table()
            tables[name] = table.assign(roi=name, condition=found.conditions, time=found.times)
    return [tables[name][COLUMNS] for name in regions if name in tables]


def timed_run(run: RunDesign) -> TimedRun:
    """Fields that have no events become nuisance terms, and the response's derivatives go."""
    present = [name for name in run.fields if run.fields[name].any()]
    events = run.events[run.events["condition"].isin(present)]
    others = pd.concat([run.fields[present], run.nuisance], axis=1)
    own = set(events["condition"])
    for name in others:
        stem, _, kind = str(name).rpartition("_")
        if kind in DERIVATIVES and stem not in run.nuisance:  # else it is a confound's
            own.add(name)
    nuisance = others.loc[:, ~others.columns.isin(own)].to_numpy(float)
    return TimedRun(run.times, float(run.tr or np.diff(run.times)[0]), run.keep, nuisance, events)


def _mean_series(
    stored: StoredAnalysis,
    regions: Mapping[str, Region],
    runs: list[TimedRun],
    bids_dir: Path,
    analysis: Analysis | None,
) -> dict[str, dict[int, np.ndarray]]:
    """By region and run's number, the mean series (T) in the units of the effects."""
    record, series = stored.record, dict[str, dict[int, np.ndarray]]()
    readers = {name: ColumnReader(own, analysis) for name, own in stored.geometries.items()}
    for number, (entry, run) in enumerate(zip(record.runs, runs, strict=True)):
        weights = {name: region.run_weights(entry.label) for name, region in regions.items()}
        for structure, source in entry.series.items():
            parts = {
                name: (regions[name].patches[structure].rows, own[structure])
                for name, own in weights.items()
                if own and structure in own
            }
            if not parts:
                continue
            rows = np.unique(np.concatenate([own for own, _ in parts.values()]))
            bold = readers[structure].read(_source(stored, source, bids_dir), rows, run.keep)
            bold = np.where(run.keep[:, None], bold, 0)
            if record.settings.scaling:
                bold *= 100 * run.keep.sum() / bold.sum(axis=0, dtype=float)
            for name, (own, shares) in parts.items():
                totals = series.setdefault(name, {})
                totals[number] = (
                    totals.get(number, 0) + bold[:, np.searchsorted(rows, own)] @ shares
                )
    return series


def _source(stored: StoredAnalysis, name: str, bids_dir: Path) -> Path:
    """Where a series that was fitted lies now. Raises if it is not as it was."""
    record, path = stored.record, Path(name)
    if record.dataset and path.is_relative_to(record.dataset):
        path = bids_dir / path.relative_to(record.dataset)
    if not path.exists():
        raise MissingInputError(
            f"They need the series {path}, which is absent. Restore it, or give the regions to the "
            "participant level where it is."
        )
    if file_state(path, record.fingerprints.contents) != record.fingerprints.sources.get(name):
        raise DataError(f"{path} has changed since the fit. Run the participant level again.")
    return path
