"""Planning one analysis: the checks, the fingerprints, and what an earlier job left to build on."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.derivatives.alignment import ALIGNMENT
from bids_app.derivatives.designs import read_checks
from bids_app.derivatives.fingerprint import (
    atlas_states,
    check_unchanged,
    file_state,
    fingerprint,
    large_contents,
)
from bids_app.derivatives.fits import stored_record
from bids_app.derivatives.masks import circular_mask_warnings, participant_mask
from bids_app.derivatives.names import Names
from bids_app.derivatives.record import Fingerprints, ParticipantRecord
from bids_app.derivatives.results import Result, earlier_result
from bids_app.derivatives.store import stored_draws
from bids_app.design.contrasts import file_label
from bids_app.design.denoise import check_denoise
from bids_app.design.designs import plan_designs
from bids_app.design.matrices import run_name
from bids_app.design.records import Design
from bids_app.design.settle import SettleSettings
from bids_app.errors import DataError, SurfbayesError
from bids_app.formats.arrays import is_intact
from bids_app.glm.checks import check_design
from bids_app.glm.contrasts import Contrast
from bids_app.glm.noise import default_ar_order
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.structures.ar_maps import ar_map_order, find_ar_maps
from bids_app.inputs.structures.atlases import find_atlas
from bids_app.inputs.structures.check import GeometryCheck, axis_file, check_geometry
from bids_app.inputs.structures.subcortex import with_structures
from bids_app.places import ATLAS_NAMES
from bids_app.settings import NoiseSettings
from bids_app.workflows.failures import Failure, noting_failure, reported
from bids_app.workflows.messages import unique
from bids_app.workflows.participant.arguments import (
    BayesianArguments,
    ClassicalArguments,
    FittedStructure,
    MapArguments,
    SeriesArguments,
)
from bids_app.workflows.participant.record import describe, planned_record
from bids_app.workflows.request import Request

logger = logging.getLogger(__name__)

Earlier = Result[ParticipantRecord] | None


@dataclass(frozen=True, eq=False)
class ParticipantPlan:
    """One analysis, ready to run."""

    request: Request
    design: Design
    geometry: GeometryCheck
    axis_file: Path | None  # the CIFTI series whose brain-model axis the maps take
    bayesian: BayesianArguments
    classical: ClassicalArguments | None
    maps: MapArguments
    record: ParticipantRecord  # as far as it is known before the fit
    known_contents: dict[str, str]  # an earlier job's ``contents``
    stored: frozenset[str] = frozenset()  # the fits and design in OUTPUT_DIR that still hold
    other_draws: frozenset[str] = frozenset()  # those of the fits that have another number of draws
    is_current: bool = False  # whether all its results there do

    def __deepcopy__(self, memo: dict) -> "ParticipantPlan":
        return self  # nipype copies every node several times

    @property
    def analysis(self) -> Analysis:
        return self.design.analysis

    @property
    def series(self) -> SeriesArguments:
        return self.bayesian.series

    @property
    def folder(self) -> Path:
        return self.request.output_dir / self.record.names.folder

    @property
    def record_file(self) -> Path:
        return self.folder / self.record.names.record

    @property
    def targets(self) -> list[FittedStructure]:
        again = self.analysis.hemispheres if self.geometry.common else ()
        own = map(FittedStructure, self.analysis.structures)
        return [*own, *(FittedStructure(hemi, common=True) for hemi in again)]

    @property
    def alignment_file(self) -> Path | None:
        """It is made and kept with the design, if any series are volumes."""
        name = self.record.names.file(ALIGNMENT)
        return self.folder / name if self.analysis.volume_runs else None

    @property
    def design_file(self) -> Path:
        return self.folder / str(self.record.design)

    @property
    def needs_series(self) -> bool:
        """Whether anything is to be made that the stored fits alone cannot give."""
        needed = {self.design_file.name}
        for target in self.targets:
            needed.add(self.fits(target, "bayesian")[""])
            if self.classical:
                needed.update(self.fits(target, "classical").values())
        return not self.stored.issuperset(needed)

    def fits(self, target: FittedStructure, method: str) -> dict[str, str]:
        """The name of each stored fit, by run: "" for the runs combined, then any single runs."""
        labels = self.series.labels(target)
        alone = labels if self.maps.per_run and len(labels) > 1 and not target.common else []
        return {run: target.file(self.record.names, "fit.npz", run, method) for run in ("", *alone)}

    def all_fits(self) -> Iterator[tuple[str, str]]:
        """The method and name of every stored fit."""
        for target in self.targets:
            for method in self.maps.fits:
                yield from ((method, name) for name in self.fits(target, method).values())

    @property
    def fit_names(self) -> list[str]:
        return [name for _, name in self.all_fits()]

    def check_sources(self) -> None:
        """Refuse to go on if a file is no longer as it was when the job was planned."""
        atlas = {str(path): state for path, state in self.maps.atlas_states.items()}
        check_unchanged(self.record.fingerprints.sources | atlas, self.known_contents)

    def contents(self) -> dict[str, str]:
        """What lets a later job see that a large input was copied, and not changed."""
        states = self.record.fingerprints.sources
        known = self.known_contents.items()
        kept = {digest: state for digest, state in known if state in states.values()}
        return kept | large_contents({p: s for p, s in states.items() if s not in kept.values()})


def plan_participants(request: Request) -> tuple[list[ParticipantPlan], list[Failure]]:
    """Find and check every analysis, say what will be done, and name those that cannot be."""
    model = request.stats_model
    data = replace(request.data, pool_sessions=request.pools_sessions)
    joins_tasks = bool(model and model.joins_tasks)
    found = find_analyses(request.bids_dir, data, model.input if model else None, joins_tasks)
    designs = plan_designs(found, request.design, model)
    for note in unique([*found.notes, *designs.notes]):
        logger.info("%s", note)
    for warning in (*found.warnings, *designs.warnings):
        logger.warning("%s", warning)
    plans, failures = [], [reported(name, error) for name, error in designs.failures]
    for design in designs.designs:
        with noting_failure(design.analysis.name, failures):
            plans.append(plan_analysis(design, request))
            _announce(plans[-1])
    return plans, failures


def _announce(plan: ParticipantPlan) -> None:
    lines = list(describe(plan.record, plan.bayesian))
    if plan.is_current:
        lines.append("The results in OUTPUT_DIR are up to date.")
    elif plan.stored.issuperset(name for method, name in plan.all_fits() if method == "bayesian"):
        lines.append("The stored fit still holds, so it is not fitted again.")
    logger.info("%s:\n  %s", plan.analysis.name, "\n  ".join(lines))
    for warning in plan.record.warnings:
        logger.warning("%s: %s", plan.analysis.name, warning)


def plan_analysis(design: Design, request: Request) -> ParticipantPlan:
    """Check all that can be checked without reading a series."""
    analysis = with_structures(
        design.analysis, request.surface.structures, request.subcortex_labels
    )
    design = replace(design, analysis=analysis)
    like, geometry = axis_file(analysis), check_geometry(analysis, request.surface)
    entities = analysis.participant, analysis.session, analysis.task
    names = Names(*entities, geometry.space, geometry.density)
    earlier: Earlier = earlier_result(request.output_dir, names, or_replaced=True)
    known = earlier.record.fingerprints.contents if earlier else {}
    ar_maps = find_ar_maps(request.ar_map, geometry) if request.ar_map else {}

    series = [path for run in analysis.runs for path in run.series.values()]
    paths = dict.fromkeys([*series, *design.sources, *geometry.sources, *ar_maps.values()])
    states = {path: file_state(path, known) for path in paths}
    checked = SeriesArguments(
        analysis=_without_tables(analysis),
        states=tuple(states[path] for path in (*series, *geometry.sources)),
        surface=replace(request.surface, structures="all"),  # the analysis has only those chosen
        drafts=design.runs,
        peaks=design.peaks,
        settle=SettleSettings(
            scale=request.noise.scale,
            find_unsteady=request.design.dummy_scans is None,
            find_wild=not request.design.keep_wild_volumes,
            hrf_shift=request.design.hrf_shift,
            denoise=request.design.denoise,
        ),
    )
    if rule := request.design.denoise:
        check_denoise(rule, design.runs, [run_name(analysis, run) for run in analysis.runs])
    noise = _noise_settings(design, request.noise, ar_maps)
    shared = checked, noise, ar_maps, tuple(states[path] for path in ar_maps.values())
    bayesian = BayesianArguments(*shared, request.model)
    fits, contrasts = {"bayesian": bayesian.fingerprint}, design.contrasts
    combined = not request.per_run
    if earlier and earlier.record.fingerprints.fit == fits["bayesian"]:
        request, contrasts = _with_earlier_requests(request, contrasts, earlier.record)
        combined |= any(not maps.run for maps in earlier.maps)
    atlas = _atlas(request, analysis, geometry)
    classical = None
    if request.classical:
        classical = ClassicalArguments(*shared, request.fwhm, request.model.seed)
        fits["classical"] = classical.fingerprint
    by_name = tuple(sorted(contrasts, key=lambda contrast: contrast.name))
    maps = MapArguments(
        fits=fits,
        contrasts=by_name,
        activation=request.activation,
        mask=participant_mask(request.activation.mask, analysis, atlas),
        draws=request.model.draws,
        combined=combined,
        per_run=request.per_run,
        atlas=atlas,
        atlas_states=atlas_states(atlas.values()),
        parcels=request.atlas is not None,
        nifti=request.nifti,
        description=design.description,
    )
    sources = {str(path): state for path, state in states.items()}
    keys = Fingerprints(fits["bayesian"], fits.get("classical"), fingerprint(maps), sources, {})

    named_first = sorted(contrasts, key=lambda contrast: contrast.name in design.fields)
    maps = replace(maps, contrasts=tuple(named_first))
    record = planned_record(names, request, design, geometry, bayesian, maps, keys)
    record.warnings += circular_mask_warnings(request.activation.mask, names)
    plan = ParticipantPlan(
        request, design, geometry, like, bayesian, classical, maps, record, known
    )
    return _with_stored_results(plan, earlier)


def _atlas(request: Request, analysis: Analysis, geometry: GeometryCheck) -> dict[str, Path]:
    partners = {name: analysis.series(name)[0] for name in analysis.structures}
    return find_atlas(request.atlas, geometry.space, geometry.density, geometry.vertices, partners)


def _without_tables(analysis: Analysis) -> Analysis:
    runs = (
        replace(run, events=(), confounds=None, sidecars=(), other_tables=())
        for run in analysis.runs
    )
    return replace(analysis, runs=tuple(runs), notes=(), warnings=())


def _noise_settings(
    design: Design, asked: NoiseSettings, ar_maps: dict[str, Path]
) -> tuple[NoiseSettings, ...]:
    """Each run's, with its AR order settled and its design checked against that."""
    order, settings = ar_map_order(ar_maps, asked.ar_order), []
    for run, own in zip(design.analysis.runs, design.runs, strict=True):
        own_order = default_ar_order(run.tr) if order is None else order
        try:
            check_design(own.fields, own.nuisance, keep=own.keep, ar_order=own_order)
        except DataError as error:
            raise DataError(f"{next(iter(run.series.values()))}: {error}") from error
        settings.append(replace(asked, ar_order=own_order))
    return tuple(settings)


