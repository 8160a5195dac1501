import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import group_calibration
from benchmarks.studies import Matern, ball, fit_participants, patches
from bids_app import fit_group
from bids_app.geometry.structure import Structure
from bids_app.glm.residuals import unit_rows
from bids_app.group.prevalence import Prevalence
from bids_app.group.second_level import Regression, SecondLevel, student_fields
from bids_app.settings import UNCERTAINTIES, ModelSettings

MESH = ball(500)
PATCHES = patches(MESH, 1.0)
PEOPLE = pd.DataFrame({"one": 1.0, "patient": [0, 1] * 12, "age": np.linspace(20, 70, 24)})


@given(st.integers(0, 10_000), st.integers(4, 30))
def test_the_streamed_regression_is_least_squares(seed, count):
    random = np.random.default_rng(seed)
    design, data = random.standard_normal((count, 2)), random.standard_normal((count, 7))
    regression = Regression(design, 7, 8)
    for row in random.permutation(count):
        regression.add(row, data[row])
    slopes, squares = np.linalg.lstsq(design, data)[:2]
    np.testing.assert_allclose(regression.basis @ regression.fitted, design @ slopes, atol=1e-9)
    np.testing.assert_allclose(regression.variance, squares / (count - 2))
    assert len(regression.residuals) == min(8, count - 2)


@pytest.mark.parametrize(("count", "dof"), [(4, 4), (8, 30)])
def test_the_noise_of_the_draws_is_students_t(count, dof):
    random = np.random.default_rng(0)
    maps = 3 * unit_rows(random.standard_normal((1, count), np.float32))
    errors = student_fields(maps, dof, random, 10_000)[0]
    assert stats.kstest(errors, stats.t(dof, scale=3).cdf).statistic < 0.02


def test_robust_and_independent_draws_agree_when_participants_differ_by_white_noise():
    random, regression = np.random.default_rng(0), Regression(np.ones((40, 1)), 500, 64)
    for row in range(40):
        regression.add(row, PATCHES + random.standard_normal(500))
    levels = (
        SecondLevel(Structure(MESH), PATCHES > -1, 1, ModelSettings(u), False)
        for u in UNCERTAINTIES
    )
    robust, white = (level.fit(regression, np.ones(40) / 40, "a", "")[0] for level in levels)
    np.testing.assert_allclose(robust.mean, white.mean)
    assert np.mean(robust.sd / white.sd) == pytest.approx(1, abs=0.03)


def test_population_intervals_cover_the_population_map():
    table = group_calibration.population(30).drop(("patches", 0))
    assert table.coverage.between(0.93, 0.97).all()
    assert table["wholly right"].mean() >= 0.95
    assert (table["set size"] > 10).all()


@pytest.fixture(scope="module")
def fits():
    random, other = np.random.default_rng(0), patches(MESH, 1.0)[::-1]
    planted = np.outer(1 - 2 * PEOPLE.patient, PATCHES) + np.outer(0.04 * (PEOPLE.age - 45), other)
    effects = planted + Matern(MESH, 20, 0.2)(random, len(PEOPLE))
    return fit_participants(MESH, effects[:, None], random, noise=0.7, draws=200)


@pytest.mark.parametrize("model", ["population", "joint", "two-level"])
@pytest.mark.parametrize(
    ("term", "truth"), [("patient", -2 * PATCHES), ("age", 0.04 * PATCHES[::-1])]
)
def test_a_group_difference_and_an_age_slope_are_recovered(fits, model, term, truth):
    effect = fit_group(fits, model, PEOPLE).contrast("task", term)
    assert effect.mean @ truth / (truth @ truth) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(effect.mean, truth)[0, 1] > 0.9


def test_the_result_does_not_depend_on_the_coding_or_units_of_the_design(fits):
    recoded = pd.DataFrame({"c": 1 - PEOPLE.patient, "p": PEOPLE.patient, "days": 365 * PEOPLE.age})
    first, second = fit_group(fits, design=PEOPLE), fit_group(fits, design=recoded)
    for one, other in (("patient", "p - c"), ("age", "365 * days"), (None, None)):
        ours, theirs = first.contrast("task", one), second.contrast("task", other)
        assert np.abs((ours.mean - theirs.mean) / ours.sd).max() < 0.01
    years, days = first.contrast("task", "age"), second.contrast("task", "days")
    assert np.abs((years.mean - 365 * days.mean) / years.sd).max() < 0.01


def test_sampling_widens_the_two_level_model_around_the_same_mean(fits):
    plain, sampled = (
        fit_group(fits[:12:2], model).contrast("task")
        for model in ("two-level", "two-level-sampled")
    )
    assert np.corrcoef(plain.mean, sampled.mean)[0, 1] > 0.99
    assert np.median(sampled.sd / plain.sd) > 1.05


def test_prevalence_counts_only_those_fitted_at_a_vertex():
    maps = np.array([[1, 0, np.nan, np.nan], [1, 1, 1, np.nan]])
    prevalence = Prevalence()
    for name, active in zip("ab", maps, strict=True):
        prevalence.add(name, active)
    np.testing.assert_array_equal(prevalence.shares, [1, 0.5, 1, np.nan])
