"""The prior in three dimensions."""

import numpy as np
import pytest
from scipy.optimize import minimize

from bids_app.geometry.structure import Structure
from bids_app.inference.posterior import draw_posterior
from bids_app.settings import ModelSettings
from bids_app.spatial.draws import draw
from bids_app.spatial.model import hyperparameter_table
from bids_app.spatial.observations import Observation
from bids_app.spatial.prior import Domain
from tests.brains import voxel_box
from tests.dense import Dense, relative_error
from tests.small_fits import DESIGN, small_fit

BOX = voxel_box((8, 6, 5), sides=(2.0, 2.5, 3.0))
WAVE = np.sin(BOX.points @ [0.3, 0.2, 0.1])[None]


def test_the_mode_the_mean_and_the_draws_match_dense_algebra():
    options = {"hyperprior": "flat", "integration": "mode", "draws": 40_000}
    fit = small_fit(design=DESIGN[["a"]], truth=WAVE, mesh=BOX, **options)
    dense, effect = Dense(fit), draw_posterior(fit).contrast("a")
    mean, covariance = dense.posterior(fit.theta.mean)
    assert relative_error(effect.mean, mean) < 1e-4
    np.testing.assert_allclose(effect.sd, np.sqrt(np.diag(covariance)), rtol=0.025)
    best = minimize(lambda theta: -dense.log_likelihood(theta), fit.theta.mean[0], tol=1e-2)
    assert -best.fun - dense.log_likelihood(fit.theta.mean) < 0.1
    row = hyperparameter_table(fit.theta, ["a"], 3).loc["a"]
    assert row.range_mm == pytest.approx(2 / row.kappa)
    assert row.sd**-2 == pytest.approx(8 * np.pi * row.kappa * row.tau**2)


def test_draws_from_the_prior_have_the_stated_range_and_sd():
    side, range_mm, sd = 27, 12, 0.7
    structure = Structure(voxel_box((side,) * 3, ["CEREBELLUM_LEFT"]))
    theta = np.log([[2 / range_mm, sd]])
    nothing = np.full((structure.size, 1, 1), 1e-9, np.float32)
    runs = [Observation(nothing, nothing[:, 0], "no data")]
    draws = draw(Domain(structure), runs, theta, theta[:, None], ModelSettings(draws=1000))
    inner = draws.spreads[0].reshape(side, side, side, -1)[8:-8, 8:-8, 8:-8]
    lag = range_mm // 2
    assert inner.std() == pytest.approx(sd, rel=0.06)
    assert np.mean(inner[lag:] * inner[:-lag]) / inner.var() == pytest.approx(np.exp(-2), abs=0.025)


@pytest.mark.parametrize("prior", ["stationary", "adaptive"])
def test_nothing_is_smoothed_from_one_part_into_the_next(prior):
    truth = 3.0 * (BOX.parts == 0)[None]
    fit = small_fit(design=DESIGN[["a"]], truth=truth, mesh=BOX, prior=prior, draws=200)
    mean = draw_posterior(fit).contrast("a").mean
    assert abs(mean[BOX.voxels[:, 0] == 4].mean()) < 0.1
    assert mean[BOX.voxels[:, 0] == 3].mean() > 2.7
