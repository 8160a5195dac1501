"""The steps from stored fits to a hemisphere's maps."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_app.derivatives.classical import load_classical, read_classical_record
from bids_app.derivatives.statmaps import Subject
from bids_app.derivatives.store import load_fit, read_record
from bids_app.errors import TemporaryError
from bids_app.formats.arrays import write_arrays
from bids_app.glm.classical import ClassicalFit
from bids_app.spatial.model import SpatialFit
from bids_app.spatial.posterior import draw_posterior
from bids_app.workflows.maps import Made, made_from, save_made
from bids_app.workflows.participant.job import Job, Side
from bids_app.workflows.steps import Receipt
from bids_app.workflows.surfaces import noise_arrays, read_geometry

logger = logging.getLogger(__name__)


def mapped_fits(job: Job, side: Side, *, classical: bool = False) -> dict[str, Path]:
    """The fits that get maps, by the run label in the maps' names."""
    paths = job.fit_files(side, classical=classical)
    if not job.request.per_run or not paths:
        return dict(zip([""], paths, strict=False))
    labels = [job.analysis.runs[index].label for index in job.runs(side)]
    return dict(zip(labels, paths[-len(labels) :], strict=True))


def make_maps(job: Job, side: Side, run: str, upstream: Sequence[Receipt]) -> Receipt:
    path = mapped_fits(job, side)[run]
    fit = load_fit(path)
    _check_unchanged(path, read_record(path), job.fit_key)
    posterior = draw_posterior(fit)
    summary = fit.summary() | posterior.summary()
    return _save(job, side, run, "bayesian", fit, posterior, summary)


def make_classical_maps(job: Job, side: Side, run: str, upstream: Sequence[Receipt]) -> Receipt:
    path = mapped_fits(job, side, classical=True)[run]
    fit = load_classical(path)
    _check_unchanged(path, read_classical_record(path), job.classical_key)
    return _save(job, side, run, "classical", fit, fit, fit.summary())


def _check_unchanged(path: Path, record: dict[str, Any], key: str) -> None:
    if record["Fingerprint"] != key:
        raise TemporaryError(
            f"Another job, with other settings, has just replaced {path}. Give each its own "
            "OUTPUT_DIR, and run again."
        )


def _save(
    job: Job,
    side: Side,
    run: str,
    method: str,
    fit: SpatialFit | ClassicalFit,
    source: Any,
    summary: dict[str, Any],
) -> Receipt:
    geometry = read_geometry(job.surface_file(side))

    def made() -> Iterator[Made]:
        for contrast in job.contrasts:
            weights = contrast.matrix(fit.fields)[0]
            if weights[~fit.present].any():
                logger.warning("%r has no maps, since a condition of it is absent.", contrast.name)
                continue
            subject = Subject(contrast.name, contrast.expression, contrast.weights, method, run)
            effect = source.combine(weights)
            yield made_from(effect, subject, summary, geometry, job.request.activation)

    path = job.work / job.maps_key / side.file(job.names, f"{method}.npz", run)
    return save_made(path, side.hemi, made())


def diagnose(job: Job, side: Side, upstream: Sequence[Receipt]) -> Receipt:
    """The noise maps and figures of fit that the record and the report show."""
    fit, geometry = load_fit(job.fit_file(side)), read_geometry(job.surface_file(side))
    order = max(run.ar.shape[1] for run in fit.runs)
    ar = np.mean([np.pad(run.ar, ((0, 0), (0, order - run.ar.shape[1]))) for run in fit.runs], 0)
    variance = np.mean([run.variance for run in fit.runs], axis=0)
    arrays = noise_arrays(geometry, fit.mask, ar)
    arrays["noise_variance"] = geometry.to_output(np.where(fit.mask, variance, np.nan))
    path = job.work / job.fit_key / side.file(job.names, "diagnostics.npz")
    write_arrays(path, arrays)
    runs = [
        {
            "Label": job.analysis.runs[index].label,
            "ResidualAutocorrelation": run.residual_acf.tolist(),
            "NeighbourCorrelation": run.neighbour_correlation,
            "Vertices": int(run.mask.sum()),
        }
        for index, run in zip(job.runs(side), fit.runs, strict=True)
    ]
    return Receipt.of(path, hemi=side.hemi, diagnostics={"Model": fit.summary(), "Runs": runs})
