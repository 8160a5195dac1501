"""The fields' joint posterior, which answers any contrast."""

from dataclasses import dataclass

import numpy as np

from bids_app.glm.contrasts import check_present, parse_contrast
from bids_app.inference.excursions import ContrastPosterior
from bids_app.spatial.draws import Draws, draw, hyperparameter_values
from bids_app.spatial.model import SpatialFit
from bids_app.spatial.prior import Domain


@dataclass(frozen=True, eq=False)
class Posterior:
    fields: tuple[str, ...]
    present: np.ndarray  # for each field, whether it has data; only those are drawn
    mask: np.ndarray
    draws: Draws

    def contrast(self, expression: str) -> ContrastPosterior:
        return self.combine(parse_contrast(expression, self.fields))

    def combine(self, weights: np.ndarray) -> ContrastPosterior:
        weights = np.asarray(weights, float)
        check_present(weights, self.fields, self.present)
        return ContrastPosterior(*self.draws.combine(weights[self.present]), self.mask)

    def summary(self) -> dict[str, float]:
        return self.draws.summary()


def draw_posterior(fit: SpatialFit) -> Posterior:
    """The same fit always gives the same draws."""
    fields, settings = np.flatnonzero(fit.present), fit.settings
    runs = fit.observations(fields, robust=settings.uncertainty == "robust")
    theta = fit.theta.marginal(fields)
    values, scales = hyperparameter_values(theta, settings), fit.scales and fit.scales.take(fields)
    draws = draw(Domain(fit.structure), runs, theta.mean, values, settings, scales)
    return Posterior(fit.fields, fit.present, fit.mask, draws)
