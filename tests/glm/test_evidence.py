import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from benchmarks.studies import ball, blocks, simulate
from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import reduce_run
from bids_app.glm.noise import default_ar_order, stationary
from bids_app.glm.regressors import drift
from bids_app.settings import NoiseSettings

MESH, DESIGN = ball(100), blocks(("a", "b"))
AR1 = NoiseSettings(ar_order=1)


def series(seed=0):
    return simulate(DESIGN, np.ones((2, 100)), np.random.default_rng(seed))


def dense_gls(y, fields, nuisance, ar, keep):
    response = lfilter([1], np.r_[1, -ar], np.eye(1, 3000)[0])
    covariance = toeplitz([response[lag:] @ response[: 3000 - lag] for lag in range(len(y))])
    weight = np.linalg.inv(covariance[np.ix_(keep, keep)])
    x, y = np.column_stack([fields, nuisance, np.ones(len(y))])[keep], y[keep]
    unscaled = np.linalg.inv(x.T @ weight @ x)
    estimate = unscaled @ x.T @ weight @ y
    variance = (y - x @ estimate) @ weight @ (y - x @ estimate) / (len(y) - x.shape[1])
    return estimate[:2], np.linalg.inv(variance * unscaled[:2, :2])


@given(st.integers(0, 10_000), st.integers(1, 6), st.sampled_from([0, 0.05, 0.3]))
def test_evidence_is_exact_generalised_least_squares_with_any_censoring(seed, order, censored):
    random = np.random.default_rng(seed)
    bold, nuisance = series(seed), pd.DataFrame(random.standard_normal((120, 3)))
    ar, keep = random.uniform(-0.8, 0.8, (100, order)) / order, random.random(120) >= censored
    bold[~keep] = np.nan
    run = reduce_run(
        bold, DESIGN, Structure(MESH), NoiseSettings(), nuisance=nuisance, keep=keep, ar_map=ar
    )
    for v in (0, 99):
        percent = 100 * bold[:, v] / bold[keep, v].mean()
        estimate, precision = dense_gls(percent, DESIGN, nuisance, ar[v], keep)
        np.testing.assert_allclose(run.precision[v], precision, atol=1e-4 * precision.max())
        np.testing.assert_allclose(np.linalg.solve(precision, run.score[v]), estimate, atol=1e-3)


@pytest.mark.parametrize("model", ["local", "global"])
@pytest.mark.parametrize("censored", [0, 0.2])
def test_ar_coefficients_are_unbiased_despite_many_regressors(model, censored):
    random, mesh, truth = np.random.default_rng(1), ball(2000), np.array([0.35, 0.15])
    noise = lfilter([1], np.r_[1, -truth], random.standard_normal((220, 2000)), axis=0)[100:]
    settings = NoiseSettings(scale=False, ar_order=2, noise_model=model)
    nuisance, keep = drift(2.0 * np.arange(120), 40), random.random(120) >= censored
    run = reduce_run(noise, DESIGN, Structure(mesh), settings, nuisance=nuisance, keep=keep)
    np.testing.assert_allclose(run.ar.mean(axis=0), truth, atol=0.02)
    assert run.variance.mean() == pytest.approx(1, rel=0.03)
    assert (np.ptp(run.variance) == 0) == (np.ptp(run.ar[:, 0]) == 0) == (model == "global")


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=8))
def test_any_coefficients_are_made_stationary(ar):
    assert np.abs(np.roots(np.r_[1, -stationary(np.array([ar]))[0]])).max(initial=0) < 1


def test_the_default_order_follows_the_repetition_time():
    assert [default_ar_order(tr) for tr in (0.72, 2.0, 10.0)] == [6, 2, 1]


def test_vertices_without_usable_data_are_left_out_and_change_no_other():
    bold, settings = series(), NoiseSettings(ar_order=0)
    whole = reduce_run(bold, DESIGN, Structure(MESH), settings)
    bold[:, 0], bold[5, 1], bold[:, 2], bold[:, 3] = 0, np.nan, 7, bold[:, 3] / 1000
    run = reduce_run(bold, DESIGN, Structure(MESH), settings)
    assert list(np.flatnonzero(~run.mask)) == [0, 1, 2, 3]
    assert not run.precision[:4].any()
    np.testing.assert_allclose(run.score[4:], whole.score[4:], rtol=1e-4)


def test_a_missing_condition_has_no_evidence():
    run = reduce_run(series(), DESIGN.assign(b=0.0), Structure(MESH), AR1)
    alone = reduce_run(series(), DESIGN[["a"]], Structure(MESH), AR1)
    assert not run.precision[:, 1].any()
    np.testing.assert_allclose(run.score[:, :1], alone.score)


def test_noise_maps_carry_the_correlation_between_vertices():
    bold = simulate(DESIGN, np.zeros((2, 100)), np.random.default_rng(0))
    bold[:, 50:] = 0.7 * bold[:, :50] + np.sqrt(1 - 0.7**2) * bold[:, 50:]
    maps = reduce_run(bold, DESIGN, Structure(MESH), AR1, tr=2.0).noise_maps
    np.testing.assert_allclose(np.linalg.norm(maps, axis=1), 1, rtol=5e-4)  # half precision
    assert np.sum(maps[:50] * maps[50:], axis=1).mean() == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("bold", "design", "message"),
    [
        (series(), DESIGN.assign(c=DESIGN.a + DESIGN.b), "collinear: 'a', 'b', 'c'"),
        (series(), DESIGN.assign(c=1.0), "'c' is constant"),
        (series(), DESIGN * 0, "is zero"),
        (series(), DESIGN.assign(b=np.nan), "missing or non-numeric values in 'b'"),
        (series().T, DESIGN, "time x vertex"),
        (series()[:8], DESIGN[:8], "too few"),
        (series() - 100, DESIGN, "no-scaling"),
        (series() * 0, DESIGN, "No vertex"),
    ],
)
def test_what_cannot_be_fitted_is_refused(bold, design, message):
    with pytest.raises(DataError, match=message):
        reduce_run(bold, design, Structure(MESH), AR1)
