"""A term of the group's design, from the participants' means in regions."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import GroupContrast
from bids_app.group.region_means import regress_means
from bids_app.group.study import Session, Study
from bids_app.inference.intervals import Means
from bids_app.inference.roi_means import fit_mean


def term_means(
    rows: Sequence[Means], group: GroupContrast, term: str | None, model: str = "population"
) -> Means:
    """The term in R regions. ``rows`` has those of each of ``group.participants``.

    The joint model speaks of these participants only, so its error is their measurements' alone.
    Every other model's includes the spread between people.
    """
    weights = group.terms[term]
    if model == "joint":
        return Means.weighted_sum(rows, weights.tolist())
    means, variances = np.array([row.effect for row in rows]), np.array([r.variance for r in rows])
    effect, error, dof = regress_means(means, variances, group.design, weights, group.dependence)
    return Means(effect, error**2, dof)


def session_weights(
    contrast: Contrast, own_peaks: Mapping[str, float], peaks: Mapping[str, float]
) -> dict[str, float]:
    """The weights that give a fit's t contrast on the group's scale of the regressors."""
    both = peaks.keys() & own_peaks.keys()
    return {
        name: weight * peaks[name] / own_peaks[name] if name in both else weight
        for name, weight in contrast.weights.items()
    }


def study_mean(
    study: Study, group: GroupContrast, term: str | None, model: str, mask: np.ndarray
) -> Means:
    """The term's effect in one region, which is true at V locations of the study's structure."""

    def weights(session: Session) -> dict[str, float]:
        return session_weights(session.own(group.contrast), session.peaks, study.peaks)

    rows = []
    for number in group.participants:
        means = [fit_mean(fit, weights(session), mask) for session, fit in study.fits(number)]
        sessions = study.participants[number].sessions
        rows.append(Means.weighted_sum(means, [session.weight for session in sessions]))
    return term_means(rows, group, term, model)
