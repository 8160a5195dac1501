"""The classical group model: a mixed-effects t test of the participants' classical estimates."""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import FEWEST_DOF, GroupContrast, Terms, group_contrast
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.group.population import warn_uncovered
from bids_app.group.rotations import in_mask, least_p_values
from bids_app.group.study import Participant
from bids_app.inference.estimate import Estimate
from bids_app.inference.t_tests import TTest, t_test

log = logging.getLogger(__name__)

_ROTATIONS = 500  # each serves in both directions


def fit_classical_group(
    participants: Sequence[Participant[ClassicalFit]],
    structure: Structure,
    contrasts: Sequence[Contrast],
    design: pd.DataFrame | None,
    terms: Terms | None,
    *,
    peaks: Mapping[str, float],
    seed: int,
    dependence: Dependence = INDEPENDENT,
) -> Iterator[Estimate]:
    """Test each term of ``design`` (a row a participant; None is the mean) for each contrast.

    Effects are for regressors divided by ``peaks``. There are no F tests.
    """
    names = [participant.name for participant in participants]
    for contrast in (contrast for contrast in contrasts if contrast.test == "t"):
        data, having, fwhm = _first_level(participants, structure, contrast, peaks)
        try:
            group = group_contrast("classical", contrast, names, having, design, terms, dependence)
        except DataError as error:
            log.warning("%s %r gets no classical maps.", error, contrast.name)
            continue
        for term, effect in classical_tests(group, data, structure, seed):
            summary = group.summary() | {
                "SmoothingFWHM": fwhm,
                "Permutations": _ROTATIONS,
                "Vertices": int(np.isfinite(effect.mean).sum()),
            }
            yield Estimate(contrast, "classical", effect, summary, term, counts=data.counts)


def classical_tests(
    group: GroupContrast, data: FirstLevel, structure: Structure, seed: int
) -> Iterator[tuple[str | None, TTest]]:
    """Each term's test, from the participants' smoothed estimates of one contrast."""
    mask = data.covered(group.design, FEWEST_DOF["classical"])
    if not mask.any():
        warn_uncovered(group.contrast.name, "classical")
        return
    regression = MixedRegression(data, group.design, structure, mask)
    least_p = least_p_values(regression, _ROTATIONS, seed)
    dof, local_dof = float(regression.full_dof), in_mask(regression.dof, mask)
    for term, weights in group.t_terms.items():
        mean, variance = (in_mask(values, mask) for values in regression.estimate(weights))
        yield term, TTest(mean, np.sqrt(variance), dof, least_p, local_dof)


def _first_level(
    participants: Sequence[Participant[ClassicalFit]],
    structure: Structure,
    contrast: Contrast,
    peaks: Mapping[str, float],
) -> tuple[FirstLevel, list[int], float]:
    """The maps of those who have the contrast, their numbers, and the smoothing of all."""
    data, first = FirstLevel.zeros(len(participants), 1, structure.size), None
    having: list[int] = []
    for number, participant in enumerate(participants):
        fits = [participant.load(session) for session in participant.sessions]
        first = first or fits[0]
        for fit in fits:
            _check(participant.name, fit, first, structure)
        if not all(_has(fit, contrast) for fit in fits):
            continue
        for session, fit in zip(participant.sessions, fits, strict=True):
            scale = session.weight * session.rescaling(peaks, fit.fields)
            effect = t_test(fit, scale * contrast.matrix(fit.fields)[0])
            data.add(len(having), fit.mask, effect.mean[fit.mask], effect.sd[fit.mask] ** 2)
        having.append(number)
    assert first is not None
    count = len(having)
    return FirstLevel(data.estimates[:count], data.variances[:count]), having, first.fwhm


def _check(name: str, fit: ClassicalFit, first: ClassicalFit, structure: Structure) -> None:
    for what, own, others in (
        ("number of vertices", len(fit.mask), structure.size),
        ("smoothing (--classical-fwhm)", fit.fwhm, first.fwhm),
        ("scaling to percent change", fit.scaled, first.scaled),
    ):
        if own != others:
            raise DataError(
                f"{name}: The classical fit's {what} is {own}, but the first participant's is "
                f"{others}. Run the participant level with the same options for all."
            )


def _has(fit: ClassicalFit, contrast: Contrast) -> bool:
    present = dict(zip(fit.fields, fit.present, strict=True))
    return all(present.get(name, False) for name in contrast.fields)
