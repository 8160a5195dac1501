"""The population model: a spatial prior on a mixed-effects regression of unsmoothed estimates."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bids_app.glm.evidence import spread
from bids_app.glm.residuals import unit_rows
from bids_app.group.contrasts import FEWEST_DOF, GroupContrast
from bids_app.group.first_level import first_level_maps
from bids_app.group.mixed_effects import (
    LEAST_COVERAGE,
    FirstLevel,
    MixedRegression,
    residual_basis,
    with_surroundings,
)
from bids_app.group.rotations import RegionTests, fewest_dof
from bids_app.group.second_level import SecondLevel, at_most, observation
from bids_app.group.study import Study
from bids_app.inference.estimate import Estimate
from bids_app.inference.excursions import Effect
from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales, local_scales
from bids_app.spatial.draws import TOLERANCE, draw, hyperparameter_values
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.observations import Observation, generator, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
from bids_app.spatial.solver import Solver, posterior_precision

log = logging.getLogger(__name__)

_MOST_MAPS = 64
# With four or five participants, a draw whose estimated variance is below this share of the true
# one is rare, but would alone decide a vertex's posterior variance.
_LEAST_VARIANCE = 0.005


def population_estimates(
    study: Study, contrasts: Sequence[GroupContrast], settings: ModelSettings
) -> Iterator[Estimate]:
    level = SecondLevel(study.structure, study.unit, settings)
    for contrast, unsmoothed, smoothed in first_level_maps(study, contrasts):
        yield from contrast_estimates(level, contrast, unsmoothed, smoothed)


def contrast_estimates(
    level: SecondLevel, group: GroupContrast, unsmoothed: FirstLevel, smoothed: FirstLevel
) -> Iterator[Estimate]:
    """Each term of one contrast, from the participants' maps of it."""
    name, rows, counts = group.contrast.name, len(group.tested.rows), unsmoothed.counts
    mask = unsmoothed.covered(group.design, max(FEWEST_DOF["population"], rows))
    dof = len(group.design) - np.linalg.matrix_rank(group.design)
    if dof >= rows and not mask.any():
        warn_uncovered(name, "population")
        return
    random = generator(level.settings.seed, "group", "regions")
    tests = RegionTests(smoothed, group.design, level.structure, mask, random)
    summary = group.summary() | {"DegreesOfFreedom": int(dof), "Vertices": int(mask.sum())}
    if group.t_terms:
        regression = MixedRegression(unsmoothed, group.design, level.structure, mask)
        scores = zip(group.summary()["Participants"], regression.outlier_scores(), strict=True)
        outliers = {"Outliers": {participant: float(score) for participant, score in scores}}
    for term, weights in group.terms.items():
        estimate = partial(Estimate, group.contrast, "population", term=term, counts=counts)
        if not group.is_f_test(term):
            effect, about = fit_term(level, regression, weights, name)
            test = partial(tests.t_test, weights)
            yield estimate(effect, summary | outliers | about, make_test=test)
        elif (short := fewest_dof(rows, len(np.atleast_2d(weights))) - dof) <= 0:
            yield estimate(None, summary, make_test=partial(tests.f_test, np.atleast_2d(weights)))
        else:
            log.warning(
                "The population model's F test of %r needs %d participants, and has %d. It gets "
                "no maps.",
                ", ".join(filter(None, (name, term))),
                len(group.design) + short,
                len(group.design),
            )


def warn_uncovered(contrast: str, model: str) -> None:
    log.warning(
        "No location has data in %d%% of the participants who have the contrast %r, and in enough "
        "for the design. It gets no %s maps.",
        100 * LEAST_COVERAGE,
        contrast,
        model,
    )


def fit_term(
    level: SecondLevel, regression: MixedRegression, weights: np.ndarray, name: str
) -> tuple[Effect, dict[str, Any]]:
    """The posterior of the term with these least-squares weights, and its summary."""
    settings, domain, dof = level.settings, level.domain, regression.full_dof
    data, sizes = _observation(regression, weights)
    theta, summary = level.hyperparameters(data, weights, name)
    is_robust = settings.uncertainty == "robust"
    maps = sizes * _noise_maps(regression)
    scales = None
    if settings.prior == "adaptive":
        pilot = [replace(data, maps=maps if is_robust else None)]
        scales = local_scales(domain, regression.mask, pilot, theta.mean, settings.seed)

    def noise(random: np.random.Generator, out: np.ndarray, /) -> None:
        out[:] = 0 if is_robust else sizes * random.standard_t(dof, out.shape)

    values = hyperparameter_values(theta, settings)
    draws = draw(domain, [replace(data, noise=noise)], theta.mean, values, settings, scales)
    if is_robust:
        # Smoothing comes first, since it would average the t values' long tails away.
        smoothed = _smoothed(domain, data, theta.mean, scales, maps)
        random = generator(settings.seed, data.stream, "noise")
        draws.spreads[0] += student_fields(smoothed, dof, random, draws.spreads.shape[2])
    summary |= draws.summary() | {"Prior": settings.prior}
    return Effect(*draws.combine(np.ones(1)), regression.mask), summary


def _observation(
    regression: MixedRegression, weights: np.ndarray
) -> tuple[Observation, np.ndarray]:
    """The data, and (V x 1) each location's own standard error over the one that weighs it."""
    mask, dof = regression.mask, regression.dof
    estimate, own = regression.estimate(weights)
    counts = dof + regression.basis.shape[1]
    variance = with_surroundings(own * counts, dof, regression.structure, mask) / counts
    # The draws have one number of degrees of freedom, so they are widened where there are fewer.
    quantiles = stdtrit(np.arange(1, regression.full_dof + 1), 0.975)
    sizes = np.sqrt(own / variance) * quantiles[dof - 1] / quantiles[-1]
    data = observation(mask, estimate, variance, "group 0", white_noise)
    return data, spread(sizes.astype(np.float32), mask)[:, None]


def _noise_maps(regression: MixedRegression) -> np.ndarray:
    """V x J residual maps with rows of length 1. Participants count as they do in the estimate."""
    basis = at_most(residual_basis(regression.basis), _MOST_MAPS)
    maps = unit_rows((regression.weights * regression.residuals[:, 0]).T @ basis)
    return spread(maps.astype(np.float32), regression.mask)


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


def _smoothed(
    domain: Domain,
    data: Observation,
    theta: np.ndarray,
    scales: LocalScales | None,
    maps: np.ndarray,
) -> np.ndarray:
    """What the model makes of each column of ``maps`` (V x J) as noise: A⁻¹ H^(1/2) maps."""
    if scales:
        data, theta = scales.applied(data), theta + scales.theta_change
    precision = data.precision
    operator = posterior_precision(Prior(domain, theta), precision)
    precondition = Preconditioner(domain, precision, theta, quick=True, scaled=bool(scales))
    solver, x, smoothed = Solver(1, domain.size), new_block(1, domain.size), np.empty_like(maps)
    for start in range(0, maps.shape[1], WIDTH):
        part, rest = maps[:, start : start + WIDTH], new_block(1, domain.size)
        rest[0, :, : part.shape[1]] = np.sqrt(precision[:, 0]) * part
        solver.solve(operator, precondition, rest, x, relative=TOLERANCE / 10)
        smoothed[:, start : start + WIDTH] = x[0, :, : part.shape[1]]
    return smoothed * scales.scale.T if scales else smoothed
