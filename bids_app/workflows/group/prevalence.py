"""The share of participants who are active at each vertex."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import Subject
from bids_app.derivatives.store import load_fit
from bids_app.errors import SurfbayesError
from bids_app.glm.contrasts import Contrast
from bids_app.group.models import fit_group_model
from bids_app.group.prevalence import prevalence
from bids_app.group.study import survey
from bids_app.inference.excursions import Effect
from bids_app.spatial.posterior import draw_posterior
from bids_app.workflows.group.fitting import member
from bids_app.workflows.group.job import GroupJob
from bids_app.workflows.maps import Made, save_made
from bids_app.workflows.steps import Receipt
from bids_app.workflows.surfaces import read_geometry


@dataclass(frozen=True, eq=False)
class _Bits:
    """A participant's active maps, small enough to keep everyone's."""

    packed: np.ndarray
    size: int

    @classmethod
    def of(cls, maps: np.ndarray) -> "_Bits":
        return cls(np.packbits([maps == 1, np.isfinite(maps)], axis=-1), maps.shape[-1])

    def maps(self) -> np.ndarray:
        active, fitted = np.unpackbits(self.packed, axis=-1, count=self.size)
        return np.where(fitted, active, np.nan)


def count_active(job: GroupJob, hemi: str, upstream: Sequence[Receipt]) -> Receipt:
    found: dict[str, dict[str, _Bits]] = {contrast.name: {} for contrast in job.contrasts}
    for name in job.members:
        for contrast, maps in _active_maps(job, name, hemi):
            found[contrast][name] = _Bits.of(maps)
    made = (
        Made(
            Subject(contrast.name, contrast.expression, contrast.weights, "prevalence"),
            {"prevalence": prevalence(bits.maps() for bits in own.values())},
            {"Participants": list(own), "LeftOut": [who for who in job.members if who not in own]},
        )
        for contrast in job.contrasts
        if (own := found[contrast.name])
    )
    return save_made(job.folder / f"hemi-{hemi}_prevalence.npz", hemi, made)


def _active_maps(job: GroupJob, name: str, hemi: str) -> Iterator[tuple[str, np.ndarray]]:
    """The participant's own maps where they answer the question, and else new ones."""
    visits = job.members[name]
    results = [read_result(visit.record) for visit in visits]
    lacking = []
    for contrast in job.contrasts:
        if all(contrast.weights.keys() <= set(result.record["Fields"]) for result in results):
            maps = None if len(visits) > 1 else _written(job, results[0], contrast, hemi)
            if maps is None:
                lacking.append(contrast)
            else:
                yield contrast.name, maps
    if lacking:
        geometry = read_geometry(visits[0].surfaces[hemi])
        for contrast_name, effect in _effects(job, name, hemi, lacking):
            active = effect.maps(job.request.activation)["active"]
            yield contrast_name, geometry.to_output(active, nearest=True)


def _written(job: GroupJob, result: Result, contrast: Contrast, hemi: str) -> np.ndarray | None:
    if result.activation == job.request.activation and not result.record["Common"]:
        for maps in result.maps:
            if (maps.method, maps.run, maps.weights) == ("bayesian", "", contrast.weights):
                with suppress(SurfbayesError, KeyError):
                    return result.read(maps, "active", hemi)
    return None


def _effects(
    job: GroupJob, name: str, hemi: str, contrasts: Sequence[Contrast]
) -> Iterator[tuple[str, Effect]]:
    first, *others = job.members[name]
    if others:  # the joint model of one participant gives the difference of the visits
        study = survey([member(job, name, hemi)])
        weights = {contrast.name: contrast.weights for contrast in contrasts}
        for result in fit_group_model(study, "joint", weights, None, None, job.request.model):
            yield result.contrast, result.effect
        return
    fit = load_fit(first.fits[hemi])
    posterior = draw_posterior(fit)
    for contrast in contrasts:
        if not (vector := contrast.matrix(fit.fields)[0])[~fit.present].any():
            yield contrast.name, posterior.combine(vector)
