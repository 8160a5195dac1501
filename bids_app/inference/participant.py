"""A participant's estimates, from a fit by either method."""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from bids_app.glm.classical import ClassicalFit
from bids_app.glm.contrasts import Contrast
from bids_app.inference.conjunctions import parts_of
from bids_app.inference.estimate import Estimate, conjoin
from bids_app.inference.posterior import Posterior, draw_posterior
from bids_app.inference.t_tests import t_test
from bids_app.inference.unsmoothed import Unsmoothed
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
    if isinstance(fit, SpatialFit):
        yield from map(Estimator(fit).estimate, possible)
        return
    for contrast in possible:
        if contrast.test == "t":
            test = t_test(fit, contrast.matrix(fit.fields)[0])
            yield Estimate(contrast, "classical", test, fit.summary())


class Estimator:
    """Estimates any contrast of a spatial fit. The draws and the null fields are made once."""

    def __init__(self, fit: SpatialFit) -> None:
        self._fit, self._unsmoothed = fit, Unsmoothed.of(fit)

    @cached_property
    def _posterior(self) -> Posterior:
        return draw_posterior(self._fit)

    @cached_property
    def _summary(self) -> dict[str, Any]:
        return self._fit.summary()

    def estimate(self, contrast: Contrast) -> Estimate:
        if contrast.test == "conjunction":
            return conjoin(contrast, [self.estimate(part) for part in parts_of(contrast)])
        matrix = contrast.matrix(self._fit.fields)
        if contrast.test == "F":
            test = partial(self._unsmoothed.f_test, matrix)
            summary = {"Vertices": self._summary["Vertices"]}
            return Estimate(contrast, "bayesian", None, summary, make_test=test)
        test = partial(self._unsmoothed.t_test, matrix[0])
        effect, summary = self._posterior.combine(matrix[0]), self._posterior.summary()
        return Estimate(contrast, "bayesian", effect, self._summary | summary, make_test=test)
