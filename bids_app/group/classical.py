"""The classical group model: a mixed-effects t test of the participants' classical estimates."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import FEWEST_DOF, GroupContrast, Terms, group_contrast
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel, TermFit
from bids_app.group.population import warn_uncovered
from bids_app.group.rotations import in_mask, least_p_values
from bids_app.group.study import Participant
from bids_app.group.unequal import lack_of_people, regress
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
        for term, effect, spread in classical_tests(group, data, structure, seed):
            summary = (
                group.summary()
                | spread
                | {
                    "SmoothingFWHM": fwhm,
                    "Permutations": _ROTATIONS,
                    "Vertices": int(np.isfinite(effect.mean).sum()),
                }
            )
            yield Estimate(contrast, "classical", effect, summary, term, counts=data.counts)


def classical_tests(
    group: GroupContrast, data: FirstLevel, structure: Structure, seed: int
) -> Iterator[tuple[str | None, TTest, dict[str, Any]]]:
    """Each term's test and the groups' spreads, from the smoothed estimates of one contrast."""
    mask = data.covered(group.design, FEWEST_DOF["classical"])
    if not mask.any():
        warn_uncovered(group.contrast.name, "classical")
        return
    regression = regress(data, group.design, structure, mask, group.dependence)
    for term, weights in group.t_terms.items():
        if reason := lack_of_people(group, term, "classical"):
            log.warning("%s It gets no maps.", reason)
        else:
            yield term, term_test(regression.term(weights), mask, seed), regression.summary()


def term_test(term: TermFit, mask: np.ndarray, seed: int) -> TTest:
    """The t test of one term at each location of the mask, with its null for the correction."""
    mean, variance = (in_mask(values, mask) for values in term.estimate())
    least_p = least_p_values(term, _ROTATIONS, seed)
    return TTest(mean, np.sqrt(variance), float(term.full_dof), least_p, in_mask(term.dof, mask))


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
        own = [session.own(contrast) for session in participant.sessions]
        if not all(map(_has, fits, own)):
            continue
        for session, fit, weights in zip(participant.sessions, fits, own, strict=True):
            scale = session.weight * session.rescaling(peaks, fit.fields)
            effect = t_test(fit, scale * weights.matrix(fit.fields)[0])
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
