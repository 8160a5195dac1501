from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks.studies import ball, contrasts_of
from bids_app import fit_group
from bids_app.api.fits import Fit
from bids_app.derivatives.record import FitRecord
from bids_app.group import joint as joint_model
from bids_app.group.joint import pooled_hyperparameters
from bids_app.group.models import fit_group_model
from bids_app.inference.posterior import draw_posterior
from bids_app.inference.unsmoothed import Unsmoothed
from tests.dense import Dense, log_hyperprior, mixture
from tests.small_fits import DESIGN, small_fit, study_of


def joint(study, weights, settings):
    return next(fit_group_model(study, "joint", contrasts_of({"c": weights}), None, None, settings))


def test_it_matches_the_papers_importance_sampling():
    mesh, random = ball(100), np.random.default_rng(0)
    fits = [small_fit(seed, mesh=mesh, draws=20_000) for seed in range(3)]
    precision = sum(fit.theta.precision for fit in fits)
    centre = np.linalg.solve(precision, sum(f.theta.precision @ f.theta.mean.ravel() for f in fits))
    samples = multivariate_normal(centre, np.linalg.inv(precision)).rvs(300, random)
    weights = np.exp([(1 - len(fits)) * log_hyperprior(theta) for theta in samples])
    models, contrast = [Dense(fit) for fit in fits], np.kron([1, -1], np.eye(100)) / len(fits)
    means, covariances, draws = [], [], []
    for theta in samples:
        mean, covariance = map(sum, zip(*(model.posterior(theta) for model in models), strict=True))
        means.append(contrast @ mean)
        covariances.append(contrast @ covariance @ contrast.T)
        draws.append(random.multivariate_normal(means[-1], covariances[-1], 60, method="cholesky"))
    mean, sd = mixture(weights, np.array(means), np.diagonal(covariances, axis1=1, axis2=2))
    order = np.argsort(-mean / sd)
    together = np.cumprod(np.array(draws)[..., order] > 0, axis=2).mean(axis=1)

    effect = joint(study_of(fits), {"a": 1, "b": -1}, fits[0].settings).effect
    assert np.abs((effect.mean - mean) / sd).max() < 0.05
    np.testing.assert_allclose(effect.sd, sd, rtol=0.03)
    expected = np.average(together, axis=0, weights=weights)
    np.testing.assert_allclose(np.sort(effect.excursion(0))[::-1], expected, atol=0.02)


@pytest.mark.parametrize("hyperprior", ["default", "paper", "flat"])
def test_one_participant_gets_its_own_result(hyperprior):
    fit = small_fit(uncertainty="robust", prior="stationary", hyperprior=hyperprior)
    ours = joint(study_of([fit]), {"a": 1, "b": -1}, fit.settings).effect
    theirs = draw_posterior(fit).contrast("a - b")
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-6)
    np.testing.assert_allclose(ours.deviations, theirs.deviations, atol=1e-5)


def test_the_hyperprior_counts_once_for_a_field_that_only_one_participant_has():
    whole, lacking = small_fit(0), small_fit(1, DESIGN.assign(b=0.0))
    apart = np.kron(np.eye(2), np.ones((2, 2))) * whole.theta.precision
    whole = replace(whole, theta=replace(whole.theta, precision=apart))
    pooled = pooled_hyperparameters(study_of([whole, lacking]))
    np.testing.assert_allclose(pooled.mean[1], whole.theta.mean[1])
    np.testing.assert_allclose(pooled.precision[2:, 2:], apart[2:, 2:])
    assert pooled.precision[1, 1] > apart[1, 1]


def test_participants_with_one_name_still_get_independent_draws():
    fit = small_fit(integration="mode", draws=4000)
    alone, four = (joint(study_of([fit] * n), {"a": 1}, fit.settings).effect.sd for n in (1, 4))
    assert np.median(four / alone) == pytest.approx(0.5, abs=0.04)


@pytest.fixture
def solved(monkeypatch):
    """The number of draws of each participant that has been solved for."""
    counts, draw = [], joint_model.draw

    def counting(*arguments, **options):
        counts.append(arguments[4].draws)
        return draw(*arguments, **options)

    monkeypatch.setattr(joint_model, "draw", counting)
    return counts


def test_few_draws_of_each_participant_give_the_monte_carlo_error_of_many(solved):
    fit = small_fit(integration="mode")
    exact = np.sqrt(np.diag(Dense(fit).posterior(fit.theta.mean.ravel())[1])[:200] / 24)
    # Under a flat hyperprior, copies of one participant have that participant's hyperparameters.
    study = replace(study_of([fit] * 24), hyperprior="flat")
    effect = joint(study, {"a": 1}, fit.settings).effect
    assert sum(solved) <= 2.5 * fit.settings.draws
    ratios = effect.sd / exact
    assert ratios.mean() == pytest.approx(1, abs=0.015)
    assert ratios.std() == pytest.approx(fit.settings.draws**-0.5, rel=0.2)
    assert np.mean((effect.deviations / effect.sd[:, None]) ** 4) == pytest.approx(3, abs=0.1)


def test_a_few_participants_carry_the_hyperparameters_uncertainty_for_a_large_group(monkeypatch):
    fits = [small_fit(seed, draws=2000) for seed in range(3)]
    study, settings = replace(study_of(fits * 6), hyperprior="flat"), fits[0].settings
    weights = np.array([[1] * 18, [2] * 9 + [-2] * 9]) / 18
    everybody = joint_model.joint_posteriors(study, range(18), weights, settings)
    monkeypatch.setattr(joint_model, "_FEWEST_VARIED", 4)
    few = joint_model.joint_posteriors(study, range(18), weights, settings)
    for ours, theirs in zip(few, everybody, strict=True):
        ours, theirs = ours.contrast("a"), theirs.contrast("a")
        assert np.abs((ours.mean - theirs.mean) / theirs.sd).max() < 0.05
        assert np.mean(ours.sd / theirs.sd) == pytest.approx(1, abs=0.02)
    sizes = [np.linalg.norm(posteriors[0].draws.shifts) for posteriors in (few, everybody)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.25)


def test_a_second_contrast_reuses_the_draws(solved):
    group = fit_group([Fit(small_fit(seed, draws=40), FitRecord()) for seed in range(2)], "joint")
    a, b, difference = (group.contrast(text).mean for text in ("a", "b", "a - b"))
    assert len(solved) == 2
    np.testing.assert_allclose(difference, a - b, atol=1e-12)


def test_one_participants_regions_are_tested_as_at_the_participant_level():
    fit = small_fit(draws=20)
    ours = joint(study_of([fit]), {"a": 1, "b": -1}, fit.settings).test
    # The stored residual maps have three digits, and the group scales them anew.
    np.testing.assert_allclose(ours.z, Unsmoothed.of(fit).t_test(np.array([1, -1])).z, atol=1e-3)
