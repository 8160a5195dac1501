"""A spatial GLM of one field, whose observations are participants."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import spread
from bids_app.settings import ModelSettings
from bids_app.spatial.hyperparameters import find_mode
from bids_app.spatial.hyperprior import Gaussian, hyperprior
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.observations import Noise, Observation, generator
from bids_app.spatial.prior import Domain


@dataclass(frozen=True, eq=False)
class SecondLevel:
    """Fits one term of the design as one field, with the rest of the design as nuisance. So the
    result does not depend on how the design is coded."""

    structure: Structure
    unit: float
    settings: ModelSettings

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.structure)

    def hyperparameters(
        self, data: Observation, weights: np.ndarray, name: str
    ) -> tuple[Gaussian, dict[str, Any]]:
        """Their posterior and its summary, for a term with these weights on the participants."""
        # The prior expects a slope or difference to be as large, beside its error, as a mean.
        unit, dimension = (
            self.unit * np.sqrt(len(weights) * weights @ weights),
            self.structure.dimension,
        )
        prior = hyperprior(self.settings.hyperprior, 1, unit, dimension)
        theta, convergence = find_mode(self.domain, [data], prior, self.settings.seed)
        return theta, {
            "Hyperparameters": hyperparameter_table(theta, [name], dimension).to_dict("index"),
            "Convergence": convergence.summary(),
        }


def observation(
    mask: np.ndarray, estimate: np.ndarray, variance: np.ndarray, stream: str, noise: Noise
) -> Observation:
    """An estimate and its variance, given within the mask, as the spatial model takes them."""
    precision = spread(1 / variance, mask).astype(np.float32)
    score = precision * spread(estimate, mask)
    return Observation(precision[:, None, None], score[:, None], stream, noise)


def at_most(basis: np.ndarray, columns: int) -> np.ndarray:
    """Random combinations of the residuals' basis, which keep their spatial correlation."""
    if basis.shape[1] <= columns:
        return basis
    mixing = generator(0, "", "residual maps").standard_normal((basis.shape[1], columns))
    return basis @ np.linalg.qr(mixing)[0]
