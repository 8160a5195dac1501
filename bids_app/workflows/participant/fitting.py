"""The steps from a participant's series to stored fits. Each takes one hemisphere."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.derivatives.classical import save_classical
from bids_app.derivatives.store import load_evidence, load_fit, save_evidence, save_fit
from bids_app.errors import DataError
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.images import read_series
from bids_app.glm.classical import combine_runs, fit_classical_run
from bids_app.glm.evidence import reduce_run
from bids_app.inputs.structures.series import (
    Geometry,
    Projector,
    build_projector,
    load_geometry,
    load_series,
)
from bids_app.spatial.model import fit_per_run, fit_spatial
from bids_app.workflows.participant.job import Job, Side
from bids_app.workflows.steps import Receipt, collected_log, inherited_warnings
from bids_app.workflows.surfaces import geometry_arrays, read_geometry, surface_arrays

logger = logging.getLogger(__name__)

Upstream = Sequence[Receipt]

# The shares of vertices without data that call for no warning. GIFTI files keep the medial wall.
_USUAL_LOSS, _MEDIAL_WALL = 0.02, 0.1


def prepare_surface(job: Job, side: Side, upstream: Upstream) -> Receipt:
    geometry = load_geometry(job.analysis, side.hemi, job.request.surface, common=side.common)
    _ar_map(job, geometry)  # a wrong one is refused before the series are read
    own = job.analysis.surfaces
    arrays = geometry_arrays(geometry) if side.common else surface_arrays(geometry, own)
    write_arrays(job.surface_file(side), arrays)
    return Receipt.of(job.surface_file(side))


def _projector_file(job: Job, hemi: str) -> Path:
    return job.work / job.surface_key / f"hemi-{hemi}_projector.npz"


def _series_file(job: Job, side: Side, index: int) -> Path:
    return job.work / job.surface_key / side.file(job.names, f"series{index}.npz")


def prepare_projection(job: Job, side: Side, upstream: Upstream) -> Receipt:
    build_projector(job.analysis, side.hemi).save(_projector_file(job, side.hemi))
    return Receipt.of(_projector_file(job, side.hemi))


def project_run(job: Job, side: Side, index: int, upstream: Upstream) -> Receipt:
    projector = Projector.load(_projector_file(job, side.hemi))
    series = load_series(job.analysis.runs[index], read_geometry(job.surface_file(side)), projector)
    write_arrays(_series_file(job, side, index), {"series": series})
    return Receipt.of(_series_file(job, side, index))


def _ar_map(job: Job, geometry: Geometry) -> np.ndarray | None:
    if not job.ar_maps:
        return None
    path = job.ar_maps[geometry.hemi]
    coefficients = read_series(path, geometry.hemi)
    if coefficients.shape[1] != geometry.output_mesh.n_vertices:
        raise DataError(
            f"The AR map {path} has {coefficients.shape[1]:,} vertices, but the maps in "
            f"{geometry.space} have {geometry.output_mesh.n_vertices:,}. Give the stat-ar map that "
            "the group level wrote for this space."
        )
    return geometry.to_fit(coefficients).T


def _run_arguments(job: Job, side: Side, index: int, geometry: Geometry) -> dict[str, Any]:
    """What the Bayesian and the classical fit of a run both take."""
    run, regressors = job.analysis.runs[index], job.design.runs[index]
    if job.analysis.kind == "volume":
        series = read_arrays(_series_file(job, side, index))["series"]
    else:
        series = load_series(run, geometry)
    return {
        "bold": series,
        "design": regressors.fields,
        "mesh": geometry.mesh,
        "settings": replace(job.request.noise, ar_order=job.ar_orders[index]),
        "nuisance": regressors.nuisance,
        "mask": geometry.mask,
        "keep": regressors.keep,
        "ar_map": _ar_map(job, geometry),
        "tr": run.tr,
    }


def _evidence_file(job: Job, side: Side, index: int) -> Path:
    return job.work / job.evidence_key / side.file(job.names, f"evidence{index}.npz")


def reduce(job: Job, side: Side, index: int, upstream: Upstream) -> Receipt:
    geometry = read_geometry(job.surface_file(side))
    arguments = _run_arguments(job, side, index, geometry)
    try:
        evidence = reduce_run(**arguments)
    except DataError as error:
        raise DataError(f"{job.analysis.runs[index].series[side.hemi]}: {error}") from error
    save_evidence(_evidence_file(job, side, index), evidence)
    if lost := int(geometry.mask.sum() - evidence.mask.sum()):
        usual = _USUAL_LOSS + _MEDIAL_WALL * geometry.mask.all()
        logger.log(
            logging.WARNING if lost > usual * geometry.mask.sum() else logging.INFO,
            "%d of %d vertices were left out, since their series is missing, constant or "
            "far weaker than the rest.",
            lost,
            geometry.mask.sum(),
        )
    return Receipt.of(_evidence_file(job, side, index))


def fit(job: Job, side: Side, upstream: Upstream) -> Receipt:
    runs = [load_evidence(_evidence_file(job, side, index)) for index in job.runs(side)]
    mesh = read_geometry(job.surface_file(side)).mesh
    with collected_log() as log:
        fitted = fit_spatial(runs, mesh, job.request.model, job.streams(side))
    warnings = [*inherited_warnings(upstream), *log.warnings(side.name)]
    save_fit(job.fit_file(side), fitted, _record(job, job.fit_key, warnings))
    return Receipt.of(job.fit_file(side))


def fit_each_run(job: Job, side: Side, upstream: Upstream) -> Receipt:
    whole, paths = load_fit(job.fit_file(side)), job.fit_files(side)[1:]
    with collected_log() as log:
        fits = fit_per_run(whole.runs, whole.mesh, job.request.model, job.streams(side))
    for path, fitted in zip(paths, fits, strict=True):
        if not job.has([path]):
            save_fit(path, fitted, _record(job, job.fit_key, log.warnings(side.name)))
    return Receipt.of(*paths)


def fit_classical(job: Job, side: Side, upstream: Upstream) -> Receipt:
    geometry, streams = read_geometry(job.surface_file(side)), job.streams(side)
    paths = job.fit_files(side, classical=True)
    with collected_log() as log:
        runs = [
            fit_classical_run(**_run_arguments(job, side, index, geometry), fwhm=job.request.fwhm)
            for index in job.runs(side)
        ]
        for position, path in enumerate(paths):
            part = slice(position - 1, position) if position else slice(None)
            if not job.has([path]):
                fitted = combine_runs(runs[part], streams[part], job.request.model.seed)
                record = _record(job, job.classical_key, log.warnings(side.name))
                save_classical(path, fitted, record)
    return Receipt.of(*paths)


def _record(job: Job, key: str, warnings: list[str]) -> dict[str, Any]:
    return {"Fingerprint": key, "Warnings": warnings, "RegressorPeaks": job.design.peaks}
