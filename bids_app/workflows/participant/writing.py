"""The last step of an analysis: its maps, designs, stored fits and record go into OUTPUT_DIR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.publish import Publication, publishing
from bids_app.derivatives.statmaps import MapWriter
from bids_app.formats.arrays import read_arrays
from bids_app.workflows.maps import begin_record, write_made
from bids_app.workflows.participant.job import Job, Side, axis_file
from bids_app.workflows.steps import Receipt, inherited_warnings, unique
from bids_app.workflows.surfaces import describe_side


def write_results(job: Job, upstream: Sequence[Receipt]) -> Receipt:
    analysis = job.analysis
    diagnosed = {one.facts["hemi"]: one for one in upstream if "diagnostics" in one.facts}
    like = axis_file(analysis)
    with publishing(job.request.output_dir, job.names) as files:
        record = begin_record(job.names, job.request, _settings(job)) | {
            "Format": "cifti" if like else "gifti",
            "Input": {
                "Layout": analysis.layout,
                "Kind": analysis.kind,
                "Space": analysis.space,
                "Registration": analysis.registration,
            },
            "Fields": list(job.design.fields),
            "Warnings": unique([*job.warnings, *inherited_warnings(upstream)]),
            "Notes": job.notes,
            "Sources": list(job.sources),
            "Regressors": job.design.description,
            "RegressorPeaks": job.design.peaks,
            "SharedDesign": job.design.shared,
            "Fingerprints": {
                "Fit": job.fit_key,
                "Classical": job.classical_key if job.request.classical else None,
                "Maps": job.maps_key,
                "Sources": job.sources,
                "Contents": job.contents(),
            },
            "Runs": [_run(job, index, files) for index in range(len(analysis.runs))],
            "Hemispheres": {
                hemi: _side(job, Side(hemi), files, diagnosed[hemi])
                for hemi in analysis.hemispheres
            },
            "Common": _common(job, files),
        }
        record["Maps"] = write_made(MapWriter(files, record, like), upstream)
        files.add_record(record)
    return Receipt()


def _settings(job: Job) -> dict[str, Any]:
    request, design = job.request, job.design.description
    return {
        "HRF": design["HRF"],
        "HRFDerivatives": design["HRFDerivatives"],
        "Confounds": design["Confounds"],
        "HighPass": design["HighPassSeconds"],
        "DummyScans": design["DummyScans"],
        "FDThreshold": design["FDThreshold"],
        "StatsModel": request.design.stats_model,
        "Scaling": request.noise.scale,
        "AROrder": max(job.ar_orders),
        "ARMap": request.ar_map,
        "NoiseModel": request.noise.noise_model,
        "Geometry": request.surface.geometry,
        "Resample": request.surface.resample,
        "PerRun": request.per_run,
        "ClassicalFWHM": request.fwhm if request.classical else None,
    }


def _run(job: Job, index: int, files: Publication) -> dict[str, Any]:
    run, regressors = job.analysis.runs[index], job.design.runs[index]
    table = pd.concat([regressors.fields, regressors.nuisance], axis=1)
    text = table.to_csv(
        sep="\t", index=False, float_format="%.8g", header=[_inert(name) for name in table.columns]
    )
    moved = None if regressors.motion is None else regressors.motion.get("framewise_displacement")
    return {
        "Label": run.label,
        "RepetitionTime": run.tr,
        "StartTime": run.start_time,
        "Volumes": run.volumes,
        "Design": files.add(job.names.file("design.tsv", run.label), text.encode()),
        "Nuisance": list(regressors.nuisance.columns),
        "Censored": np.flatnonzero(~regressors.keep),
        "FramewiseDisplacement": None if moved is None else moved.round(4),
    }


def _inert(name: str) -> str:
    """A column name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _side(
    job: Job, side: Side, files: Publication, diagnosed: Receipt | None = None
) -> dict[str, Any]:
    noise = read_arrays(diagnosed.paths[0]) if diagnosed else None
    fits, classical = job.fit_files(side), job.fit_files(side, classical=True)
    for path in (*fits, *classical):
        files.add_file(path.name, path)
    return {
        **describe_side(files, job.surface_file(side), noise),
        "Fit": fits[0].name,
        "ClassicalFit": classical[0].name if classical else None,
        **(diagnosed.facts["diagnostics"] if diagnosed else {}),
    }


def _common(job: Job, files: Publication) -> dict[str, Any] | None:
    """The second fit of a native mesh, which the group level takes."""
    if job.geometry.common is None:
        return None
    space, density = job.geometry.common
    sides = {side.hemi: _side(job, side, files) for side in job.sides if side.common}
    return {"Space": space, "Density": density, "Hemispheres": sides}
