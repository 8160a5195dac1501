"""A spatial GLM whose observations are participants."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.glm.residuals import unit_rows
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import draw, hyperparameter_values
from bids_app.spatial.effect import Effect
from bids_app.spatial.hyperparameters import find_mode
from bids_app.spatial.hyperprior import hyperprior
from bids_app.spatial.lanes import WIDTH
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.observations import Noise, Observation, generator, residual_noise, white_noise
from bids_app.spatial.prior import Domain


class Regression:
    """Least squares at each vertex, fed one participant's map at a time.

    It keeps at most ``most_maps`` residual maps, so its size does not grow with the group. Past
    that they are random combinations, which have the same spatial correlation.
    """

    def __init__(self, design: np.ndarray, size: int, most_maps: int) -> None:
        left, singular, _ = np.linalg.svd(design / np.maximum(abs(design).max(axis=0), 1e-300))
        rank = int(np.sum(singular > 1e-8 * singular[0]))
        self.dof, self.basis, free = len(design) - rank, left[:, :rank], left[:, rank:]
        if self.dof > most_maps:
            mixing = generator(0, "", "residual maps").standard_normal((self.dof, most_maps))
            free = free @ np.linalg.qr(mixing)[0]
        self._free = free.astype(np.float32)
        self.fitted, self._squares = np.zeros((rank, size)), np.zeros(size)
        self.residuals = np.zeros((free.shape[1], size), np.float32)

    def add(self, row: int, values: np.ndarray) -> None:
        self.fitted += np.outer(self.basis[row], values)
        self.residuals += np.outer(self._free[row], values.astype(np.float32))
        self._squares += np.square(values, dtype=np.float64)

    @property
    def variance(self) -> np.ndarray:
        """Between participants, at each vertex."""
        left = self._squares - np.sum(self.fitted**2, axis=0)
        if np.median(left / np.maximum(self._squares, 1e-300)) < 1e-10:
            raise DataError(
                "The participants' maps do not differ, so there is no variance between them. "
                "Check that the same data were not given twice."
            )
        return np.maximum(left, 1e-10 * np.median(left)) / self.dof

    def deviation(self, row: int, values: np.ndarray, variance: np.ndarray) -> float:
        """The root mean square of a participant's standardised residuals: about 1 if typical."""
        room = max(1 - np.sum(self.basis[row] ** 2), 1e-12)
        return float(
            np.sqrt(np.mean((values - self.basis[row] @ self.fitted) ** 2 / variance) / room)
        )


def student_noise(maps: np.ndarray | None, dof: int) -> Noise:
    """A field of t values, with the correlation of ``maps`` (V x J, unit rows) or with none.

    Each region's variance is estimated with its own error, and a set is wrong if any region is.
    So one random direction among the residuals plays the error, and all the others its estimated
    size, at each vertex separately.
    """

    def fill(random: np.random.Generator, out: np.ndarray) -> None:
        if maps is None:
            out[:] = random.standard_t(dof, out.shape)
            return
        direction = random.standard_normal((maps.shape[1], WIDTH), np.float32)
        whole = np.sum(direction**2, axis=0) + random.chisquare(dof + 1 - maps.shape[1], WIDTH)
        error = maps @ direction
        out[0] = error * np.sqrt(dof / np.maximum(whole.astype(np.float32) - error**2, 1e-6))

    return fill


@dataclass(frozen=True, eq=False)
class SecondLevel:
    """Fits one weighted sum of the participants as one field, with the rest of the design as
    nuisance. So the result does not depend on how the design is coded."""

    domain: Domain
    mask: np.ndarray
    unit: float
    settings: ModelSettings
    pooled: bool  # whether all vertices have one variance

    def fit(
        self, regression: Regression, weights: np.ndarray, name: str, stream: str
    ) -> tuple[Effect, dict[str, Any]]:
        data, settings = self._observation(regression, weights, stream), self.settings
        # The prior expects a slope or difference to be as large, beside its error, as a mean.
        unit = self.unit * np.sqrt(len(weights) * weights @ weights)
        prior = hyperprior(settings.hyperprior, 1, unit)
        theta, convergence = find_mode(self.domain, [data], prior, settings.seed)
        values = hyperparameter_values(theta, settings)
        draws = draw(self.domain, [data], theta.mean, values, settings)
        summary = {
            "Hyperparameters": hyperparameter_table(theta, [name]).to_dict("index"),
            "Convergence": convergence.summary(),
            "DegreesOfFreedom": int(regression.dof),
        }
        return Effect(*draws.combine(np.ones(1)), self.mask), summary | draws.summary()

    def _observation(self, regression: Regression, weights: np.ndarray, stream: str) -> Observation:
        variance = regression.variance * (weights @ weights)
        precision, score = np.zeros((2, len(self.mask), 1))
        precision[self.mask, 0] = 1 / (variance.mean() if self.pooled else variance)
        score[self.mask, 0] = weights @ regression.basis @ regression.fitted
        maps = None
        if self.settings.uncertainty == "robust":
            maps = np.zeros((len(self.mask), len(regression.residuals)), np.float32)
            maps[self.mask] = unit_rows(regression.residuals.T)
        noise = student_noise(maps, regression.dof)
        if self.pooled:
            dof = regression.dof * len(variance)
            noise = white_noise if maps is None else residual_noise(maps, dof)
        return Observation(
            precision[..., None].astype(np.float32), precision * score, stream, noise
        )
