"""The design matrices of one analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.design.confounds import DEFAULT_CONFOUNDS, Confounds, is_cosine
from bids_app.design.events import review_events
from bids_app.design.statsmodel import StatsModel
from bids_app.design.terms import RunTerms, terms_from_model, terms_from_options
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.formats.limits import check_fields
from bids_app.glm import regressors as model_terms
from bids_app.glm.checks import Regressors, check_design
from bids_app.glm.contrasts import Contrast
from bids_app.inputs.analysis import Analysis, Run
from bids_app.settings import DesignSettings

_MUCH_CENSORED = 0.25
_MUCH_INFLATED = 25.0  # the other columns then explain 96% of a field's variance


@dataclass(frozen=True, eq=False)
class RunDesign:
    fields: pd.DataFrame  # T x K; zeros for a condition that the run lacks
    nuisance: pd.DataFrame  # with no intercept
    keep: np.ndarray  # False for dummy scans and censored volumes
    times: np.ndarray
    motion: pd.DataFrame | None
    events: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Design:
    analysis: Analysis
    fields: tuple[str, ...]
    runs: tuple[RunDesign, ...]
    peaks: dict[str, float]  # what each field's raw regressor was divided by
    description: dict[str, Any]
    shared: dict[str, Any]  # what must be the same for all members of a group
    sources: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    contrasts: tuple[Contrast, ...] = ()


@dataclass(frozen=True)
class Recipe:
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


def read_run(analysis: Analysis, run: Run, recipe: Recipe) -> ReadRun:
    settings, name = recipe.settings, _name(analysis, run)
    confounds = _open_confounds(analysis, run, settings)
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
            f"{name} has {flagged} volumes flagged as unsteady, but --dummy-scans is {dummies}."
        )
    if recipe.model:
        terms = terms_from_model(analysis, run, confounds, keep, recipe.model)
    else:
        terms = terms_from_options(analysis, run, confounds, keep, settings)
    warnings += review_events(terms.events, run)
    sources = [*run.events, *confounds.sources, *run.sidecars]
    return ReadRun(run, terms, keep, dummies, confounds.motion(), sources, notes, warnings)


def _name(analysis: Analysis, run: Run) -> str:
    return f"{analysis.name}_{run.label}" if run.label else analysis.name


def _drift(read: ReadRun, times: np.ndarray, recipe: Recipe) -> pd.DataFrame:
    has_cosines = any(map(is_cosine, read.terms.confounds))
    if has_cosines and not recipe.model:
        if recipe.high_pass != model_terms.DEFAULT_HIGH_PASS:
            raise UsageError(
                "--high-pass cannot be combined with CompCor or cosine confounds, which bring "
                "fMRIPrep's own filter of 128 s. Leave it out."
            )
        read.notes.append("The cosines among the confounds take the place of the high-pass filter.")
    elif recipe.high_pass is not None:
        return model_terms.drift(times, recipe.high_pass)
    elif not has_cosines:
        read.warnings.append(
            "The model removes no slow drift. Add cosine* to X, set HighPassFilterCutoffHz, or "
            "give --high-pass."
        )
    return pd.DataFrame(index=range(len(times)))


def _run_design(read: ReadRun, peaks: dict[str, float], recipe: Recipe) -> RunDesign:
    run, events, hrf = read.run, read.terms.events, recipe.hrf
    times = run.start_time + run.tr * np.arange(run.volumes)
    fields = {}
    for name, peak in peaks.items():
        own = events[events["condition"] == name]
        raw = model_terms.regressor(
            own["onset"], own["duration"], times, amplitudes=own["amplitude"], hrf=hrf
        )
        fields[name] = raw / peak
    derivatives = {
        name: model_terms.derivative_regressor(
            own["onset"],
            own["duration"],
            times,
            amplitudes=own["amplitude"],
            hrf=hrf,
            derivative=order,
        )
        for name, (own, order) in read.terms.derivatives.items()
    }
    parts = [pd.DataFrame(part, range(run.volumes)) for part in (derivatives, read.terms.confounds)]
    nuisance = pd.concat([*parts, _drift(read, times, recipe)], axis=1)
    return RunDesign(pd.DataFrame(fields), nuisance, read.keep, times, read.motion, events)


def _checked(design: RunDesign, name: str) -> Regressors:
    try:
        return check_design(design.fields, design.nuisance, keep=design.keep)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error


def _inflated(design: RunDesign, checked: Regressors) -> list[str]:
    """The fields that the other columns nearly reproduce."""
    fields = design.fields.loc[design.keep, checked.present]
    variances = np.sum(np.linalg.inv(checked.triangle) ** 2, axis=1)
    return list(fields.columns[variances * fields.var(ddof=0) * len(fields) > _MUCH_INFLATED])


def _review(analysis: Analysis, runs: Sequence[RunDesign], warnings: list[str]) -> tuple[str, ...]:
    """Check each run's design, and give the fields that some run can estimate."""
    names = [_name(analysis, run) for run in analysis.runs]
    checks = [_checked(run, name) for run, name in zip(runs, names, strict=True)]
    present = pd.DataFrame([check.present for check in checks], names, runs[0].fields.columns)
    for condition, found in present.items():
        if not found.any():
            warnings.append(
                f"{condition!r} has no response in the volumes that are used, and is left out."
            )
        elif not found.all():
            lacking = ", ".join(found.index[~found])
            warnings.append(
                f"{condition!r} does not occur in {lacking}; the other runs estimate it."
            )
    for run, check, name in zip(runs, checks, names, strict=True):
        if inflated := _inflated(run, check):
            warnings.append(
                f"In {name}, the rest of the design nearly reproduces "
                f"{', '.join(map(repr, inflated))}, so those effects are poorly determined, though "
                "differences between them may not be. Rest or fixation should not be a condition."
            )
    return tuple(present.columns[present.any()])


