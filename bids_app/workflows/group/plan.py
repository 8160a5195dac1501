"""Planning the group's analyses."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from bids_app.derivatives.fingerprint import atlas_states, fingerprint
from bids_app.derivatives.group import compatibility
from bids_app.derivatives.group.cohorts import (
    Cohort,
    GroupQuery,
    Member,
    StoredAnalyses,
    session_label,
)
from bids_app.derivatives.group.contrasts import (
    GroupContrasts,
    agreed_contrasts,
    conditions_of,
    fields_of,
    group_contrasts,
)
from bids_app.derivatives.group.planned import design_record, possible_models, rows_of
from bids_app.derivatives.group.rows import Row
from bids_app.derivatives.masks import circular_mask_warnings, group_mask
from bids_app.derivatives.meanings import GROUP_MODELS
from bids_app.derivatives.names import Names
from bids_app.derivatives.record import (
    GroupFingerprints,
    GroupRecord,
    ParticipantRecord,
    StructureRecord,
)
from bids_app.derivatives.results import earlier_result
from bids_app.design.conjunctions import asked_contrasts
from bids_app.design.contrasts import merge_contrasts
from bids_app.design.group_designs import GroupDesign
from bids_app.design.participants import group_design, has_session_rows
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.contrasts import Contrast
from bids_app.group.study import common_peaks
from bids_app.inference.masks import SearchMask
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.atlases import find_atlas
from bids_app.workflows.failures import Failure, noting_failure
from bids_app.workflows.request import Request

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """One group analysis, ready to run."""

    request: Request
    record: GroupRecord  # as far as it is known before the fit; its sources are the members'
    members: tuple[ParticipantRecord, ...]  # one for each fit of each row
    rows: tuple[Row, ...]
    design: GroupDesign
    contrasts: GroupContrasts
    atlas: dict[str, Path]  # by structure
    mask: SearchMask | None

    @property
    def name(self) -> str:
        return _title(self.record.names)


def _title(names: Names) -> str:
    return f"group_{names.file('')}"


def plan_groups(
    request: Request,
    planned: Sequence[Member] = (),
    analyses: Mapping[Path, Analysis] | None = None,
) -> tuple[list[GroupPlan], list[Failure]]:
    """One analysis for each task and session that OUTPUT_DIR holds, or is ``planned`` to hold.

    ``analyses`` has those of the planned members, by the paths of their records.
    """
    model, group = request.stats_model, request.group
    by_session = has_session_rows(request.bids_dir, group.formula)
    query = GroupQuery(
        request.bids_dir, request.output_dir, request.data, model, group.paired, by_session
    )
    stored = StoredAnalyses(query, planned)
    cohorts: list[Cohort] = []
    failures: list[Failure] = []
    tasks = stored.tasks()
    if model:
        model.check_apart("task", {task for _, task in tasks})
    for sessions, task in tasks:
        with noting_failure(_title(Names(None, session_label(sessions), task, "", None)), failures):
            cohorts += stored.cohorts(sessions, task)
    if not cohorts:
        return [], failures
    records = [record for cohort in cohorts for record in cohort.records]
    conditions = (name for record in records for name in conditions_of(record).values())
    names = list(dict.fromkeys([*fields_of(records), *conditions]))
    of_model = model.run.contrasts if model else ()
    asked = asked_contrasts(request.design, names, [*agreed_contrasts(records), *of_model])
    asked = merge_contrasts([*of_model, *asked])
    plans, unwritten = [], set(planned)
    for cohort in cohorts:
        with noting_failure(_title(cohort.names), failures):
            for result in (result for result in cohort.members if result not in unwritten):
                compatibility.check_stored(result, classical=request.classical)
                compatibility.check_sources(result, request.bids_dir)
            unfitted = analyses.get(cohort.members[0].path) if analyses else None
            plans.append(_plan_group(cohort, query, request, asked, unfitted))
            _announce(plans[-1])
    return plans, failures


def _announce(plan: GroupPlan) -> None:
    record, terms = plan.record, [*plan.design.terms, *plan.design.f_terms]
    lines = [
        f"Participants ({len(record.participants)}): {', '.join(record.participants)}",
        f"Models: {', '.join(record.models)}",
        f"Contrasts: {', '.join(contrast.name for contrast in plan.contrasts.typed)}",
        f"Design: {', '.join(record.design.columns)}",
        f"Terms: {', '.join(term or 'the mean' for term in terms)}",
        *record.notes,
    ]
    logger.info("%s:\n  %s", plan.name, "\n  ".join(lines))
    for warning in record.warnings:
        logger.warning("%s: %s", plan.name, warning)
    earlier = earlier_result(plan.request.output_dir, record.names)
    if earlier and (lost := sorted(set(earlier.record.participants) - set(record.participants))):
        logger.warning(
            "%s: this group leaves out %s, and replaces the maps of one that did not. To keep "
            "both, copy OUTPUT_DIR/group first.",
            plan.name,
            ", ".join(lost),
        )


def _plan_group(
    cohort: Cohort,
    query: GroupQuery,
    request: Request,
    asked: Sequence[Contrast],
    unfitted: Analysis | None,
) -> GroupPlan:
    structures, lost = compatibility.shared_structures(cohort, request.surface.structures)
    warnings = [*cohort.warnings, *lost]
    warnings += compatibility.check_alike(cohort, structures, classical=request.classical)
    compatibility.check_options(cohort, _participant_options(request, cohort.records[0].format))
    warnings += compatibility.check_stats_model(cohort, query.model, request.group.formula)
    hyperprior = cohort.records[0].settings.hyperprior
    request = replace(request, model=replace(request.model, hyperprior=hyperprior))

    contrasts = group_contrasts(cohort.records, asked)
    rows = rows_of(cohort, query, contrasts)
    sessions = cohort.sessions if query.by_session else None
    design = group_design(
        query.bids_dir, list(cohort.results), request.group, query.model, sessions
    )
    models = possible_models(request.group.models, request.classical, design, contrasts)
    warnings += [*design.warnings, *models.warnings, *contrasts.warnings]
    warnings += circular_mask_warnings(request.activation.mask, cohort.names)
    notes = [*cohort.notes, *design.notes, *models.notes]
    cohort = replace(cohort, warnings=tuple(warnings), notes=tuple(notes))

    atlas = _atlas(cohort.members[0], structures, request.atlas)
    mask = group_mask(request.activation.mask, cohort.members[0], structures, atlas, unfitted)
    record = _planned_record(cohort, request, structures, design, contrasts, models.names)
    labels = request.atlas is not None, list(atlas_states(atlas.values()).values())
    regressions = [(part.matrix, part.dependence) for part in design.regressions]
    keys = record.fingerprints
    settings = request.model, request.activation, mask, request.nifti
    keys.shared = fingerprint(rows, regressions, settings, structures, labels)
    keys.maps = fingerprint(design, contrasts.typed, models.names, warnings, notes)
    return GroupPlan(request, record, tuple(cohort.records), rows, design, contrasts, atlas, mask)


def _participant_options(request: Request, file_format: str) -> dict[str, tuple[str, Any]]:
    """Those that the user gave, each with its key in a record's settings and its value."""
    design, noise, surface = request.design, request.noise, request.surface
    options: dict[str, tuple[str, Any]] = {
        "--hrf": ("HRF", design.hrf),
        "--hrf-derivatives": ("HRFDerivatives", design.hrf_derivatives),
        "--hrf-shift": ("HRFShift", design.hrf_shift),
        "--high-pass": ("HighPass", design.high_pass),
        "--fd-threshold": ("FDThreshold", design.fd_threshold),
        "--denoise": ("Denoise", design.denoise),
        "--no-scaling": ("Scaling", noise.scale),
        "--ar-order": ("AROrder", noise.ar_order),
        "--noise-model": ("NoiseModel", noise.noise_model),
        "--hyperprior": ("Hyperprior", request.model.hyperprior),
        "--geometry": ("Geometry", surface.geometry),
        "--resample": ("Resample", surface.resample),
        "--classical-fwhm": ("ClassicalFWHM", request.fwhm),
    }
    # The group level can leave the voxels of a CIFTI out, but cannot add them.
    if surface.structures == "all" and file_format == "cifti":
        options["--structures"] = "Structures", "all"
    return {option: options[option] for option in sorted(options.keys() & set(request.given))}


