"""Planning the group's analyses."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from msgspec import structs

from bids_app.derivatives.fingerprint import file_state, fingerprint
from bids_app.derivatives.meanings import GROUP_MODELS
from bids_app.derivatives.names import Names
from bids_app.derivatives.record import (
    DesignRecord,
    GroupFingerprints,
    GroupRecord,
    StructureRecord,
)
from bids_app.derivatives.results import Result, earlier_result
from bids_app.design.contrasts import file_label, merge_contrasts, resolve_contrasts, scale_warnings
from bids_app.design.group_designs import GroupDesign
from bids_app.design.participants import group_design
from bids_app.errors import DataError
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import fewest_participants
from bids_app.group.study import common_peaks
from bids_app.inputs.structures.atlases import installed_atlas, own_atlas
from bids_app.workflows.failures import Failure, noting_failure
from bids_app.workflows.group.cohorts import Cohort, Member, StoredAnalyses, session_label
from bids_app.workflows.group.compatibility import (
    check_cohort,
    check_sources,
    check_stored,
    shared_structures,
)
from bids_app.workflows.request import Request

logger = logging.getLogger(__name__)

_DEFAULT_MODELS = _F_TEST_MODELS = ("population", "joint")


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """One group analysis, ready to run."""

    request: Request
    record: GroupRecord  # as far as it is known before the fit; its sources are the members'
    session_weights: tuple[tuple[float, ...], ...]  # by participant
    design: GroupDesign
    contrasts: tuple[Contrast, ...]
    atlas: dict[str, Path]  # by structure

    @property
    def name(self) -> str:
        return _title(self.record.names)


def _title(names: Names) -> str:
    return f"group_{names.file('')}"


def plan_groups(
    request: Request, planned: Sequence[Member] = ()
) -> tuple[list[GroupPlan], list[Failure]]:
    """One analysis for each task and session that OUTPUT_DIR holds, or is ``planned`` to hold."""
    model, stored = request.stats_model, StoredAnalyses(request, planned)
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
    fields = _fields([result for cohort in cohorts for result in cohort.members])
    asked = resolve_contrasts(request.design.contrasts, fields, request.design.f_contrasts)
    asked = merge_contrasts([*(model.run.contrasts if model else ()), *asked])
    plans = []
    for cohort in cohorts:
        with noting_failure(_title(cohort.names), failures):
            for result in cohort.members:
                if result not in planned:
                    check_stored(result, classical=request.classical)
                    check_sources(result, request)
            plans.append(_plan_group(cohort, request, asked))
            _announce(plans[-1])
    return plans, failures


def _announce(plan: GroupPlan) -> None:
    record, terms = plan.record, [*plan.design.terms, *plan.design.f_terms]
    lines = [
        f"Participants ({len(record.participants)}): {', '.join(record.participants)}",
        f"Models: {', '.join(record.models)}",
        f"Contrasts: {', '.join(contrast.name for contrast in plan.contrasts)}",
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


def standing_result(output_dir: Path, record: GroupRecord) -> Result[GroupRecord] | None:
    """The group's results in OUTPUT_DIR, if they are of the same fits, design and settings."""
    result = earlier_result(output_dir, record.names)
    if result and result.record.fingerprints.shared == record.fingerprints.shared:
        return result if result.is_whole else None
    return None


def _fields(results: Sequence[Member]) -> list[str]:
    return list(dict.fromkeys(field for result in results for field in result.record.fields))


def _plan_group(cohort: Cohort, request: Request, asked: Sequence[Contrast]) -> GroupPlan:
    warnings = [*cohort.warnings, *check_cohort(cohort, request)]
    fields, hyperprior = _fields(cohort.members), cohort.members[0].record.settings.hyperprior
    design = group_design(
        request.bids_dir, list(cohort.results), request.group, request.stats_model
    )
    request = replace(request, model=replace(request.model, hyperprior=hyperprior))
    shapes = (one.matrix.shape for one in design.regressions)
    models, too_few = _models(request, *min(shapes, key=lambda shape: shape[0] - shape[1]))
    usable = [contrast for contrast in asked if set(contrast.fields) <= set(fields)]
    warnings += too_few + [
        f"The contrast {contrast.name!r} is left out, since nobody has all its conditions."
        for contrast in asked
        if contrast not in usable and set(contrast.fields) & set(fields)
    ]
    contrasts = _contrasts(cohort.members, usable, fields)
    taken = {name for one in design.regressions for name in one.contrasts or ()}
    warnings += [
        f"A Filter of the model names the contrast {name!r}, which this group does not have."
        for name in sorted(taken - {contrast.name for contrast in contrasts})
    ]
    has_f_test = design.f_terms or any(contrast.test == "F" for contrast in contrasts)
    if has_f_test and not set(models) & set(_F_TEST_MODELS):
        warnings.append("The F tests get no maps: only the population and joint models have them.")
    atlas = _atlas(cohort, request)
    record = _planned_record(cohort, request, design, models, warnings, atlas)
    record.warnings += scale_warnings(contrasts, record.regressor_peaks)
    weights = tuple(
        (1.0, -1.0) if request.group.paired else (1 / len(own),) * len(own)
        for own in cohort.results.values()
    )
    return GroupPlan(request, record, weights, design, contrasts, atlas)


