"""The spectral stand-in for the likelihood, where its assumption holds exactly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh
from scipy.optimize import approx_fprime

from benchmarks.studies import ball
from bids_app.geometry.structure import Structure
from bids_app.spatial.hyperprior import hyperprior
from bids_app.spatial.observations import Observation, total
from bids_app.spatial.prior import Domain
from bids_app.spatial.spectrum import Spectrum, spectral_mode
from tests.brains import voxel_box
from tests.dense import Dense
from tests.small_fits import DESIGN, MESH, small_fit

DENSITY = np.array([[3.0, 1.2], [1.2, 2.0]])
THETA = np.log([[0.3, 0.5], [0.15, 0.8]])


def even_data(domain):
    precision = (domain.mass[:, None, None] * DENSITY).astype(np.float32)
    return Observation(precision, np.random.default_rng(0).normal(0, 5, (domain.size, 2)), "run")


def eigenvectors(domain, data):
    """The eigenvalues of C⁻¹ G, and r r' on each eigenvector."""
    values, vectors = eigh(domain.stiffness.toarray(), np.diag(domain.mass))
    scores = vectors.T @ data.score
    return values, scores[:, :, None] * scores[:, None, :]


@pytest.mark.parametrize("shape", [MESH, voxel_box((8, 6, 5))], ids=["mesh", "voxels"])
def test_the_bands_hold_the_power_of_the_eigenvectors(shape):
    domain = Domain(Structure(shape))
    data = even_data(domain)
    spectrum, (values, power) = Spectrum.of(domain, data, 0), eigenvectors(domain, data)
    np.testing.assert_allclose(spectrum.density, DENSITY, rtol=1e-5)
    assert spectrum.counts.sum() == pytest.approx(domain.size, rel=1e-3)
    for width in np.median(values) * np.array([0.5, 1, 4]):
        ours = np.tensordot(np.exp(-spectrum.frequencies / width), spectrum.power, 1)
        exact = np.tensordot(np.exp(-values / width), power, 1)
        np.testing.assert_allclose(ours, exact, atol=0.03 * exact.max())


def test_with_a_band_for_each_eigenvector_it_is_the_dense_likelihood():
    fit = small_fit()
    domain = Domain(fit.structure)
    data = even_data(domain)
    run = replace(fit.runs[0], precision=data.precision, score=data.score)
    values, power = eigenvectors(domain, data)
    exact = Spectrum(domain.matern, values, np.ones(domain.size), power, DENSITY)
    dense = Dense(replace(fit, runs=(run,))).log_likelihood(THETA)
    assert exact.log_likelihood(THETA)[0] == pytest.approx(dense, rel=1e-5)


@given(st.integers(0, 10_000), st.booleans())
def test_the_gradient_is_that_of_the_value(seed, is_mesh):
    domain = Domain(Structure(MESH if is_mesh else voxel_box((6, 5, 4))))
    spectrum = Spectrum.of(domain, even_data(domain), seed)
    theta = THETA + np.random.default_rng(seed).normal(0, 1, (2, 2))
    slopes = approx_fprime(theta.ravel(), lambda t: spectrum.log_likelihood(t.reshape(2, 2))[0])
    np.testing.assert_allclose(spectrum.log_likelihood(theta)[1].ravel(), slopes, 1e-3, 1e-2)


def test_its_mode_lies_near_the_true_one_from_a_start_that_does_not():
    mesh = ball(2000)
    fit = small_fit(design=DESIGN, mesh=mesh, mask=mesh.vertices[:, 0] > -15)
    spectrum = Spectrum.of(Domain(fit.structure), total(fit.observations(np.arange(2))), 0)
    mode, prior = fit.theta.mean, hyperprior("default", 2, 1.0, 2)
    found = spectral_mode([spectrum], prior, mode + np.array([1.5, -1.5]), mode - 5, mode + 5)
    np.testing.assert_allclose(found, mode, atol=0.2)