def _with_earlier_requests(
    request: Request, contrasts: tuple[Contrast, ...], earlier: ParticipantRecord
) -> tuple[Request, tuple[Contrast, ...]]:
    """While a fit stands, a job adds to its maps and tables, and takes none away."""
    request = replace(
        request,
        per_run=request.per_run or earlier.settings.per_run,
        nifti=request.nifti or earlier.settings.nifti,
    )
    if (atlas := earlier.settings.atlas) and request.atlas is None:
        if atlas in ATLAS_NAMES or Path(atlas).exists():
            request = replace(request, atlas=Path(atlas))
        else:
            logger.warning("The earlier atlas %s is gone, and its tables go too.", atlas)
    if earlier.settings.classical and not request.classical:
        request = replace(request, classical=True, classical_fwhm=earlier.settings.classical_fwhm)
    every = (*(maps.definition for maps in earlier.maps), *contrasts)
    return request, tuple({file_label(contrast.name): contrast for contrast in every}.values())


def _with_stored_results(plan: ParticipantPlan, earlier: Earlier) -> ParticipantPlan:
    stored, other_draws, record = set(), set(), plan.record
    for method, name in plan.all_fits():
        path = plan.folder / name
        with suppress(SurfbayesError):
            kept = stored_record(path, method)
            if kept.fingerprint == plan.maps.fits[method] and is_intact(path):
                stored.add(name)
                record.warnings = unique([*record.warnings, *kept.warnings])
                if method == "bayesian" and stored_draws(path) != plan.maps.draws:
                    other_draws.add(name)
    with suppress(SurfbayesError):
        checks = read_checks(plan.design_file)
        is_whole = all(map(is_intact, filter(None, (plan.design_file, plan.alignment_file))))
        if checks.fingerprint == plan.series.fingerprint and is_whole:
            stored.add(plan.design_file.name)
            record.warnings = unique([*record.warnings, *checks.warnings])
    plan = replace(plan, stored=frozenset(stored), other_draws=frozenset(other_draws))
    if earlier is None:
        return plan
    _note_losses(record, earlier.record)
    same_maps = earlier.record.fingerprints.maps == record.fingerprints.maps
    has_all = stored.issuperset([*plan.fit_names, plan.design_file.name]) and earlier.is_whole
    return replace(plan, is_current=same_maps and has_all and plan.record_file.exists())


def _note_losses(record: ParticipantRecord, earlier: ParticipantRecord) -> None:
    """Say what the earlier results had, and those that replace them will not."""
    had = unique([*(run.label for run in earlier.runs), *earlier.runs_left_out])
    taken = {run.label for run in record.runs}
    record.runs_left_out = [label for label in had if label and label not in taken]
    if record.runs_left_out:
        record.warnings.append(
            f"This fit leaves out {', '.join(record.runs_left_out)}, and replaces an earlier one "
            "that did not. The group level will take this one. For maps of single runs beside the "
            "fit of all, use --per-run, or another OUTPUT_DIR."
        )
    asked = {maps.contrast for maps in record.maps}
    lost = unique(repr(maps.contrast) for maps in earlier.maps if maps.contrast not in asked)
    for option in ("per_run", "classical", "atlas", "nifti"):
        if getattr(earlier.settings, option) and not getattr(record.settings, option):
            lost.append("--" + option.replace("_", "-"))
    if lost:
        logger.warning(
            "%s: the earlier maps of %s go with the fit that they came from. Ask for them again "
            "to have them of the new one.",
            record.names.prefix,
            ", ".join(lost),
        )
