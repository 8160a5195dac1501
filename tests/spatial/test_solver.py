from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import correlate
from benchmarks.studies import blocks
from bids_app.errors import ConvergenceError
from bids_app.geometry.structure import Structure
from bids_app.inference.posterior import draw_posterior
from bids_app.spatial import cholesky, solver
from bids_app.spatial.kernels import roots
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.preconditioner import Preconditioner
from bids_app.spatial.prior import Domain, Prior
from tests.dense import Dense, relative_error
from tests.small_fits import DESIGN, MESH, small_fit

MASK = MESH.vertices[:, 0] > -6


@pytest.fixture(params=["CHOLMOD", "SciPy"])
def backend(request, monkeypatch):
    if request.param == "SciPy":
        monkeypatch.setattr(cholesky, "cholmod", None)
    elif cholesky.cholmod is None:
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.mark.parametrize("correlation", [0, 0.95, 0.999])
def test_the_mean_matches_dense_algebra(backend, correlation):
    design = correlate(blocks(("a", "b", "c")), correlation)
    fit = small_fit(design=design, mask=MASK, integration="mode", draws=32)
    draws = draw_posterior(fit).draws
    assert fit.convergence.backend == backend
    assert relative_error(draws.mean.ravel(), Dense(fit).posterior(fit.theta.mean)[0]) < 1e-4
    assert draws.iterations < 30


def test_both_back_ends_give_the_same_draws(monkeypatch):
    pytest.importorskip("sksparse")
    first = draw_posterior(small_fit(mask=MASK)).contrast("a - b")
    monkeypatch.setattr(cholesky, "cholmod", None)
    second = draw_posterior(small_fit(mask=MASK)).contrast("a - b")
    np.testing.assert_allclose(first.mean, second.mean, atol=1e-5)
    np.testing.assert_allclose(first.deviations, second.deviations, atol=1e-4)


def run_out_of_memory(*arguments, **options):
    raise MemoryError


@pytest.mark.parametrize(
    "names", [{}, {"analyze": run_out_of_memory}, {"CholeskyFactor": lambda *_, **__: None}]
)
def test_scipy_takes_over_from_a_scikit_sparse_that_fails(monkeypatch, caplog, names):
    monkeypatch.setattr(cholesky, "cholmod", SimpleNamespace(**names))
    fit = small_fit(mask=MASK, integration="mode", draws=32)
    mean = draw_posterior(fit).draws.mean.ravel()
    assert cholesky.backend() == "SciPy"
    assert caplog.text.count("scikit-sparse failed") == 1
    assert relative_error(mean, Dense(fit).posterior(fit.theta.mean)[0]) < 1e-4


def test_an_indefinite_matrix_is_not_taken_for_a_broken_library(backend):
    domain = Domain(Structure(MESH))
    with pytest.raises(ConvergenceError, match="could not be factorised"):
        domain.first_order.factorise(domain.mass, -300.0)
    assert cholesky.backend() == backend


def test_an_unpruned_factor_solves_exactly(backend, monkeypatch):
    monkeypatch.setattr(cholesky, "DROP", 0.0)
    domain, x = Domain(Structure(MESH)), new_block(MESH.n_vertices)
    x[:] = np.random.default_rng(0).standard_normal(x.shape)
    expected = np.linalg.solve(np.diag(domain.mass) + 3 * domain.stiffness.toarray(), x)
    cholesky.Factoriser(domain.stiffness).factorise(domain.mass, 3.0).solve(x, x)
    assert relative_error(x, expected) < 1e-5


@pytest.fixture(scope="module")
def fit():
    return small_fit(design=correlate(DESIGN, 0.6), mask=MASK)


@given(seed=st.integers(0, 10_000), quick=st.booleans())
def test_each_lane_solves_its_own_system_for_any_hyperparameters(fit, seed, quick):
    random, domain, precision = (
        np.random.default_rng(seed),
        Domain(Structure(MESH)),
        fit.runs[0].precision,
    )
    centre = random.uniform([-4, -4], [0.5, 2], (2, 2))
    values = centre[:, None] + random.uniform(-1, 1, (2, WIDTH, 2))
    rest, x = new_block(2, MESH.n_vertices), new_block(2, MESH.n_vertices)
    rest[:] = right = random.standard_normal(rest.shape)
    operator = solver.posterior_precision(Prior(domain, values), precision)
    precondition = Preconditioner(domain, precision, centre, quick=quick).near(values)
    solver.Solver(2, MESH.n_vertices).solve(operator, precondition, rest, x, relative=1e-5)
    lane = seed % WIDTH
    expected = Dense(fit).posterior(values[:, lane])[1] @ right[..., lane].ravel()
    assert relative_error(x[..., lane].ravel(), expected) < 1e-3


def test_a_solve_that_does_not_converge_is_an_error(fit, monkeypatch):
    monkeypatch.setattr(solver, "MOST_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="did not converge"):
        draw_posterior(fit)


@given(st.integers(0, 10_000), st.lists(st.booleans(), min_size=1, max_size=6))
def test_roots_reproduce_precisions_with_missing_conditions(seed, present):
    columns = np.random.default_rng(seed).standard_normal((5, 20, len(present))) * present
    precision = (columns.transpose(0, 2, 1) @ columns).astype(np.float32)
    root = roots(precision)
    np.testing.assert_allclose(root @ root.transpose(0, 2, 1), precision, atol=1e-4)
