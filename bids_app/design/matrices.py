"""The draft design of one analysis, from its tables and the options."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.conditions import condition_peaks, draft_run, review_durations, review_runs
from bids_app.design.confounds import DEFAULT_CONFOUNDS, Confounds, is_cosine
from bids_app.design.events import events_source, review_events
from bids_app.design.records import Design, RunDesign
from bids_app.design.responses import Response
from bids_app.design.statsmodel import StatsModel
from bids_app.design.terms import RunTerms, read_terms
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.formats.limits import check_fields
from bids_app.glm import regressors as model_terms
from bids_app.inputs.analysis import Analysis, Run
from bids_app.settings import DesignSettings
from bids_app.wording import counted

_MUCH_CENSORED = 0.25
_FEWEST_RESIDUALS = 25  # of a short run beside a whole one: enough for its own noise model


@dataclass(frozen=True)
class DesignOptions:
    """The options and the Stats Model, if there is one, once they are known to agree."""

    settings: DesignSettings
    model: StatsModel | None = None

    def __post_init__(self) -> None:
        if self.model is None:
            return
        own = self.settings
        decided: dict[str, object] = {
            "--hrf": own.hrf,
            "--hrf-derivatives": own.hrf_derivatives,
            "--confounds": own.confounds,
        }
        if self.model.run.high_pass:
            decided["--high-pass"] = own.high_pass
        if clashing := [option for option, value in decided.items() if value is not None]:
            raise UsageError(
                f"{' and '.join(clashing)} cannot be given with --model, as {self.model.path} "
                "decides that. Change the model, or leave the option out."
            )

    @property
    def hrf(self) -> str:
        return (self.model.hrf if self.model else self.settings.hrf) or model_terms.DEFAULT_HRF

    @property
    def high_pass(self) -> float | None:
        """None for no drift terms: a Stats Model gets only what it asks for."""
        if self.settings.high_pass is not None:
            return self.settings.high_pass
        return self.model.run.high_pass if self.model else model_terms.DEFAULT_HIGH_PASS


@dataclass(frozen=True, eq=False)
class ReadRun:
    """A run's tables, read and checked."""

    run: Run
    terms: RunTerms
    keep: np.ndarray
    dummy_scans: int
    motion: pd.DataFrame | None
    sources: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _open_confounds(analysis: Analysis, run: Run, settings: DesignSettings) -> Confounds:
    try:
        return Confounds(run, analysis.layout)
    except (DataError, MissingInputError) as error:
        if settings.confounds != ("none",) or settings.fd_threshold:
            raise
        confounds = Confounds(replace(run, confounds=None), analysis.layout)
        confounds.warnings.append(f"No dummy scans or motion are taken from the confounds. {error}")
        return confounds


def _volumes_kept(
    analysis: Analysis, confounds: Confounds, settings: DesignSettings
) -> tuple[np.ndarray, int]:
    """Whether each volume of a run is used, and the number of dummy scans."""
    run, name = confounds.run, run_name(analysis, confounds.run)
    notes, warnings = confounds.notes, confounds.warnings
    flagged = confounds.dummy_scans()
    dummies = flagged if settings.dummy_scans is None else settings.dummy_scans
    keep = np.arange(run.volumes) >= dummies
    if settings.fd_threshold:
        keep &= ~confounds.moved(settings.fd_threshold)
    if not keep.any():
        raise DataError(
            f"No volume of {name} is left. Lower --dummy-scans or raise --fd-threshold."
        )
    if not keep.all():
        moved = int((~keep[dummies:]).sum())
        (warnings if 1 - keep.mean() > _MUCH_CENSORED else notes).append(
            f"Of {run.volumes} volumes of {name}, {dummies} are left out as dummy scans and "
            f"{moved} for motion."
        )
    if dummies < flagged:
        warnings.append(
            f"{name} has {counted(flagged, 'volume')} flagged as unsteady, but --dummy-scans is "
            f"{dummies}."
        )
    return keep, dummies


def read_runs(analysis: Analysis, options: DesignOptions) -> list[ReadRun]:
    """All runs' tables. They are read together, since a Stats Model's step may span runs."""
    opened = [_open_confounds(analysis, run, options.settings) for run in analysis.runs]
    kept = [_volumes_kept(analysis, confounds, options.settings) for confounds in opened]
    keeps = [keep for keep, _ in kept]
    made = read_terms(analysis, opened, keeps, options.settings, options.model)
    reads = []
    for run, terms, own, (keep, dummies) in zip(analysis.runs, made, opened, kept, strict=True):
        warnings = own.warnings + review_events(terms.events, run)
        sources = [*run.events, *own.sources, *run.sidecars]
        reads.append(ReadRun(run, terms, keep, dummies, own.motion(), sources, own.notes, warnings))
    return reads


def run_name(analysis: Analysis, run: Run) -> str:
    """Such as ``sub-01_task-motor_run-1``."""
    return f"{analysis.name}_{run.label}" if run.label else analysis.name


def _drift(read: ReadRun, times: np.ndarray, options: DesignOptions) -> pd.DataFrame:
    has_cosines = any(map(is_cosine, read.terms.confounds))
    if has_cosines and not options.model:
        if options.high_pass != model_terms.DEFAULT_HIGH_PASS:
            raise UsageError(
                "--high-pass cannot be combined with CompCor or cosine confounds, which bring "
                "fMRIPrep's own filter of 128 s. Leave it out."
            )
        read.notes.append("The cosines among the confounds take the place of the high-pass filter.")
    elif options.high_pass is not None:
        return model_terms.drift(times, options.high_pass)
    elif not has_cosines:
        read.warnings.append(
            "The model removes no slow drift. Add cosine* to X, set HighPassFilterCutoffHz, or "
            "give --high-pass."
        )
    return pd.DataFrame(index=range(len(times)))


