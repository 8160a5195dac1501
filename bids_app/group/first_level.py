"""The participants' estimates of a contrast before any prior, read one fit at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.group.contrasts import GroupContrast, in_batches
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.study import Study
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.spatial.model import SpatialFit

SMOOTHING_MM = 6.0  # for the test of regions, which people have in slightly different places
_NOISE_MAPS = 8  # enough for one mean over a structure


def first_level_maps(
    study: Study, contrasts: Sequence[GroupContrast]
) -> Iterator[tuple[GroupContrast, FirstLevel, FirstLevel]]:
    """Each contrast with its unsmoothed maps, and the same smoothed for the test of regions."""
    for batch in in_batches(contrasts):
        maps = {one: (_zeros(study, one), _zeros(study, one)) for one in batch}
        for number in sorted({number for one in batch for number in one.participants}):
            own = [one for one in batch if number in one.participants]
            for session, fit in study.fits(number):
                unsmoothed, scale = Unsmoothed.of(fit), study.session_scale(session, fit.fields)
                matrices = (one.matrix(session.own(one.contrast), fit.fields) for one in own)
                found = [_estimates(unsmoothed, scale * matrix) for matrix in matrices]
                smoothed = _smoothed(found, fit, study.structure)
                for one, *both in zip(own, found, smoothed, strict=True):
                    for target, rows in zip(maps[one], both, strict=True):
                        target.add(one.participants.index(number), fit.mask, rows[:-1], rows[-1])
        for one in batch:
            yield one, *maps.pop(one)


def _zeros(study: Study, contrast: GroupContrast) -> FirstLevel:
    shape = len(contrast.participants), len(contrast.tested.rows), study.structure.size
    return FirstLevel.zeros(*shape)


def _estimates(unsmoothed: Unsmoothed, matrix: np.ndarray) -> np.ndarray:
    """The estimate of each row, and last their mean variance."""
    estimates, variances = zip(*map(unsmoothed.estimate, matrix), strict=True)
    return np.array([*estimates, np.mean(variances, axis=0)], np.float32)


def _smoothed(found: list[np.ndarray], fit: SpatialFit, structure: Structure) -> list[np.ndarray]:
    """The residual maps show what share of the noise's variance the smoothing leaves."""
    noise = fit.runs[0].noise_maps
    noise = noise[fit.mask, :: max(1, noise.shape[1] // _NOISE_MAPS)].T
    rows = diffuse(np.vstack([*found, noise]).T, structure, fit.mask, SMOOTHING_MM).T
    *smoothed, left = np.split(rows, np.cumsum([len(own) for own in found]))
    for own in smoothed:
        own[-1] *= np.sum(left**2) / np.sum(noise**2)
    return smoothed
