import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import toeplitz

from benchmarks.comparison import effect_of
from bids_app.errors import DataError, UsageError
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.glm.classical import ClassicalFit, ClassicalRun, combine_runs
from bids_app.inference.t_tests import benjamini_yekutieli
from bids_app.settings import ActivationSettings
from tests.classical_runs import DESIGN, DRIFT, MESH, TIMES, fit_of, run_of, series

KNOWN_AR = np.full((MESH.n_vertices, 1), 0.3)
COLUMNS = np.column_stack([DESIGN, DRIFT, np.ones(len(TIMES))])
POSITIVE = ActivationSettings()


def whitener(keep):
    covariance = toeplitz(0.3 ** np.arange(len(TIMES)))[np.ix_(keep, keep)]
    return np.linalg.inv(np.linalg.cholesky(covariance))


def dense_test(columns, values, weights):
    inverse = np.linalg.pinv(columns)
    estimates, dof = inverse @ values, len(columns) - columns.shape[1]
    variance = np.sum((values - columns @ estimates) ** 2, axis=0) / dof
    own = slice(len(weights))
    return weights @ estimates[own], np.sqrt(variance * np.sum((weights @ inverse[own]) ** 2)), dof


@pytest.mark.parametrize("censored", [[], [0, 1, 40, 41, 77]])
def test_with_known_noise_it_is_dense_gls_of_the_smoothed_series(censored):
    keep = ~np.isin(np.arange(len(TIMES)), censored)
    bold = series(0, a=1)
    bold[~keep] = np.nan
    effect = effect_of(fit_of(bold, ar_map=KNOWN_AR, keep=keep), "a - b")
    smoothed = bold[keep] @ smoothing_operator(MESH, 6).toarray().T
    white = whitener(keep)
    mean, sd, dof = dense_test(white @ COLUMNS[keep], white @ smoothed, np.array([1, -1]))
    np.testing.assert_allclose(effect.mean, mean, atol=1e-5)
    np.testing.assert_allclose(effect.sd, sd, rtol=1e-5)
    assert effect.dof == pytest.approx(dof)
    np.testing.assert_allclose(effect.maps(POSITIVE)["p"][0], stats.t.sf(mean / sd, dof), rtol=1e-3)


@pytest.mark.parametrize("weights", [(1, 0), (1, -1)])
def test_one_set_of_permutations_matches_refitting_each_contrast(weights):
    bold, rng = series(1), np.random.default_rng(0)
    white = whitener(np.ones(len(TIMES), bool))
    columns, values = white @ COLUMNS, white @ bold @ smoothing_operator(MESH, 6).toarray().T
    values -= columns @ np.linalg.lstsq(columns, values)[0]
    least = []
    for _ in range(1000):
        mean, sd, dof = dense_test(columns, rng.permutation(values), np.array(weights))
        least.append((mean / sd).max())
    ours = fit_of(bold, ar_map=KNOWN_AR).least_p
    assert stats.ks_2samp(ours, stats.t.sf(least, dof)).pvalue > 0.01


def test_estimating_the_ar_coefficients_costs_degrees_of_freedom_unless_they_are_pooled():
    residual = len(TIMES) - COLUMNS.shape[1]
    assert 0.3 * residual < effect_of(fit_of(series(2)), "a").dof < 0.8 * residual
    assert 0.9 * residual < effect_of(fit_of(series(2), noise_model="global"), "a").dof <= residual
    assert effect_of(fit_of(series(2), order=0), "a").dof == pytest.approx(residual)


def test_each_contrasts_degrees_of_freedom_match_the_scatter_of_its_variance():
    fits = [fit_of(series(seed)) for seed in range(100)]
    for contrast in ("a - b", "a + b"):
        effects = [effect_of(fit, contrast) for fit in fits]
        scatter = np.log([effect.sd**2 for effect in effects]).var(axis=0, ddof=1).mean()
        assert np.mean([effect.dof for effect in effects]) == pytest.approx(2 / scatter, rel=0.1)


def test_effects_are_in_percent_of_the_mean():
    effect = effect_of(fit_of(7 * series(3, a=2, sd=0.1), scale=True), "a")
    assert effect.mean.mean() == pytest.approx(200 / (100 + 2 * DESIGN["a"].mean()), abs=0.02)


def test_runs_are_weighed_by_their_precision():
    runs = [run_of(series(4, a=1), DESIGN[["a"]]), run_of(series(5, a=3, sd=3), DESIGN[["a"]])]
    alone = [effect_of(combine_runs([run], ["x"], 0), "a") for run in runs]
    weights = np.array([effect.sd**-2 for effect in alone])
    fit = combine_runs(runs, ["1", "2"], 0)
    effect = effect_of(fit, "a")
    means = [one.mean for one in alone]
    np.testing.assert_allclose(effect.mean, np.average(means, axis=0, weights=weights))
    np.testing.assert_allclose(effect.sd, weights.sum(axis=0) ** -0.5, rtol=0.02)
    assert alone[0].dof < effect.dof < alone[0].dof + alone[1].dof
    assert fit.permuted.astype(float).std() == pytest.approx(1, abs=0.05)


