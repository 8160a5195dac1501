from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from benchmarks.problems import correlate
from benchmarks.studies import ball, patches
from bids_app.geometry.structure import Structure
from bids_app.inference.posterior import draw_posterior
from bids_app.spatial import draws
from tests.brains import voxel_box
from tests.dense import Dense, relative_error
from tests.small_fits import DESIGN, MESH, small_fit


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_mean_and_the_draws_match_dense_algebra(correlation):
    truth = np.array([patches(MESH, 2, 7), 0 * patches(MESH)])
    options = {"prior": "adaptive", "integration": "mode", "draws": 40_000}
    fit = small_fit(design=correlate(DESIGN, correlation), truth=truth, **options)
    dense, scale = Dense(fit), fit.scales.scale.ravel().astype(float)
    theta = fit.theta.mean + fit.scales.theta_change
    inverse = np.linalg.inv(dense.prior(theta) / np.outer(scale, scale) + dense.data)
    # The prior's part of a draw is tau K C^(-1/2) times white noise, which is widened.
    halves = [
        (kappa**2 * np.diag(dense.mass) + dense.stiffness) / (np.sqrt(4 * np.pi) * kappa * sd)
        for kappa, sd in np.exp(theta)
    ]
    half = block_diag(*halves) * (fit.scales.widening / np.sqrt(dense.mass)).ravel()
    half /= scale[:, None]
    covariance = inverse @ (half @ half.T + dense.data) @ inverse

    posterior = draw_posterior(fit)
    assert relative_error(posterior.draws.mean.ravel(), inverse @ dense.score) < 1e-4
    for weights in np.array([[1, 0], [1, -1], [1, 1]]):
        rows = np.kron(weights, np.eye(MESH.n_vertices))
        expected = np.sqrt(np.diag(rows @ covariance @ rows.T))
        np.testing.assert_allclose(posterior.combine(weights).sd, expected, rtol=0.04)


def test_peaks_are_shrunk_less_and_empty_cortex_more():
    mesh = ball(3000)
    truth = patches(mesh, 2, 9)
    options = {"uncertainty": "robust", "draws": 200}
    fit = small_fit(design=DESIGN[["a"]], truth=truth[None], mesh=mesh, noise=1.5, **options)
    ours, theirs = (
        draw_posterior(fit.under(replace(fit.settings, prior=prior))).contrast("a").mean
        for prior in ("adaptive", "stationary")
    )
    assert theirs[truth > 1].mean() < 0.9 * ours[truth > 1].mean() < truth[truth > 1].mean()
    assert ours[truth == 0].std() < 0.6 * theirs[truth == 0].std()


@pytest.mark.parametrize("shape", [ball(3000), voxel_box((16, 14, 12))], ids=["mesh", "voxels"])
def test_stopping_early_leaves_no_location_with_a_wrong_sd(monkeypatch, shape):
    """Real noise varies sharply from place to place, and real masks have holes."""
    random, points = np.random.default_rng(0), Structure(shape).points
    truth = 4 * np.exp(-np.sum((points - points[[5, -5], None]) ** 2, axis=2) / 50)
    noise, mask = random.lognormal(0, 0.7, len(points)), random.random(len(points)) > 0.1
    fit = small_fit(truth=truth, mesh=shape, noise=noise, mask=mask, uncertainty="robust")
    ours = draw_posterior(fit)
    monkeypatch.setattr(draws, "_POLISHED_TOLERANCE", 1e-4)
    exact = draw_posterior(fit)
    for name in ("a", "a - b"):
        np.testing.assert_allclose(ours.contrast(name).sd, exact.contrast(name).sd, rtol=0.05)
