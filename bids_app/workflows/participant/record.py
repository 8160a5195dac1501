"""A participant's record as far as it is known before the fit, and the same in words."""

from collections.abc import Iterator

import numpy as np

from bids_app.derivatives.names import Names, structure_label
from bids_app.derivatives.record import (
    CommonMesh,
    Fingerprints,
    Input,
    MapSet,
    ParticipantRecord,
    RunRecord,
    Settings,
    StructureRecord,
)
from bids_app.design.records import Design, RunDesign
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.analysis import Run
from bids_app.inputs.structures.check import GeometryCheck
from bids_app.workflows.messages import unique
from bids_app.workflows.participant.arguments import FitArguments, FittedStructure, MapArguments
from bids_app.workflows.request import Request


def planned_record(
    names: Names,
    request: Request,
    design: Design,
    geometry: GeometryCheck,
    fit: FitArguments,
    maps: MapArguments,
    fingerprints: Fingerprints,
) -> ParticipantRecord:
    """Its maps have no files yet, and its structures no diagnostics."""
    analysis, common = design.analysis, None
    if geometry.common:
        shared = {
            name: _structure(names, FittedStructure(name, True), geometry.common_vertices, request)
            for name in analysis.hemispheres
        }
        if size := geometry.vertices.get(SUBCORTEX):  # its one fit serves both levels
            shared[SUBCORTEX] = _structure(names, FittedStructure(SUBCORTEX), size, request)
        common = CommonMesh(*geometry.common, shared)
    return ParticipantRecord(
        **vars(names),
        command=request.command,
        format="cifti" if analysis.kind == "cifti" else "gifti",
        units="percent signal change" if request.noise.scale else "data units",
        map_names=[level.name for level in request.activation.levels],
        settings=_settings(request, design, fit),
        fields=list(design.fields),
        regressor_peaks=design.peaks,
        warnings=unique([*analysis.warnings, *design.warnings, *geometry.warnings]),
        notes=unique([*analysis.notes, *design.notes, *geometry.notes]),
        sources=list(fingerprints.sources),
        structures={
            name: _structure(names, FittedStructure(name), size, request)
            for name, size in geometry.vertices.items()
        },
        maps=[MapSet.of(contrast, "bayesian") for contrast in maps.contrasts],
        input=Input(analysis.layout, analysis.kind, analysis.space, analysis.registration),
        dataset=str(request.bids_dir),
        regressors=design.description,
        shared_design=design.shared,
        fingerprints=fingerprints,
        runs=[_run(names, *pair) for pair in zip(analysis.runs, design.runs, strict=True)],
        common=common,
        design=names.file("design.npz"),
    )


def _settings(request: Request, design: Design, fit: FitArguments) -> Settings:
    chosen = design.description
    return Settings(
        hrf=chosen["HRF"],
        hrf_derivatives=chosen["HRFDerivatives"],
        confounds=chosen["Confounds"],
        high_pass=chosen["HighPassSeconds"],
        dummy_scans=chosen["DummyScans"],
        fd_threshold=chosen["FDThreshold"],
        stats_model=str(request.design.stats_model) if request.design.stats_model else None,
        scaling=request.noise.scale,
        ar_order=max(noise.ar_order or 0 for noise in fit.noise),
        ar_map=str(request.ar_map) if request.ar_map else None,
        noise_model=request.noise.noise_model,
        per_run=request.per_run,
        hrf_shift=request.design.hrf_shift,
        denoise=request.design.denoise,
        keep_wild_volumes=request.design.keep_wild_volumes,
        pool_sessions=request.pools_sessions,
        atlas=str(request.atlas) if request.atlas else None,
        subcortex_labels=str(request.subcortex_labels) if request.subcortex_labels else None,
        nifti=request.nifti,
        classical=request.classical,
        classical_fwhm=request.fwhm if request.classical else None,
        **vars(request.surface),
        **vars(request.model),
        **vars(request.activation),
    )


def _structure(
    names: Names, target: FittedStructure, size: int, request: Request
) -> StructureRecord:
    classical = target.file(names, "fit.npz", method="classical")
    return StructureRecord(
        vertices=size,
        surface=target.file(names, "surface.npz"),
        fit=target.file(names, "fit.npz"),
        classical_fit=classical if request.classical else None,
    )


def _run(names: Names, run: Run, design: RunDesign) -> RunRecord:
    moved = None if design.motion is None else design.motion.get("framewise_displacement")
    return RunRecord(
        label=run.label,
        repetition_time=run.tr,
        start_time=run.start_time,
        volumes=run.volumes,
        design=names.file("design.tsv", run.label),
        nuisance=list(design.nuisance.columns),
        censored=np.flatnonzero(~design.keep).tolist(),
        framewise_displacement=None if moved is None else moved.round(4).tolist(),
        session=run.session,
        series={structure: str(path) for structure, path in run.series.items()},
    )


def describe(record: ParticipantRecord, fit: FitArguments) -> Iterator[str]:
    """What was found, and what will be done with it."""
    for found, run, noise in zip(fit.series.analysis.runs, record.runs, fit.noise, strict=True):
        yield (
            f"{', '.join(unique(path.name for path in found.series.values()))}: {run.volumes} "
            f"volumes at {run.repetition_time:g} s, {len(run.censored)} censored, "
            f"{len(run.nuisance)} nuisance terms, AR({noise.ar_order})"
        )
    sizes = (
        f"{name} on {own.vertices:,} voxels"
        if name == SUBCORTEX
        else f"{structure_label(name)} on {record.settings.resample or own.vertices:,} vertices"
        for name, own in record.structures.items()
    )
    yield f"Fields: {', '.join(record.fields)}; {', '.join(sizes)}"
    for maps in record.maps:
        if maps.contrast not in record.fields:
            yield f"Contrast {maps.contrast}: {maps.expression}"
    yield from record.notes
