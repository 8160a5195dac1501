"""The test of regions, and F tests."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import ndimage, stats

from benchmarks.comparison import Recording
from benchmarks.problems import correlate
from benchmarks.studies import ball, blocks, patches, simulate
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.structure import Structure
from bids_app.glm.residuals import unit_rows
from bids_app.inference.nulls import (
    SMOOTHNESS_MM,
    THRESHOLD,
    Noise,
    NullFields,
    RegionTest,
)
from bids_app.settings import NoiseSettings
from tests.brains import sheet, voxel_box

SHAPE = (6, 5, 4)
BOX = Structure(voxel_box(SHAPE, ["THALAMUS_LEFT"]))
MESH = ball(1000)
DESIGN = correlate(blocks(("a", "b", "c"), 300), 0.5)
WHITE = NoiseSettings(scale=False, ar_order=0)


@given(st.integers(0, 10_000))
def test_the_heaviest_region_of_each_field_is_the_one_that_scipy_finds(seed):
    z = np.random.default_rng(seed).normal(2, 1, (3, BOX.size))
    fields, places = np.nonzero(z > THRESHOLD)
    expected = []
    for field in z.reshape(3, *SHAPE):
        labels, count = ndimage.label(field > THRESHOLD)
        expected.append(8 * ndimage.sum(field - THRESHOLD, labels, range(1, count + 1)).max())
    np.testing.assert_allclose(
        NullFields(fields, places, z[fields, places], 3).best_scores(BOX), expected
    )


def test_a_regions_p_is_its_rank_among_the_nulls_corrected_for_the_family():
    z = np.zeros(BOX.size)
    z[0], z[-1], z[50] = THRESHOLD + 11.9, np.nan, -THRESHOLD - 0.99
    null = NullFields(np.arange(99), np.full(99, 7), THRESHOLD + np.arange(0.99, 99) / 8, 99)
    test = RegionTest(BOX, z, null)  # four of them are above 8 x 11.9
    np.testing.assert_allclose(test.p(1, 1)[[0, 1, 50, -1]], [0.05, 1, 1, np.nan])
    assert test.p(1, 3)[0] == pytest.approx(1 - 0.95**3)
    assert test.p(-1, 1)[50] == pytest.approx(0.93)


@pytest.fixture(scope="module")
def recording():
    truth = np.outer([1, -0.5, 0], patches(MESH, 0.2))
    bold = simulate(DESIGN, truth, np.random.default_rng(0), ar=0)
    return Recording(bold, DESIGN, MESH, noise=WHITE)


def test_the_f_statistic_is_that_of_dense_algebra(recording):
    matrix, run, mask = (
        np.array([[1.0, -1, 0], [0, 1, -1]]),
        recording.evidence,
        np.ones(1000, bool),
    )
    columns = np.column_stack([DESIGN, np.ones(300)])
    estimates, squares = np.linalg.lstsq(columns, recording.bold)[:2]
    covariance = matrix @ np.linalg.inv(columns.T @ columns)[:3, :3] @ matrix.T
    rows = np.linalg.solve(np.linalg.cholesky(covariance), matrix @ estimates[:3])
    smoother = diffuse(np.eye(1000), recording.structure, mask, 6)
    t = smoother @ (rows / np.sqrt(squares / 296)).T
    t /= np.linalg.norm(smoother @ run.noise_maps, axis=1, keepdims=True)
    expected = np.mean(stats.norm.isf(stats.t.sf(t, run.noise_dof)) ** 2, axis=1)
    # Making t a z bends it a little, so the choice among uncorrelated rows shows.
    ours = recording.unsmoothed(fwhm=6).f_test(matrix).statistic
    np.testing.assert_allclose(ours, expected, rtol=0.1)


def test_the_f_statistic_is_near_nilearns_on_smoothed_series(recording):
    smoothed = diffuse(recording.bold.T, recording.structure, np.ones(1000, bool), 6).T
    fit = run_glm(smoothed, np.column_stack([DESIGN, np.ones(300)]), "ols")
    theirs = compute_contrast(*fit, np.eye(3, 4), "F").stat()
    ours = recording.unsmoothed(fwhm=6).f_test(np.eye(3)).statistic
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95
    assert np.median(ours / theirs) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("before", [0, 4, 8])
def test_the_noise_is_brought_to_one_smoothness_and_no_further(before):
    structure, mask = Structure(sheet(80)), np.ones(6400, bool)
    white, random = np.random.default_rng(0).normal(size=(80, 80, 30)), np.random.default_rng(1)
    maps = ndimage.gaussian_filter(white, before / 2.355, axes=(0, 1)).reshape(-1, 30)
    added = Noise(structure, mask, unit_rows(maps), 30, random).fwhm
    assert np.hypot(before, added) == pytest.approx(max(before, SMOOTHNESS_MM), abs=0.3)


def test_an_f_test_depends_only_on_what_its_rows_span(recording):
    pairs = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]])
    one, other = (recording.unsmoothed().f_test(rows).z for rows in (pairs, [[1], [5]] * pairs[1:]))
    np.testing.assert_allclose(one, other, atol=1e-4)


def test_null_maps_of_shared_noise_pass_at_the_stated_rate(recording):
    random, mask, least = np.random.default_rng(1), np.ones(1000, bool), []
    for seed in range(100):
        noise = diffuse(random.standard_normal((1000, 300)), recording.structure, mask, 6).T
        fit = replace(recording, bold=noise).unsmoothed(seed)
        tests = fit.t_test(np.array([1.0, 0, 0])), fit.f_test(np.eye(3)[1:])
        least.append([test.p(1, 1).min() for test in tests])
    rates = np.mean(np.less_equal(least, 0.2), axis=0)
    np.testing.assert_allclose(rates, 0.2, atol=0.1)  # 2.5 standard errors


def test_a_high_peak_passes_by_its_height_and_a_low_plateau_by_its_mass():
    """Null field j has a patch of two voxels, of height j; the lowest has a high spike as well."""
    heights = THRESHOLD + np.arange(1, 100) / 100
    fields, places = np.repeat(np.arange(99), 2), np.tile([0, 1], 99)
    null = NullFields(np.r_[fields, 0], np.r_[places, 9], np.r_[np.repeat(heights, 2), 4.5], 99)
    z = np.zeros(BOX.size)
    z[0], z[-20:] = 4.3, 3.3
    by_mass = RegionTest(BOX, z, null)
    np.testing.assert_allclose(by_mass.p(1, 1)[[0, -1, 50]], [0.42, 0.01, 1], atol=0.011)
    # One null field is higher than the peak, and one other has the best rank by mass.
    np.testing.assert_allclose(by_mass.or_by_height().p(1, 1)[[0, -1, 50]], [0.03, 0.01, 1])


def test_the_lesser_p_of_two_tests_is_uniform_over_maps_like_the_null_fields():
    z = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3000, *SHAPE)), (0, 1, 1, 1))
    z = 1.5 + (z / z.std(axis=0)).reshape(3000, -1)
    fields, places = np.nonzero(z[1000:] > THRESHOLD)
    null, shown = NullFields(fields, places, z[1000:][fields, places], 2000), np.zeros(BOX.size)
    test, least = RegionTest(BOX, shown, null).or_by_height(), []
    for own in z[:1000]:
        shown[:] = own
        least.append(test.p(1, 1).min())
    assert np.mean(np.less_equal(least, 0.2)) == pytest.approx(0.2, abs=0.035)


def test_two_runs_count_with_the_dof_of_one_and_a_wider_variance():
    random, mask = np.random.default_rng(0), np.ones(BOX.size, bool)
    maps, t = unit_rows(random.normal(size=(BOX.size, 40))), random.normal(0, 2, BOX.size)
    noise = Noise(BOX, mask, maps, 40, random, 0, runs=[(0.5, 20), (0.5, 20)])
    expected = stats.norm.isf(stats.t.sf(t / np.sqrt(1.1), 20))
    np.testing.assert_allclose(noise.t_test(t).z, expected, atol=1e-4)
    np.testing.assert_allclose(noise.f_test(t[None]).statistic, expected**2, atol=1e-3)