def _run_design(read: ReadRun, peaks: dict[str, float], options: DesignOptions) -> RunDesign:
    run, terms = read.run, read.terms
    times = run.start_time + run.tr * np.arange(run.volumes)
    confounds = pd.DataFrame(terms.confounds, range(run.volumes))
    design = draft_run(
        terms.events,
        times,
        run.tr,
        read.keep,
        peaks,
        pd.concat([confounds, _drift(read, times, options)], axis=1),
        hrf=options.hrf,
        shift=options.settings.given_shift,
        derivatives={
            name: Response(events, options.hrf, derivative=order)
            for name, (events, order) in terms.derivatives.items()
        },
    )
    return replace(design, motion=read.motion)


def _describe(
    reads: Sequence[ReadRun], peaks: dict[str, float], options: DesignOptions
) -> dict[str, Any]:
    settings = options.settings
    confounds = list(dict.fromkeys(name for read in reads for name in read.terms.confounds))
    orders = [order for read in reads for _, order in read.terms.derivatives.values()]
    return {
        "HRF": options.hrf,
        "HRFDerivatives": max(orders, default=0),
        "HRFShift": settings.given_shift,
        "HighPassSeconds": options.high_pass,
        "Confounds": confounds if options.model else list(settings.confounds or DEFAULT_CONFOUNDS),
        "DummyScans": settings.dummy_scans,
        "FDThreshold": settings.fd_threshold,
        "StatsModel": options.model.digest if options.model else None,
        "Conditions": list(peaks),
        "RegressorPeaks": peaks,
        "Runs": [
            {
                "Label": read.run.label,
                "Events": read.terms.events["condition"].value_counts().sort_index().to_dict(),
                "Confounds": list(read.terms.confounds),
                "DummyScans": read.dummy_scans,
                "VolumesUsed": int(read.keep.sum()),
            }
            for read in reads
        ],
    }


def _peaks(reads: Sequence[ReadRun], options: DesignOptions) -> dict[str, float]:
    events = [read.terms.events for read in reads]
    peaks = condition_peaks(events, options.hrf, sort=options.model is None)
    check_fields(len(peaks), reads[0].run.events[0])
    return peaks | {name: 1.0 for read in reads for name in read.terms.tested}


def _why_unusable(read: ReadRun, longest: int, options: DesignOptions) -> str | None:
    """Why a run that is much shorter than another, or sees no response, cannot be fitted."""
    run = _run_design(replace(read, notes=[], warnings=[]), _peaks([read], options), options)
    if not run.fields.any(axis=None):
        return "its volumes sample no condition"
    used, columns = int(read.keep.sum()), run.fields.shape[1] + run.nuisance.shape[1] + 1
    if used < longest / 2 and used - columns < _FEWEST_RESIDUALS:
        return f"it has {used} usable volumes for {columns} regressors, and another run {longest}"
    return None


def _usable(
    analysis: Analysis, reads: Sequence[ReadRun], options: DesignOptions, warnings: list[str]
) -> list[ReadRun]:
    """The runs without those that were aborted, unless none would be left."""
    longest, usable, left_out = max(int(read.keep.sum()) for read in reads), [], []
    for read in reads:
        name = run_name(analysis, read.run)
        if cause := _why_unusable(read, longest, options):
            left_out.append(f"{name} is left out: {cause}.")
        else:
            usable.append(read)
    if not usable:
        raise DataError(f"{' '.join(left_out)} Check that the events fall in the volumes used.")
    warnings += left_out
    return usable


def _check_references(reads: Sequence[ReadRun]) -> None:
    """A Factor's first level must be the same in all runs, or its columns mean different things."""
    first: dict[str, str] = {}
    for read in reads:
        for column, level in read.terms.first_levels.items():
            if first.setdefault(column, level) != level:
                raise DataError(
                    f"The first level of {column!r} is {level!r} in {read.run.events[0]}, but "
                    f"{first[column]!r} in another run. Name the levels: give Factor a RefLevel, "
                    "and no Output."
                )


def build_design(analysis: Analysis, reads: Sequence[ReadRun], options: DesignOptions) -> Design:
    """All runs' matrices, with the same fields and one scale for each. No contrasts yet.

    The design's ``analysis`` lacks any run that was left out.
    """
    warnings: list[str] = []
    reads = _usable(analysis, reads, options, warnings)
    analysis = replace(analysis, runs=tuple(read.run for read in reads))
    _check_references(reads)
    peaks = _peaks(reads, options)
    files = [str(events_source(read.run)) for read in reads]
    warnings += review_durations(files, [read.terms.events for read in reads])
    runs = [_run_design(read, peaks, options) for read in reads]
    warnings += [warning for read in reads for warning in read.warnings]
    warnings += [
        f"{name!r} is in the model's X, but is zero or n/a throughout {analysis.name}; left out."
        for read in reads
        for name in read.terms.empty
        if name not in peaks
    ]
    fields, doubts = review_runs([run_name(analysis, run) for run in analysis.runs], runs)
    warnings += doubts
    peaks = {name: peaks[name] for name in fields}
    description = _describe(reads, peaks, options)
    shared = {key: description[key] for key in ("HRF", "HRFDerivatives", "StatsModel")}
    sources = [path for read in reads for path in read.sources]
    return Design(
        analysis=analysis,
        fields=fields,
        runs=tuple(replace(run, fields=run.fields[list(fields)]) for run in runs),
        peaks=peaks,
        description=description,
        shared=shared | {"Registration": analysis.registration},
        sources=tuple(dict.fromkeys(sources + ([options.model.path] if options.model else []))),
        notes=tuple(dict.fromkeys(note for read in reads for note in read.notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )
