"""A spatial GLM whose observations are participants."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_app.errors import DataError
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import spread
from bids_app.glm.residuals import unit_rows
from bids_app.inference.excursions import Effect
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import TOLERANCE, draw, hyperparameter_values
from bids_app.spatial.hyperparameters import find_mode
from bids_app.spatial.hyperprior import hyperprior
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.observations import Observation, generator, residual_noise, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
from bids_app.spatial.solver import Solver, posterior_precision

# A vertex's weight rests on its own variance, and on that of its surroundings as if from this many
# more participants. Otherwise vertices whose few participants agree by chance outweigh the rest.
_SURROUNDINGS_MM, _SURROUNDINGS_DOF = 15.0, 20
# With four or five participants, a draw whose estimated variance is below this share of the true
# one is rare, but would alone decide a vertex's posterior variance.
_LEAST_VARIANCE = 0.005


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


def student_fields(
    maps: np.ndarray, dof: int, random: np.random.Generator, count: int
) -> np.ndarray:
    """V x count errors: t values times the lengths of the rows of ``maps``, and as correlated.

    Each region's variance is estimated with its own error, and a set is wrong if any region is.
    So one random direction among the residuals plays the error, and all the others its estimated
    size, at each vertex separately.
    """
    direction = random.standard_normal((maps.shape[1], count), np.float32)
    whole = np.sum(direction**2, axis=0) + random.chisquare(dof + 1 - maps.shape[1], count)
    others = whole.astype(np.float32) - (unit_rows(maps) @ direction) ** 2
    return maps @ direction * np.sqrt(dof / np.maximum(others, _LEAST_VARIANCE * dof))


def _smoothed(domain: Domain, data: Observation, theta: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """What the model makes of each column of ``maps`` (V x J) as noise: A⁻¹ H^(1/2) maps."""
    operator = posterior_precision(Prior(domain, theta), data.precision)
    precondition = Preconditioner(domain, data.precision, theta, quick=True)
    solver, x, smoothed = Solver(1, domain.size), new_block(1, domain.size), np.empty_like(maps)
    for start in range(0, maps.shape[1], WIDTH):
        part, rest = maps[:, start : start + WIDTH], new_block(1, domain.size)
        rest[0, :, : part.shape[1]] = np.sqrt(data.precision[:, 0]) * part
        solver.solve(operator, precondition, rest, x, relative=TOLERANCE / 10)
        smoothed[:, start : start + WIDTH] = x[0, :, : part.shape[1]]
    return smoothed


@dataclass(frozen=True, eq=False)
class SecondLevel:
    """Fits one weighted sum of the participants as one field, with the rest of the design as
    nuisance. So the result does not depend on how the design is coded."""

    structure: Structure
    mask: np.ndarray
    unit: float
    settings: ModelSettings
    pooled: bool  # whether all vertices have one variance

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.structure)

    def fit(
        self, regression: Regression, weights: np.ndarray, name: str, stream: str
    ) -> tuple[Effect, dict[str, Any]]:
        (data, maps), settings = self._observation(regression, weights, stream), self.settings
        # The prior expects a slope or difference to be as large, beside its error, as a mean.
        unit = self.unit * np.sqrt(len(weights) * weights @ weights)
        prior = hyperprior(settings.hyperprior, 1, unit, self.structure.dimension)
        theta, convergence = find_mode(self.domain, [data], prior, settings.seed)
        values = hyperparameter_values(theta, settings)
        draws = draw(self.domain, [data], theta.mean, values, settings)
        if maps is not None:
            # Smoothing comes first, since it would average the t values' long tails away.
            smoothed = _smoothed(self.domain, data, theta.mean, maps)
            random, count = generator(settings.seed, stream, "noise"), draws.spreads.shape[2]
            draws.spreads[0] += student_fields(smoothed, regression.dof, random, count)
        summary = {
            "Hyperparameters": hyperparameter_table(
                theta, [name], self.structure.dimension
            ).to_dict("index"),
            "Convergence": convergence.summary(),
            "DegreesOfFreedom": int(regression.dof),
        }
        return Effect(*draws.combine(np.ones(1)), self.mask), summary | draws.summary()

    def _observation(
        self, regression: Regression, weights: np.ndarray, stream: str
    ) -> tuple[Observation, np.ndarray | None]:
        """The data, and the residual maps if their noise is still to be added to the draws."""
        own, dof = regression.variance * (weights @ weights), regression.dof
        robust = self.settings.uncertainty == "robust"
        maps, later = spread(unit_rows(regression.residuals.T), self.mask), None
        if self.pooled:
            variance = np.full_like(own, own.mean())
            noise = residual_noise(maps, dof * len(own)) if robust else white_noise
        else:
            around = diffuse(own, self.structure, self.mask, _SURROUNDINGS_MM)
            variance = np.average([own, around], axis=0, weights=[dof, _SURROUNDINGS_DOF])
            sizes = spread(np.sqrt(own / variance, dtype=np.float32), self.mask)[:, None]
            later = sizes * maps if robust else None

            def noise(random: np.random.Generator, out: np.ndarray, /) -> None:
                out[:] = 0 if robust else sizes * random.standard_t(dof, out.shape)

        precision = spread(1 / variance, self.mask).astype(np.float32)
        score = precision * spread(weights @ regression.basis @ regression.fitted, self.mask)
        return Observation(precision[:, None, None], score[:, None], stream, noise), later
