"""The designs and contrasts of all analyses, settled before any series is read."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.design.comparisons import compare_runs
from bids_app.design.conjunctions import asked_contrasts
from bids_app.design.contrasts import file_label, merge_contrasts, resolve_contrasts, scale_warnings
from bids_app.design.events import levels_anywhere
from bids_app.design.levels import check_as_others, usual_spellings
from bids_app.design.matrices import DesignOptions, ReadRun, build_design, read_runs
from bids_app.design.nodes import INTERCEPT
from bids_app.design.records import Design, RunDesign
from bids_app.design.statsmodel import StatsModel
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError, suggestion
from bids_app.glm.contrasts import Contrast, UnknownNameError
from bids_app.glm.regressors import DERIVATIVES
from bids_app.inputs.analysis import Analysis, Inputs
from bids_app.inputs.discovery import hcp
from bids_app.settings import DesignSettings

__all__ = ["Design", "Plan", "RunDesign", "plan_designs"]


@dataclass(frozen=True)
class Plan:
    designs: tuple[Design, ...]
    failures: tuple[tuple[str, SurfbayesError], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # those that concern no one design


def plan_designs(inputs: Inputs, settings: DesignSettings, model: StatsModel | None = None) -> Plan:
    """A mistake in the options is raised; one in a participant's tables is among the failures."""
    options = DesignOptions(settings, model)
    if model:
        _check_grouping(model, inputs)
    designs, failures, all_reads = [], list(inputs.failures), []
    for analysis in inputs.analyses:
        try:
            reads = read_runs(analysis, options)
            all_reads += reads
            designs.append(build_design(analysis, reads, options))
        except (DataError, MissingInputError) as error:
            failures.append((analysis.name, error))
    if model:
        _check_levels(model, all_reads, inputs.root)
    asked = _asked(settings, designs, inputs.root, model) if designs else ()
    asked = merge_contrasts([*(model.contrasts if model else ()), *asked])

    complete, made, usual = [], set[str](), usual_spellings(designs)
    for design in designs:
        try:
            check_as_others(design, usual, asked)
            own = _with_contrasts(design, asked, model)
            made.update(contrast.name for contrast in own.contrasts)
            complete.append(compare_runs(own, model, inputs.root) if model else own)
        except (UsageError, DataError, MissingInputError) as error:
            failures.append((design.analysis.name, error))
    fitted = {design.analysis.name for design in complete}
    warnings = _uneven_conditions([d for d in designs if d.analysis.name in fitted]) + [
        f"No selected participant has all the conditions of the contrast {contrast.name!r}."
        for contrast in asked
        if complete and contrast.name not in made
    ]
    warnings += model.warnings if model else ()
    notes = _model_notes(model) if model else []
    return Plan(tuple(complete), tuple(failures), tuple(notes), tuple(warnings))


def _model_notes(model: StatsModel) -> list[str]:
    notes = []
    if INTERCEPT not in model.run.x:
        notes.append("Each run's baseline is modelled, though X has no 1.")
    if names := ", ".join(repr(node.name) for node in model.datasets):
        notes.append(f"For the Dataset nodes ({names}), give --model to the group level too.")
    return notes


def _check_grouping(model: StatsModel, inputs: Inputs) -> None:
    """Participants and tasks are always fitted apart, and sessions either are or are not."""
    analyses: dict[str, list[Analysis]] = {}
    for analysis in inputs.analyses:
        analyses.setdefault(analysis.participant, []).append(analysis)
    if len(analyses) > 1 and "subject" not in model.run.group_by:
        raise UsageError(
            f"{model.path}, node {model.run.name!r}: it would pool participants. Add 'subject' to "
            "its GroupBy."
        )
    for own in analyses.values():
        model.check_apart("task", {analysis.task for analysis in own})
        model.check_apart("session", {analysis.session for analysis in own})
    by_session = [node for node in model.datasets if "session" in node.group_by]
    if by_session and any(len({run.session for run in a.runs}) > 1 for a in inputs.analyses):
        raise UsageError(
            f"{model.path}, node {by_session[0].name!r}: it needs a fit of each session, but "
            "another node or --pool-sessions pools them. Run it from a model of its own."
        )


def _check_levels(model: StatsModel, reads: Sequence[ReadRun], root: Path | None) -> None:
    """Refuse the name of a level that no run of any participant has."""
    seen = {name for read in reads for name in read.terms.levels}
    presumed = {
        name: v for read in reads for name, v in read.terms.presumed.items() if name not in seen
    }
    for name, (column, level) in presumed.items():
        if level.removeprefix(f"{column}[").removesuffix("]") not in levels_anywhere(root, column):
            raise UsageError(
                f"{model.path} names {name!r}, which no run has. {suggestion(name, sorted(seen))}"
            )


def _asked(
    settings: DesignSettings, designs: Sequence[Design], root: Path | None, model: StatsModel | None
) -> tuple[Contrast, ...]:
    names = {name for design in designs for name in design.fields}
    named = model.contrasts if model else ()
    with suppress(UnknownNameError):
        return asked_contrasts(settings, sorted(names), named)
    # A job for one participant must not fail because only the others have a condition.
    if designs[0].analysis.layout == "hcp":
        elsewhere = {name for own in hcp.CONDITIONS.values() for name in own}
    else:
        elsewhere = levels_anywhere(root, "trial_type")
    if settings.stats_model:
        elsewhere = {f"trial_type.{name}" for name in elsewhere}
    kinds = DERIVATIVES if settings.stats_model else DERIVATIVES[: settings.hrf_derivatives or 0]
    elsewhere |= {f"{name}_{kind}" for name in elsewhere - names for kind in kinds}
    with suppress(UnknownNameError):
        return asked_contrasts(settings, sorted(names | elsewhere), named)
    # For the error, which should offer only the names at hand.
    return asked_contrasts(settings, sorted(names), named)


def _own_contrasts(
    design: Design, asked: Sequence[Contrast], model: StatsModel | None
) -> list[Contrast]:
    """One for each condition, but for one with an unusable label that the user has renamed."""
    names = [name for name in design.fields if model is None or model.run.is_contrast(name)]
    conditions = {name for run in design.runs for name in run.events["condition"]}
    names = [name for name in names if name in conditions]
    labels: dict[str, str] = {}
    for name in names:
        with suppress(UsageError):
            labels[name] = file_label(name)
    counts = Counter(labels.values())
    contrasts = []
    for name in names:
        if counts[labels.get(name, "")] == 1:
            contrasts.append(
                Contrast(name, name, ({name: 1.0},), model.run.each_test if model else "t")
            )
        elif not any(contrast.rows == ({name: 1},) for contrast in asked):
            alike = [
                other for other in labels if other != name and labels[other] == labels.get(name)
            ]
            cause = (
                f"would share its file names with {alike[0]!r}" if alike else "gives no file name"
            )
            raise UsageError(
                f"The condition {name!r} in {design.sources[0]} {cause}, as file names keep only "
                "letters and digits. Rename it, or give each such condition a label of its own, "
                f'as with --contrast "label={name}".'
            )
    return contrasts


def _standard_contrasts(design: Design, asked: Sequence[Contrast]) -> list[Contrast]:
    task, taken = design.analysis.task, {file_label(contrast.name) for contrast in asked}
    if task not in hcp.CONTRASTS:
        return []
    standard = resolve_contrasts(hcp.CONTRASTS[task], hcp.CONDITIONS[task])
    return [
        c
        for c in standard
        if file_label(c.name) not in taken and c.weights.keys() <= set(design.fields)
    ]


def _with_contrasts(design: Design, asked: Sequence[Contrast], model: StatsModel | None) -> Design:
    contrasts = _own_contrasts(design, asked, model)
    if design.analysis.layout == "hcp" and model is None:
        contrasts += _standard_contrasts(design, asked)
    notes, warnings = list(design.notes), list(design.warnings)
    for contrast in asked:
        if lacking := [name for name in contrast.fields if name not in design.fields]:
            # One with none of its conditions here is most likely meant for another task.
            is_foreign = len(lacking) == len(contrast.fields) and model is None
            (notes if is_foreign else warnings).append(
                f"The contrast {contrast.name!r} is left out: {design.analysis.name} has no "
                f"{', '.join(map(repr, lacking))}."
            )
        else:
            contrasts.append(contrast)
    if not (merged := merge_contrasts(contrasts)):
        raise DataError(
            f"{design.analysis.name} lacks a condition of each of the model's contrasts. Add "
            "DummyContrasts to its Run node, or leave this participant out."
        )
    folded = Counter(file_label(contrast.name).casefold() for contrast in merged)
    if alike := [repr(c.name) for c in merged if folded[file_label(c.name).casefold()] > 1]:
        warnings.append(
            f"{' and '.join(alike)} differ only in case, and are kept apart. If they are one "
            "condition, spell it one way. On macOS and Windows their maps overwrite each other."
        )
    warnings += scale_warnings(merged, design.peaks)
    return replace(design, contrasts=merged, notes=tuple(notes), warnings=tuple(warnings))


def _uneven_conditions(designs: Sequence[Design]) -> list[str]:
    """Warnings of conditions that only some participants or sessions of a task have."""
    by_task: dict[str, set[str]] = {}
    for design in designs:
        by_task.setdefault(design.analysis.task, set()).update(design.fields)
    return [
        f"{design.analysis.name} has no {', '.join(map(repr, sorted(lacking)))}, which others have."
        for design in designs
        if (lacking := by_task[design.analysis.task] - set(design.fields))
    ]
