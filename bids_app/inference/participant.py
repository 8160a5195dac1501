"""A participant's estimates, from a fit by either method."""

import logging
from collections.abc import Iterator, Sequence

from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import Contrast
from bids_app.inference.estimate import Estimate
from bids_app.inference.posterior import draw_posterior
from bids_app.inference.t_tests import t_test
from bids_app.spatial.model import SpatialFit

log = logging.getLogger(__name__)


def participant_estimates(
    fit: SpatialFit | ClassicalFit, contrasts: Sequence[Contrast]
) -> Iterator[Estimate]:
    """One estimate at a time, for each contrast whose conditions all occur in the fit."""
    present = {name for name, found in zip(fit.fields, fit.present, strict=True) if found}
    possible = []
    for contrast in contrasts:
        if present.issuperset(contrast.fields):
            possible.append(contrast)
        else:
            log.warning("%r has no maps, since a condition of it is absent.", contrast.name)
    if isinstance(fit, ClassicalFit):
        for contrast in possible:
            test = t_test(fit, contrast.matrix(fit.fields)[0])
            yield Estimate(contrast, "classical", test, fit.summary())
        return
    posterior = draw_posterior(fit)
    for contrast in possible:
        effect = posterior.combine(contrast.matrix(fit.fields)[0])
        yield Estimate(contrast, "bayesian", effect, fit.summary() | posterior.summary())
