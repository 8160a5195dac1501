"""The steps of the group level. Each takes one hemisphere, and streams through the stored fits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from bids_app.derivatives.classical import load_classical
from bids_app.derivatives.statmaps import Subject
from bids_app.derivatives.store import load_fit
from bids_app.design.formulas import GroupDesign
from bids_app.formats.arrays import write_arrays
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.weights import restrict
from bids_app.group.classical import ClassicalResult, ClassicalVisit, fit_classical_group
from bids_app.group.models import GroupResult, fit_group_model
from bids_app.group.study import Member, Study, Visit, survey
from bids_app.workflows.group.job import GroupJob
from bids_app.workflows.maps import Made, made_from, save_made
from bids_app.workflows.steps import Receipt
from bids_app.workflows.surfaces import noise_arrays, read_geometry, surface_arrays


def member(job: GroupJob, name: str, hemi: str) -> Member:
    visits = (
        Visit(partial(load_fit, visit.fits[hemi]), visit.peaks, visit.weight)
        for visit in job.members[name]
    )
    return Member(name, tuple(visits))


def survey_members(job: GroupJob, hemi: str, upstream: Sequence[Receipt]) -> Receipt:
    """Check every fit, and average the participants' surfaces and AR coefficients."""
    study = survey([member(job, name, hemi) for name in job.members])
    paths = [visit.surfaces[hemi] for visits in job.members.values() for visit in visits]
    first = read_geometry(paths[0])
    total, cortex = np.zeros_like(first.output_mesh.vertices), first.output_mask.copy()
    for geometry in map(read_geometry, paths):
        total += geometry.output_mesh.vertices
        cortex &= geometry.output_mask
    description = {key: first.description[key] for key in ("Surface", "Vertices", "OutputVertices")}
    weights = first.output_weights
    geometry = replace(
        first,
        mesh=study.mesh,
        mask=study.mask,
        output_mesh=Mesh(total / len(paths), first.output_mesh.faces),
        output_mask=cortex,
        description=description | {"Method": "the mean of the participants' meshes"},
        series_weights=None,
        output_weights=None if weights is None else restrict(weights, rows=cortex),
    )
    arrays = surface_arrays(geometry) | noise_arrays(geometry, study.mask, study.ar)
    write_arrays(job.surface_file(hemi), arrays)
    return Receipt.of(job.surface_file(hemi), peaks=study.peaks)


def fit_model(job: GroupJob, hemi: str, model: str, upstream: Sequence[Receipt]) -> Receipt:
    request, geometry = job.request, read_geometry(job.surface_file(hemi))
    contrasts = {contrast.name: contrast for contrast in job.contrasts}
    study = None if model == "classical" else survey([member(job, n, hemi) for n in job.members])

    def fit(design: GroupDesign) -> Iterator[ClassicalResult | GroupResult]:
        taken = design.contrasts or contrasts
        weights = {name: one.weights for name, one in contrasts.items() if name in taken}
        matrix, terms, names = design.matrix, design.terms, list(design.matrix.index)
        if study:
            return fit_group_model(
                _among(study, names), model, weights, matrix, terms, request.model
            )
        peaks, seed = upstream[0].facts["peaks"], request.model.seed
        members = _classical_members(job, names, hemi)
        return fit_classical_group(members, weights, matrix, terms, peaks=peaks, seed=seed)

    def made() -> Iterator[Made]:
        for result in chain.from_iterable(map(fit, job.design.regressions)):
            one = contrasts[result.contrast]
            subject = Subject(one.name, one.expression, one.weights, model, term=result.term)
            yield made_from(result.effect, subject, result.summary, geometry, request.activation)

    return save_made(job.folder / f"hemi-{hemi}_{model}.npz", hemi, made())


def _among(study: Study, names: Sequence[str]) -> Study:
    """Some of the members, with the mesh, mask and scale of all, so that the maps compare."""
    pairs = zip(study.members, study.entries, strict=True)
    members, entries = zip(*(pair for pair in pairs if pair[0].name in names), strict=True)
    held = {field for visits in entries for entry in visits for field in entry.fields}
    fields = tuple(field for field in study.fields if field in held)
    return replace(study, members=members, entries=entries, fields=fields)


def _classical_members(
    job: GroupJob, names: Sequence[str], hemi: str
) -> dict[str, Sequence[ClassicalVisit]]:
    return {
        name: [
            ClassicalVisit(partial(load_classical, one.classical_fits[hemi]), one.peaks, one.weight)
            for one in visits
        ]
        for name, visits in job.members.items()
        if name in names
    }
