"""The last step of a group analysis: its maps and record go into OUTPUT_DIR."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bids_app.derivatives.publish import Publication, publishing
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.design.contrasts import file_label
from bids_app.errors import SurfbayesError
from bids_app.formats.arrays import read_arrays
from bids_app.group import classical, models
from bids_app.workflows.group.job import GroupJob
from bids_app.workflows.maps import begin_record, write_made
from bids_app.workflows.steps import Receipt, inherited_warnings, unique
from bids_app.workflows.surfaces import describe_side

_MEANINGS = {**models.MEANING, "classical": classical.MEANING}
_AR = "The participants' mean autoregressive coefficients, one map a lag. Give it to --ar-map."


def earlier_result(job: GroupJob) -> Result | None:
    """The results in OUTPUT_DIR, if they are of the same fits, design and settings."""
    with suppress(SurfbayesError):
        result = read_result(job.request.output_dir / job.names.folder / job.names.record)
        if result.record["Fingerprints"]["Basis"] == job.basis_key and result.is_whole:
            return result
    return None


def write_group(job: GroupJob, upstream: Sequence[Receipt]) -> Receipt:
    with publishing(job.request.output_dir, job.names) as files:
        record = _record(job, upstream)
        record["Hemispheres"] = {
            hemi: describe_side(files, job.surface_file(hemi)) for hemi in job.vertices
        }
        writer = MapWriter(files, record, job.axis_file)
        record["Maps"] = write_made(writer, upstream)
        _write_ar(job, writer)
        if earlier := earlier_result(job):
            _keep_other_maps(earlier, record, files)
        files.add_record(record)
    return Receipt()


def _record(job: GroupJob, upstream: Sequence[Receipt]) -> dict[str, Any]:
    design, visits = job.design, [visit for own in job.members.values() for visit in own]
    return begin_record(job.names, job.request, job.settings) | {
        "Format": "cifti" if job.axis_file else "gifti",
        "Fields": job.fields,
        "Warnings": unique([*job.warnings, *inherited_warnings(upstream)]),
        "Notes": design.notes,
        "Sources": [visit.record for visit in visits],
        "Participants": list(job.members),
        "RegressorPeaks": next(one.facts["peaks"] for one in upstream if "peaks" in one.facts),
        "Models": {model: _MEANINGS[model] for model in job.models},
        "Paired": job.request.group.paired,
        "Formula": design.description["Formula"],
        "Design": {
            "Columns": list(design.matrix.columns),
            "Rows": design.matrix.to_numpy(),
            "Centred": design.description["Centred"],
            "Regressions": len(design.regressions),
        },
        "Terms": {name: list(terms) for name, terms in design.terms.items() if name is not None},
        "Fingerprints": {"Basis": job.basis_key, "Fits": job.fit_keys},
    }


def _write_ar(job: GroupJob, writer: MapWriter) -> None:
    stored = {hemi: read_arrays(job.surface_file(hemi)).get("ar") for hemi in job.vertices}
    if maps := {hemi: ar.T for hemi, ar in stored.items() if ar is not None}:
        lags = [f"lag {lag + 1}" for lag in range(len(next(iter(maps.values()))))]
        writer.add_statistic(maps, lags, {"Description": _AR}, {"stat": "ar"})


def _keep_other_maps(earlier: Result, record: dict[str, Any], files: Publication) -> None:
    """Let the maps of other models and contrasts stay, unless a name has a new meaning."""

    def meanings(entry: dict[str, Any], terms: dict[str, Any]) -> dict[tuple[str, str], Any]:
        term = entry["Term"]
        known = {("contrast", file_label(entry["Contrast"])): (entry["Contrast"], entry["Weights"])}
        return known | ({("term", file_label(term)): (term, terms[term])} if term else {})

    def subject(entry: dict[str, Any]) -> tuple[str, ...]:
        return entry["Contrast"], entry["Term"], entry["Method"]

    old, made = earlier.record, set(map(subject, record["Maps"]))
    current = {k: v for one in record["Maps"] for k, v in meanings(one, record["Terms"]).items()}
    for entry in old["Maps"]:
        own = meanings(entry, old["Terms"]).items()
        if subject(entry) in made or any(current.get(key, value) != value for key, value in own):
            continue
        record["Maps"].append(entry)
        if entry["Term"]:
            record["Terms"][entry["Term"]] = old["Terms"][entry["Term"]]
        if entry["Method"] in _MEANINGS:
            record["Models"][entry["Method"]] = _MEANINGS[entry["Method"]]
        for name in (name for sides in entry["Files"].values() for name in sides.values()):
            files.keep(name)
            files.keep(f"{name.partition('.')[0]}.json")
    record["Settings"]["Classical"] = "classical" in record["Models"]