def test_a_condition_is_taken_from_the_runs_that_have_it():
    lacking = run_of(series(6), DESIGN.assign(b=0.0))
    with pytest.raises(DataError, match="'b', which never occurs"):
        effect_of(combine_runs([lacking], ["1"], 0), "a - b")
    fit = combine_runs([lacking, run_of(series(7, b=2))], ["1", "2"], 0)
    assert effect_of(fit, "b").mean.mean() == pytest.approx(2, abs=0.1)
    assert effect_of(fit, "b").dof < effect_of(fit, "a").dof
    assert fit.permuted.astype(float).std() == pytest.approx(1, abs=0.05)


def test_vertices_without_data_are_nan_and_do_not_leak_into_their_neighbours():
    bold, mask = series(8, a=1, sd=0.1), np.arange(MESH.n_vertices) != 70
    bold[:, 30], bold[:, 50], bold[:, 70] = np.nan, 0, 1e6 * bold[:, 70]
    maps = effect_of(fit_of(bold, mask=mask, scale=True), "a").maps(POSITIVE)
    for values in maps.values():
        assert np.flatnonzero(np.isnan(values).any(axis=0)).tolist() == [30, 50, 70]
    assert np.nanmax(np.abs(maps["effect"] - 1)) < 0.1


def test_runs_with_no_vertex_in_common_are_refused():
    half = np.arange(MESH.n_vertices) < 72
    with pytest.raises(DataError, match="every run"):
        combine_runs([run_of(series(0), mask=m) for m in (half, ~half)], ["1", "2"], 0)


@pytest.mark.parametrize("fwhm", [-1, np.nan, np.inf])
def test_a_bad_kernel_width_is_refused(fwhm):
    with pytest.raises(UsageError, match="--classical-fwhm"):
        run_of(series(0), fwhm=fwhm)


def test_active_maps_follow_the_directions_and_thresholds():
    truth = np.repeat([2.0, 0.0, -0.9], 48)
    effect = effect_of(fit_of(series(9, a=truth, sd=0.3), fwhm=0), "a")
    both = ActivationSettings((0, 1), 0.01, "both")
    maps = effect.maps(both)
    assert list(maps) == ["effect", "variance", "t", "p", "fdr", "fwer", "active"]
    assert [level.name for level in both.levels] == ["above 0", "above 1", "below 0", "below -1"]
    np.testing.assert_array_equal(maps["active"], [truth > 0, truth > 1, truth < 0, truth < -1])
    np.testing.assert_array_equal(maps["fwer"][0] <= 0.01, truth != 0)
    positive, negative = (
        effect.maps(ActivationSettings(direction=d)) for d in ("positive", "negative")
    )
    np.testing.assert_allclose(maps["p"], 2 * np.minimum(positive["p"], negative["p"]), atol=1e-30)
    np.testing.assert_array_equal(negative["fdr"][0] <= 0.001, truth < 0)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=50))
def test_fdr_is_scipys_benjamini_yekutieli(p):
    expected = stats.false_discovery_control(p, method="by")
    np.testing.assert_allclose(benjamini_yekutieli(np.array(p)), expected, atol=1e-300)


def test_permutations_follow_the_seed_and_differ_between_streams():
    first, again = fit_of(series(0)), fit_of(series(0))
    np.testing.assert_array_equal(first.permuted, again.permuted)
    for other in (fit_of(series(0), stream="other"), fit_of(series(0), seed=1)):
        assert abs(np.corrcoef(first.permuted.ravel(), other.permuted.ravel())[0, 1]) < 0.1


def test_stored_runs_and_fits_answer_a_new_contrast(tmp_path):
    def reloaded(kind, value):
        np.savez(tmp_path / "stored.npz", **value.to_arrays())
        with np.load(tmp_path / "stored.npz", allow_pickle=False) as stored:
            return kind.from_arrays(stored.get)

    run = run_of(series(10, a=0.5))
    fit = reloaded(ClassicalFit, combine_runs([reloaded(ClassicalRun, run)], ["1"], 0))
    expected = effect_of(combine_runs([run], ["1"], 0), "2 * a - b").maps(POSITIVE)
    np.testing.assert_equal(effect_of(fit, "2 * a - b").maps(POSITIVE), expected)
    assert fit.summary() == {
        "SmoothingFWHM": 6, "Permutations": 1000, "StoredPermutations": 100, "Vertices": 144,
    }  # fmt: skip
    assert ClassicalFit.from_arrays({}.get) is None
