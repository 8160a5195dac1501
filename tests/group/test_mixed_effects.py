"""The regression at each location, its tests, and their null distributions."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.studies import ball
from bids_app.geometry.structure import Structure
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.group.rotations import RegionTests, least_p_values

STRUCTURE = Structure(ball(300))
COUNT, EVERYWHERE = 15, np.ones(300, bool)
GROUPS = np.repeat(np.eye(3), 5, axis=0)
AGES = np.column_stack([np.ones(COUNT), np.linspace(1950, 2000, COUNT)])


def first_level(seed=0, rows=1, errors=1.0, between=1.0):
    random, errors = np.random.default_rng(seed), np.resize(errors, (COUNT, 1))
    values = np.hypot(errors, between)[..., None] * random.standard_normal((COUNT, rows, 300))
    return FirstLevel(values.cumsum(axis=1), np.broadcast_to(errors**2, (COUNT, 300)).copy())


def region_tests(data, design, seed=0):
    return RegionTests(data, design, STRUCTURE, EVERYWHERE, np.random.default_rng(seed))


def test_it_is_weighted_least_squares_of_those_who_have_data():
    data = first_level(errors=[0.5, 1, 3])
    data.variances[:3, :100] = np.inf
    regression = MixedRegression(data, AGES, STRUCTURE, EVERYWHERE)
    estimate, variance = regression.estimate(np.linalg.pinv(AGES)[1])
    for vertex, rows in ((0, slice(3, None)), (200, slice(None))):
        sd = np.sqrt(data.variances[rows, vertex] + regression.between[vertex])
        columns, values = AGES[rows] / sd[:, None], data.estimates[rows, 0, vertex] / sd
        slopes, (squares,) = np.linalg.lstsq(columns, values)[:2]
        assert regression.dof[vertex] == len(sd) - 2
        expected = squares / (len(sd) - 2) * np.linalg.inv(columns.T @ columns)[1, 1]
        np.testing.assert_allclose([estimate[vertex], variance[vertex]], [slopes[1], expected])


@pytest.mark.parametrize("between", [0.5, 2])
def test_the_variance_between_participants_is_recovered(between):
    data = first_level(errors=[0.5, 1, 3], between=between)
    found = MixedRegression(data, AGES, STRUCTURE, EVERYWHERE).between
    assert np.median(found) == pytest.approx(between**2, rel=0.2)


def test_a_location_needs_four_in_five_participants_and_every_group():
    data = first_level()
    data.variances[[0, 5, 10], 0] = data.variances[[0, 1, 5, 10], 1] = np.inf
    data.variances[:2, 2] = np.inf
    small_site = np.column_stack([np.ones(COUNT), np.arange(COUNT) < 2])
    assert data.counts[:4].tolist() == [12, 11, 13, 15]
    assert data.covered(GROUPS, 3)[:4].tolist() == [True, False, True, True]
    assert data.covered(small_site, 3)[:4].tolist() == [True, False, False, True]
    assert data.covered(GROUPS, 10)[:4].tolist() == [False, False, True, True]


def test_the_f_of_one_contrast_is_that_of_the_analysis_of_variance():
    data = first_level()
    test = region_tests(data, GROUPS).f_test(np.diff(np.linalg.pinv(GROUPS), axis=0))
    expected = stats.f_oneway(*np.split(data.estimates[:, 0], 3))
    np.testing.assert_allclose(test.statistic, expected.statistic)
    np.testing.assert_allclose(test.z, stats.norm.isf(expected.pvalue), atol=1e-6)


def test_the_f_of_several_conditions_is_hotellings():
    data = first_level(rows=3)
    test = region_tests(data, np.ones((COUNT, 1))).f_test(np.ones((1, COUNT)))
    for vertex, values in enumerate(data.estimates.transpose(2, 0, 1)[:5]):
        t2 = COUNT * values.mean(axis=0) @ np.linalg.solve(np.cov(values.T), values.mean(axis=0))
        f = t2 * (COUNT - 3) / (3 * (COUNT - 1))
        assert test.statistic[vertex] == pytest.approx(f)
        assert test.z[vertex] == pytest.approx(stats.norm.isf(stats.f.sf(f, 3, COUNT - 3)))


def test_an_f_of_several_conditions_and_groups_has_about_uniform_p_values():
    weights = np.diff(np.linalg.pinv(GROUPS), axis=0)
    z = region_tests(first_level(rows=2), GROUPS).f_test(weights).z
    assert stats.kstest(z, "norm").pvalue > 0.01


def test_the_least_p_of_rotations_is_that_of_so_many_independent_tests():
    regression = MixedRegression(first_level(errors=[0.5, 1, 3]), AGES, STRUCTURE, EVERYWHERE)
    least = least_p_values(regression.term(np.linalg.pinv(AGES)[1]), 500, seed=0)
    assert stats.kstest(least, stats.beta(1, 300).cdf).statistic < 0.06
