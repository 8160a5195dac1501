"""A spatial GLM whose observations are participants."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.glm.evidence import spread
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
from bids_app.surface.diffusion import diffuse
from bids_app.surface.mesh import Mesh

# A vertex's weight rests on its own variance, and on that of its surroundings as if from this many
# more participants. Otherwise vertices whose few participants agree by chance outweigh the rest.
_SURROUNDINGS_MM, _SURROUNDINGS_DOF = 15.0, 20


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


def student_noise(maps: np.ndarray | None, dof: int, sizes: np.ndarray) -> Noise:
    """``sizes`` (V x 1) times t values, correlated as ``maps`` (V x J, unit rows) or not at all.

    Each region's variance is estimated with its own error, and a set is wrong if any region is.
    So one random direction among the residuals plays the error, and all the others its estimated
    size, at each vertex separately.
    """

    def fill(random: np.random.Generator, out: np.ndarray) -> None:
        if maps is None:
            out[:] = sizes * random.standard_t(dof, out.shape)
            return
        direction = random.standard_normal((maps.shape[1], WIDTH), np.float32)
        whole = np.sum(direction**2, axis=0) + random.chisquare(dof + 1 - maps.shape[1], WIDTH)
        error = maps @ direction
        out[0] = (
            sizes * error * np.sqrt(dof / np.maximum(whole.astype(np.float32) - error**2, 1e-6))
        )

    return fill


@dataclass(frozen=True, eq=False)
class SecondLevel:
    """Fits one weighted sum of the participants as one field, with the rest of the design as
    nuisance. So the result does not depend on how the design is coded."""

    mesh: Mesh
    mask: np.ndarray
    unit: float
    settings: ModelSettings
    pooled: bool  # whether all vertices have one variance

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.mesh)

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
        own, dof = regression.variance * (weights @ weights), regression.dof
        maps = None
        if self.settings.uncertainty == "robust":
            maps = spread(unit_rows(regression.residuals.T), self.mask)
        if self.pooled:
            variance = np.full_like(own, own.mean())
            noise = white_noise if maps is None else residual_noise(maps, dof * len(own))
        else:
            around = diffuse(own, self.mesh, self.mask, _SURROUNDINGS_MM)
            variance = np.average([own, around], axis=0, weights=[dof, _SURROUNDINGS_DOF])
            sizes = spread(np.sqrt(own / variance, dtype=np.float32), self.mask)
            noise = student_noise(maps, dof, sizes[:, None])
        precision = spread(1 / variance, self.mask).astype(np.float32)
        score = precision * spread(weights @ regression.basis @ regression.fitted, self.mask)
        return Observation(precision[:, None, None], score[:, None], stream, noise)