def _atlas(first: Member, structures: Sequence[str], asked: Path | None) -> dict[str, Path]:
    shared = first.record.for_group
    sizes = {name: shared.structures[name].vertices for name in structures}
    partners = {name: _on_mesh(first, name) for name in sizes}
    return find_atlas(asked, shared.space, shared.density, sizes, partners)


def _on_mesh(result: Member, structure: str) -> Path:
    """A file of the participant's on the group's mesh, to hold an atlas against."""
    record = result.record
    if record.common:
        return result.file(record.common.structures[structure].surface)
    written = (own[structure] for maps in record.maps for own in maps.files.values())
    # An analysis that is only planned has no maps yet. Its series come first among its sources.
    return next(map(result.file, written), Path(record.sources[0]))


def _planned_record(
    cohort: Cohort,
    request: Request,
    structures: Sequence[str],
    design: GroupDesign,
    contrasts: GroupContrasts,
    models: Sequence[str],
) -> GroupRecord:
    """It has no maps yet, and of its fingerprints only those of the fits."""
    members, activation = cohort.records, request.activation
    first = members[0]
    fits = {one.names.prefix: (one.fingerprints.fit, one.fingerprints.classical) for one in members}
    own = {
        "per_run": False,
        "nifti": request.nifti,
        "classical": request.classical,
        "pool_sessions": cohort.pools_sessions,
        "atlas": str(request.atlas) if request.atlas else None,
    }
    if any(SUBCORTEX in one.structures for one in members) and SUBCORTEX not in structures:
        own["structures"] = "cortex"
    return GroupRecord(
        **vars(cohort.names),
        command=request.command,
        format=first.format,
        units=first.units,
        map_names=[level.name for level in activation.levels],
        settings=structs.replace(first.settings, **own, **vars(request.model), **vars(activation)),
        fields=fields_of(members),
        regressor_peaks=common_peaks(member.regressor_peaks for member in members),
        warnings=list(cohort.warnings),
        notes=list(cohort.notes),
        sources=[str(result.path) for result in cohort.members],
        structures={
            name: StructureRecord(
                vertices=structure.vertices, surface=cohort.names.file("surface.npz", "", name)
            )
            for name, structure in first.for_group.structures.items()
            if name in structures
        },
        maps=[],
        participants=[f"sub-{label}" for label in cohort.results],
        models={model: GROUP_MODELS[model] for model in models},
        paired=request.group.paired,
        formula=design.formula,
        design=design_record(design),
        terms={name: weights.tolist() for name, weights in design.terms.items() if name},
        f_terms={name: rows.tolist() for name, rows in design.f_terms.items()},
        own_weights={
            name: {prefix: list(contrast.rows) for prefix, contrast in definitions.items()}
            for name, definitions in contrasts.own.items()
        },
        fingerprints=GroupFingerprints("", fits),
    )
