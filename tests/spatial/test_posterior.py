from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks import calibration
from benchmarks.problems import correlate
from benchmarks.studies import ball, simulate
from bids_app import fit_glm
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import hyperparameter_values
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import fit_spatial
from tests.dense import Dense, log_hyperprior, mixture, relative_error
from tests.small_fits import DESIGN, MESH, evidence, fields, small_fit


def test_draws_have_the_dense_covariance_with_two_runs_of_which_one_lacks_a_condition():
    designs = [correlate(DESIGN, 0.8), DESIGN.assign(b=0.0)]
    runs = [evidence(fields(0), seed, design) for seed, design in enumerate(designs)]
    settings = ModelSettings("independent", integration="mode", draws=40_000)
    fit = fit_spatial(runs, Structure(MESH), settings, ["one", "two"])
    effect, difference = draw_posterior(fit).contrast("a - b"), np.kron([1, -1], np.eye(200))
    expected = difference @ Dense(fit).posterior(fit.theta.mean)[1] @ difference.T
    np.testing.assert_allclose(effect.sd, np.sqrt(np.diag(expected)), rtol=0.025)
    assert np.abs(np.cov(effect.deviations) - expected).max() < 0.05 * expected.max()


@pytest.mark.parametrize("noise", [1.0, 2.5])
def test_the_integrated_posterior_matches_quadrature(noise):
    fit = small_fit(design=DESIGN[["a"]], noise=noise, draws=40_000)
    dense, root = Dense(fit), np.linalg.cholesky(fit.theta.covariance)
    grid = [fit.theta.mean[0] + root @ z for z in product(np.linspace(-6, 6, 19), repeat=2)]
    logs = np.array([dense.log_likelihood(theta) + log_hyperprior(theta) for theta in grid])
    weights = np.exp(logs - logs.max())
    means, variances = np.array([(m, np.diag(c)) for m, c in map(dense.posterior, grid)]).swapaxes(
        0, 1
    )
    mean, sd = mixture(weights, means, variances)
    ppm = np.average(norm.cdf((means - 0.2) / np.sqrt(variances)), axis=0, weights=weights)

    effect = draw_posterior(fit).contrast("a")
    assert np.sqrt(np.mean(((effect.mean - mean) / sd) ** 2)) < 0.05
    assert np.median(effect.sd / sd) == pytest.approx(1, abs=0.03)
    assert np.abs(effect.ppm(0.2) - ppm).max() < 0.04
    # The part of the variance that only integration gives: the mean's movement with theta.
    moved = np.add(*np.split(effect.deviations, 2, axis=1)) / 2
    expected = mixture(weights, means, 0)[1]
    assert np.linalg.norm(moved.std(axis=1)) == pytest.approx(np.linalg.norm(expected), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("uncertainty", "right"), [("independent", (0.85, 0.95)), ("robust", (0.8, 1))]
)
def test_intervals_and_sets_are_calibrated_under_the_model(uncertainty, right):
    table = calibration.study(200, uncertainty, vertices=200)
    assert table.coverage.between(0.93, 0.97).all()
    assert table["wholly right"].between(*right).all()


def test_only_robust_intervals_cover_when_neighbours_share_their_noise():
    mesh, design, coverage = ball(3000), DESIGN[["a"]], {}
    noise = simulate(design, np.zeros((1, 3000)), np.random.default_rng(0)) - 100
    noise = diffuse(noise.T, Structure(mesh), np.ones(3000, bool), 6.0).T
    for uncertainty in ("robust", "independent"):
        fit = fit_glm(100 + noise, design, mesh, ar_order=1, uncertainty=uncertainty)
        effect = fit.contrast("a")
        coverage[uncertainty] = np.mean(np.abs(effect.mean) < 1.96 * effect.sd)
    assert coverage["independent"] < 0.85 < 0.92 < coverage["robust"]


def test_the_seed_and_the_stream_alone_decide_the_draws():
    fit = small_fit(uncertainty="robust", draws=400)

    def deviations(**changes):
        return draw_posterior(replace(fit, **changes)).contrast("a").deviations.ravel()

    np.testing.assert_array_equal(deviations(), deviations())
    for change in ({"streams": ("other",)}, {"settings": replace(fit.settings, seed=1)}):
        assert abs(np.corrcoef(deviations(), deviations(**change))[0, 1]) < 0.06


@pytest.mark.parametrize("count", [1, 6, 16, 17, 24, 40])
def test_the_values_to_integrate_over_have_the_gaussians_first_three_moments(count):
    random = np.random.default_rng(count)
    root = random.normal(size=(2 * count, 4 * count))
    posterior = Gaussian(random.normal(size=(count, 2)), root @ root.T + 2 * np.eye(2 * count))
    values = hyperparameter_values(posterior, ModelSettings())
    offsets = (values - posterior.mean[:, None]).transpose(1, 0, 2).reshape(-1, 2 * count)
    np.testing.assert_allclose(offsets.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(offsets.T, bias=True), posterior.covariance, atol=1e-12)
    np.testing.assert_allclose((offsets**2).T @ offsets, 0, atol=1e-12)


def test_contrasts_are_linear():
    posterior = draw_posterior(small_fit(draws=50))
    a, b, both = (posterior.contrast(text) for text in ("a", "b", "2 * a - b"))
    assert both.draws == 50
    np.testing.assert_allclose(both.mean, 2 * a.mean - b.mean)
    assert relative_error(both.deviations, 2 * a.deviations - b.deviations) < 1e-6
    assert np.abs(both.deviations.mean(axis=1)).max() < 1e-6
