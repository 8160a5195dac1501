import numpy as np
import pytest
from scipy.optimize import minimize

from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ModelSettings
from bids_app.spatial import hyperparameters
from bids_app.spatial.model import fit_per_run, fit_spatial
from tests.dense import Dense, log_hyperprior
from tests.small_fits import DESIGN, MESH, evidence, fields, small_fit


def distance_to_dense_mode(fits, name="default"):
    """In posterior standard deviations."""
    models, theta = [Dense(fit) for fit in fits], fits[0].theta

    def loss(values):
        return -sum(model.log_likelihood(values) for model in models) - log_hyperprior(values, name)

    best = minimize(loss, theta.mean.ravel(), method="L-BFGS-B", options={"eps": 1e-6}).x
    return np.abs((best - theta.mean.ravel()) / np.sqrt(np.diag(theta.covariance))).max()


@pytest.mark.parametrize("name", ["default", "paper", "flat"])
def test_the_mode_is_that_of_the_dense_posterior(name):
    fit = small_fit(hyperprior=name, mask=MESH.vertices[:, 0] > -8)
    assert fit.convergence.converged
    assert distance_to_dense_mode([fit], name) < 0.3


def test_per_run_fits_share_the_mode_of_their_product_and_keep_their_own_maps():
    truths = [fields(seed, 1) for seed in (1, 2)]
    runs = [evidence(truth, seed, DESIGN[["a"]]) for seed, truth in enumerate(truths)]
    fits = fit_per_run(runs, Structure(MESH), ModelSettings(draws=32), ["one", "two"])
    assert fits[0].hyperparameters.equals(fits[1].hyperparameters)
    assert distance_to_dense_mode(fits) < 0.3
    for fit, truth in zip(fits, truths, strict=True):
        assert np.corrcoef(draw_posterior(fit).contrast("a").mean, truth[0])[0, 1] > 0.7


@pytest.mark.parametrize("name", ["default", "flat"])
@pytest.mark.parametrize("seed", range(3))
def test_a_field_without_signal_converges_and_shows_nothing(name, seed):
    fit = small_fit(seed, truth=fields(seed) * [[1], [0]], hyperprior=name)
    assert fit.convergence.converged
    effect = draw_posterior(fit).contrast("b")
    assert effect.mean.std() < 0.3 * fit.estimates[1].std()
    assert effect.excursion(0.2).max() < 0.99


def test_a_search_that_does_not_converge_says_so(monkeypatch, caplog):
    monkeypatch.setattr(hyperparameters, "MOST_STEPS", 1)
    assert small_fit().summary()["Convergence"]["Converged"] is False
    assert "still changing" in caplog.text


def test_a_condition_that_never_occurs_has_no_hyperparameters_and_no_contrast():
    fit = small_fit(design=DESIGN.assign(a=0.0))
    assert list(fit.summary()["Hyperparameters"]) == ["b"]
    posterior = draw_posterior(fit)
    assert np.isfinite(posterior.contrast("b").mean).all()
    with pytest.raises(DataError, match="'a', which never occurs"):
        posterior.contrast("a - b")


def test_runs_are_fitted_where_all_have_data(caplog):
    masks = [np.arange(200) >= 5, np.arange(200) < 190]
    runs = [evidence(fields(0), seed, mask=mask) for seed, mask in enumerate(masks)]
    effect = draw_posterior(
        fit_spatial(runs, Structure(MESH), ModelSettings(), ["1", "2"])
    ).contrast("a")
    np.testing.assert_array_equal(np.isfinite(effect.mean), masks[0] & masks[1])
    assert "15 vertices" in caplog.text