def _describe(reads: Sequence[ReadRun], peaks: dict[str, float], recipe: Recipe) -> dict[str, Any]:
    settings = recipe.settings
    confounds = list(dict.fromkeys(name for read in reads for name in read.terms.confounds))
    orders = [order for read in reads for _, order in read.terms.derivatives.values()]
    return {
        "HRF": recipe.hrf,
        "HRFDerivatives": max(orders, default=0),
        "HighPassSeconds": recipe.high_pass,
        "Confounds": confounds if recipe.model else list(settings.confounds or DEFAULT_CONFOUNDS),
        "DummyScans": settings.dummy_scans,
        "FDThreshold": settings.fd_threshold,
        "StatsModel": recipe.model.digest if recipe.model else None,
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


def build_design(analysis: Analysis, reads: Sequence[ReadRun], recipe: Recipe) -> Design:
    """All runs' matrices, with the same fields and one scale for each. No contrasts yet."""
    events = pd.concat([read.terms.events for read in reads])
    durations = events.groupby("condition", sort=recipe.model is None)["duration"].median()
    check_fields(len(durations), analysis.runs[0].events[0])
    peaks = {str(name): model_terms.event_peak(own, recipe.hrf) for name, own in durations.items()}
    runs = [_run_design(read, peaks, recipe) for read in reads]
    warnings = [warning for read in reads for warning in read.warnings]
    warnings += [
        f"{name!r} is in the model's X, but is zero or n/a throughout {analysis.name}; left out."
        for read in reads
        for name in read.terms.empty
        if name not in peaks
    ]
    fields = _review(analysis, runs, warnings)
    peaks = {name: peaks[name] for name in fields}
    description = _describe(reads, peaks, recipe)
    shared = {key: description[key] for key in ("HRF", "HRFDerivatives", "StatsModel")}
    sources = [path for read in reads for path in read.sources]
    return Design(
        analysis=analysis,
        fields=fields,
        runs=tuple(replace(run, fields=run.fields[list(fields)]) for run in runs),
        peaks=peaks,
        description=description,
        shared=shared | {"Registration": analysis.registration},
        sources=tuple(dict.fromkeys(sources + ([recipe.model.path] if recipe.model else []))),
        notes=tuple(dict.fromkeys(note for read in reads for note in read.notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )
