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
from bids_app.group.mixed_effects import LEAST_COVERAGE, FirstLevel, TermFit, with_surroundings
from bids_app.group.rotations import RegionTests
from bids_app.group.sandwich import design_dof
from bids_app.group.second_level import SecondLevel, observation
from bids_app.group.study import Study
from bids_app.group.unequal import Regression, lack_of_people, regress
from bids_app.inference.estimate import Estimate
from bids_app.inference.excursions import ContrastPosterior
from bids_app.settings import ModelSettings
from bids_app.spatial.adaptive import LocalScales, local_scales
from bids_app.spatial.draws import TOLERANCE, draw, hyperparameter_values
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.observations import Observation, generator, white_noise
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
from bids_app.spatial.solver import Solver, posterior_precision

log = logging.getLogger(__name__)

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
    if len(group.design) - np.linalg.matrix_rank(group.design) >= rows and not mask.any():
        warn_uncovered(name, "population")
        return
    random = generator(level.settings.seed, "group", "regions")
    tests = RegionTests(smoothed, group.design, level.structure, mask, random, group.dependence)
    summary, regression = group.summary() | {"Vertices": int(mask.sum())}, None
    for term, weights in group.terms.items():
        estimate = partial(Estimate, group.contrast, "population", term=term, counts=counts)
        if reason := lack_of_people(group, term, "population"):
            log.warning("%s It gets no maps.", reason)
        elif group.is_f_test(term):
            several = np.atleast_2d(weights)
            dof = {"DegreesOfFreedom": design_dof(group.design, several, group.dependence)}
            yield estimate(None, summary | dof, make_test=partial(tests.f_test, several))
        else:
            if regression is None:
                regression = regress(
                    unsmoothed, group.design, level.structure, mask, group.dependence
                )
                scores = regression.outlier_scores().tolist()
                outliers = dict(zip(group.summary()["Participants"], scores, strict=True))
                people = regression.summary() | {"Outliers": outliers}
            effect, about = fit_term(level, regression, weights, name)
            yield estimate(
                effect, summary | people | about, make_test=partial(tests.t_test, weights)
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
    level: SecondLevel, regression: Regression, weights: np.ndarray, name: str
) -> tuple[ContrastPosterior, dict[str, Any]]:
    """The posterior of the term with these least-squares weights, and its summary."""
    settings, domain, term = level.settings, level.domain, regression.term(weights)
    dof = max(round(term.full_dof), FEWEST_DOF["population"])
    data, sizes = _observation(regression, term, dof)
    theta, summary = level.hyperparameters(data, weights, name)
    is_robust = settings.uncertainty == "robust"
    maps = sizes * spread(term.noise_maps().astype(np.float32), regression.mask)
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
    summary |= draws.summary() | {"Prior": settings.prior, "DegreesOfFreedom": term.full_dof}
    return ContrastPosterior(*draws.combine(np.ones(1)), regression.mask), summary


def _observation(
    regression: Regression, term: TermFit, draws_dof: int
) -> tuple[Observation, np.ndarray]:
    """The data, and (V x 1) each location's own standard error over the one that weighs it."""
    mask, counts, dof = regression.mask, regression.counts, term.dof
    estimate, own = term.estimate()
    variance = with_surroundings(own * counts, dof, regression.structure, mask) / counts
    # The draws have one number of degrees of freedom, so they are widened where there are fewer.
    sizes = np.sqrt(own / variance) * stdtrit(dof, 0.975) / stdtrit(draws_dof, 0.975)
    data = observation(mask, estimate, variance, "group 0", white_noise)
    return data, spread(sizes.astype(np.float32), mask)[:, None]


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
