"""The paper's two-level models: a second spatial GLM, of the participants' posteriors."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_app.glm.evidence import spread
from bids_app.glm.residuals import unit_rows
from bids_app.group.contrasts import GroupContrast, fewest_dof
from bids_app.group.first_level import first_level_maps
from bids_app.group.mixed_effects import check_differences
from bids_app.group.rotations import RegionTests
from bids_app.group.second_level import SecondLevel, at_most, observation
from bids_app.group.study import Study
from bids_app.inference.estimate import Estimate
from bids_app.inference.excursions import ContrastPosterior, Mixture
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import draw, hyperparameter_values
from bids_app.spatial.observations import generator, residual_noise, white_noise

log = logging.getLogger(__name__)

SAMPLES = 20
_MOST_MAPS, _MOST_SAMPLED_MAPS, _FEWEST_SAMPLED_DRAWS = 64, 16, 128


class LeastSquares:
    """Least squares at each vertex, fed one participant's map at a time.

    It keeps at most ``most_maps`` residual maps, so its size does not grow with the group.
    """

    def __init__(self, design: np.ndarray, size: int, most_maps: int) -> None:
        left, singular, _ = np.linalg.svd(design / np.maximum(abs(design).max(axis=0), 1e-300))
        rank = int(np.sum(singular > 1e-8 * singular[0]))
        self.dof, self.basis = len(design) - rank, left[:, :rank]
        self._free = at_most(left[:, rank:], most_maps).astype(np.float32)
        self.fitted, self._squares = np.zeros((rank, size)), np.zeros(size)
        self.residuals = np.zeros((self._free.shape[1], size), np.float32)

    def add(self, row: int, values: np.ndarray) -> None:
        self.fitted += np.outer(self.basis[row], values)
        self.residuals += np.outer(self._free[row], values.astype(np.float32))
        self._squares += np.square(values, dtype=np.float64)

    @property
    def variance(self) -> np.ndarray:
        """Between participants, at each vertex."""
        left = self._squares - np.sum(self.fitted**2, axis=0)
        check_differences(left, self._squares)
        return np.maximum(left, 1e-10 * np.median(left)) / self.dof


def two_level_estimates(
    study: Study, model: str, contrasts: Sequence[GroupContrast], settings: ModelSettings
) -> Iterator[Estimate]:
    """Both levels have the paper's prior, and there are no F tests.

    The regions are tested as the population model's are. That test asks whether the population has
    any effect, and does not depend on the model that drew the sets.
    """
    contrasts = [group for group in contrasts if group.t_terms]
    settings, is_sampled = replace(settings, prior="stationary"), model == "two-level-sampled"
    regressions = _regressions(study, contrasts, settings, is_sampled)
    if is_sampled:
        settings = replace(settings, draws=max(_FEWEST_SAMPLED_DRAWS, settings.draws // SAMPLES))
    level = SecondLevel(study.structure, study.unit, settings)
    for group, _, smoothed in first_level_maps(study, contrasts):
        name, dof = group.contrast.name, regressions[group][0].dof
        random = generator(settings.seed, "group", "regions")
        tests = RegionTests(
            smoothed, group.design, study.structure, study.mask, random, group.dependence
        )
        if not (is_tested := dof >= fewest_dof(1, 1)):
            log.warning(
                "The %s model's regions of %r are not tested, which takes one more participant. "
                "So its active maps may hold regions of noise.",
                model,
                name,
            )
        for term, weights in group.t_terms.items():
            effects, summaries = zip(
                *(
                    _fit(level, study.mask, regression, weights, name, f"group {sample}")
                    for sample, regression in enumerate(regressions[group])
                ),
                strict=True,
            )
            effect = Mixture(effects) if is_sampled else effects[0]
            # The least converged fit speaks for all the samples.
            summary = min(summaries, key=lambda one: one["Convergence"]["Converged"])
            summary |= {"Draws": effect.draws, "DegreesOfFreedom": dof, "Prior": "stationary"}
            test = partial(tests.t_test, weights) if is_tested else None
            yield Estimate(group.contrast, model, effect, summary | group.summary(), term, test)


def _regressions(
    study: Study, contrasts: Sequence[GroupContrast], settings: ModelSettings, is_sampled: bool
) -> dict[GroupContrast, list[LeastSquares]]:
    """For each contrast, that of the posterior means, or one for each sample."""
    count, most = (SAMPLES, _MOST_SAMPLED_MAPS) if is_sampled else (1, _MOST_MAPS)
    size = int(study.mask.sum())
    found = {c: [LeastSquares(c.design, size, most) for _ in range(count)] for c in contrasts}
    few_draws = replace(settings, draws=2 * SAMPLES)  # one of each antithetic pair is used
    for number in range(len(study.participants)):
        sums: dict[GroupContrast, Any] = {c: 0.0 for c in contrasts if number in c.participants}
        for session, fit in study.fits(number) if sums else ():
            posterior = draw_posterior(fit.under(few_draws))
            scale = study.session_scale(session, fit.fields)
            for group in sums:
                effect = posterior.combine(
                    scale * session.own(group.contrast).matrix(fit.fields)[0]
                )
                deviations = effect.deviations[:, :SAMPLES].T if is_sampled else 0
                sums[group] += (effect.mean[None] + deviations)[:, study.mask]
        for group, maps in sums.items():
            for regression, values in zip(found[group], maps, strict=True):
                regression.add(group.participants.index(number), values)
    return found


def _fit(
    level: SecondLevel,
    mask: np.ndarray,
    regression: LeastSquares,
    weights: np.ndarray,
    name: str,
    stream: str,
) -> tuple[ContrastPosterior, dict[str, Any]]:
    """All locations have one variance."""
    settings, size = level.settings, int(mask.sum())
    variance = np.full(size, regression.variance.mean() * (weights @ weights))
    maps = spread(unit_rows(regression.residuals.T), mask)
    is_robust = settings.uncertainty == "robust"
    noise = residual_noise(maps, regression.dof * size) if is_robust else white_noise
    estimate = weights @ regression.basis @ regression.fitted
    data = observation(mask, estimate, variance, stream, noise)
    theta, summary = level.hyperparameters(data, weights, name)
    draws = draw(level.domain, [data], theta.mean, hyperparameter_values(theta, settings), settings)
    return ContrastPosterior(*draws.combine(np.ones(1)), mask), summary | draws.summary()