def _atlas(cohort: Cohort, request: Request) -> dict[str, Path]:
    first = cohort.members[0]
    shared = first.record.for_group
    sizes = {name: shared.structures[name].vertices for name in shared_structures(cohort, request)}
    if request.atlas is None:
        return installed_atlas(shared.space, shared.density, sizes)
    return own_atlas(request.atlas, sizes, {name: _on_mesh(first, name) for name in sizes})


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
    design: GroupDesign,
    models: Sequence[str],
    warnings: list[str],
    atlas: dict[str, Path],
) -> GroupRecord:
    members = [result.record for result in cohort.members]
    first, activation = members[0], request.activation
    fits = {one.names.prefix: (one.fingerprints.fit, one.fingerprints.classical) for one in members}
    structures = shared_structures(cohort, request)
    own = {
        "per_run": False,
        "classical": request.classical,
        "pool_sessions": cohort.pools_sessions,
        "atlas": str(request.atlas) if request.atlas else None,
    }
    if any(SUBCORTEX in one.structures for one in members) and SUBCORTEX not in structures:
        own["structures"] = "cortex"
    labels = request.atlas is not None, [file_state(path) for path in atlas.values()]
    return GroupRecord(
        **vars(cohort.names),
        command=request.command,
        format=first.format,
        units=first.units,
        map_names=[level.name for level in activation.levels],
        settings=structs.replace(first.settings, **own, **vars(request.model), **vars(activation)),
        fields=_fields(cohort.members),
        regressor_peaks=common_peaks(member.regressor_peaks for member in members),
        warnings=warnings,
        notes=[*cohort.notes, *design.notes],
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
        design=DesignRecord(
            columns=list(design.matrix.columns),
            rows=design.matrix.to_numpy(float).tolist(),
            centred=design.centres,
            regressions=len(design.regressions),
        ),
        terms={name: weights.tolist() for name, weights in design.terms.items() if name},
        f_terms={name: rows.tolist() for name, rows in design.f_terms.items()},
        fingerprints=GroupFingerprints(
            fingerprint(fits, design.matrix, request.model, activation, structures, labels), fits
        ),
    )


def _models(request: Request, participants: int, columns: int) -> tuple[tuple[str, ...], list[str]]:
    """The models that there are participants enough for, and a warning for each of the rest."""
    needs = {
        model: fewest_participants(model, columns)
        for model in request.group.models or _DEFAULT_MODELS
    }
    if request.classical:
        needs["classical"] = fewest_participants("classical", columns)
    too_few = [
        f"The {model} model needs at least {fewest} participants for this design, and there "
        f"{'is' if participants == 1 else 'are'} {participants}, so it is left out."
        for model, fewest in needs.items()
        if participants < fewest
    ]
    if len(too_few) == len(needs):
        raise DataError(f"{' '.join(too_few)} Fit more participants, or use --group-model joint.")
    return tuple(model for model, fewest in needs.items() if participants >= fewest), too_few


def _contrasts(
    results: Sequence[Member], asked: Sequence[Contrast], fields: Sequence[str]
) -> tuple[Contrast, ...]:
    """Those asked for now, and every one that a participant has maps of."""
    given = {file_label(contrast.name): contrast for contrast in asked}
    found: dict[str, tuple[Contrast, Member]] = {}
    for result in results:
        for contrast in (maps.definition for maps in result.maps):
            label = file_label(contrast.name)
            other, owner = found.setdefault(label, (contrast, result))
            if (other.test, other.rows) != (contrast.test, contrast.rows) and label not in given:
                raise DataError(
                    f"The contrast {contrast.name!r} is {contrast.expression!r} for "
                    f"{result.names.prefix}, but {other.expression!r} for {owner.names.prefix}. "
                    "Say which is meant with --contrast or --f-contrast."
                )
    contrasts = {label: contrast for label, (contrast, _) in found.items()} | given
    return tuple(sorted(contrasts.values(), key=lambda contrast: contrast.name in fields))
