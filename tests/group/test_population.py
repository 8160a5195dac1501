import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import people
from benchmarks.studies import Matern, ball, contrasts_of, fit_participants, patches
from bids_app import fit_group
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.glm.residuals import unit_rows
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.group.models import fit_group_model
from bids_app.group.population import fit_term, student_fields
from bids_app.group.second_level import SecondLevel
from bids_app.group.two_level import LeastSquares
from bids_app.settings import UNCERTAINTIES, ActivationSettings, ModelSettings

MESH = ball(500)
PATCHES = patches(MESH, 1.0)
CONTRASTS = contrasts_of({"a": {"a": 1}})
PEOPLE = pd.DataFrame({"one": 1.0, "patient": [0, 1] * 12, "age": np.linspace(20, 70, 24)})


@given(st.integers(0, 10_000), st.integers(4, 30))
def test_the_streamed_regression_is_least_squares(seed, count):
    random = np.random.default_rng(seed)
    design, data = random.standard_normal((count, 2)), random.standard_normal((count, 7))
    regression = LeastSquares(design, 7, 8)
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
    values = PATCHES + np.random.default_rng(0).standard_normal((40, 1, 500))
    data, structure = FirstLevel(values, np.full((40, 500), 0.1)), Structure(MESH)
    regression = MixedRegression(data, np.ones((40, 1)), structure, PATCHES > -1)
    levels = (
        SecondLevel(structure, 1, ModelSettings(u, prior="stationary")) for u in UNCERTAINTIES
    )
    robust, white = (fit_term(level, regression, np.ones(40) / 40, "a")[0] for level in levels)
    np.testing.assert_allclose(robust.mean, white.mean)
    assert np.mean(robust.sd / white.sd) == pytest.approx(1, abs=0.03)


def test_a_badly_measured_participant_hardly_counts():
    random, structure = np.random.default_rng(0), Structure(MESH)
    effects = (PATCHES + Matern(MESH, 20, 0.2)(random, 10))[:, None]
    study = people.study_of(people.measured(structure, effects, [0.3] * 9 + [100], random))
    ten, nine = (
        next(fit_group_model(own, "population", CONTRASTS, None, None, ModelSettings(draws=100)))
        for own in (study, study.subgroup([f"sub-{number}" for number in range(9)]))
    )
    assert np.abs((ten.effect.mean - nine.effect.mean) / nine.effect.sd).max() < 0.5
    assert ten.maps(ActivationSettings())[0]["active"][0, PATCHES.argmax()] == 1


def test_an_f_contrast_does_not_depend_on_how_its_rows_are_written():
    random, structure = np.random.default_rng(0), Structure(MESH)
    effects = np.broadcast_to(PATCHES, (8, 2, 500))
    study = people.study_of(people.measured(structure, effects, [0.3, 0.6] * 4, random))
    plain = Contrast("plain", "", ({"a": 1}, {"b": 1}), "F")
    other = Contrast("other", "", ({"a": 9, "b": 1}, {"b": -2}, {"a": 1}), "F")
    for model in ("population", "joint"):
        found = fit_group_model(study, model, [plain, other], None, None, ModelSettings())
        first, second = (estimate.test for estimate in found)
        np.testing.assert_allclose(first.statistic, second.statistic, rtol=1e-3)
        assert first.p(1, 1)[PATCHES.argmax()] < 0.01


def test_an_f_contrast_with_more_rows_than_the_group_can_test_is_skipped_aloud(caplog):
    random, structure = np.random.default_rng(0), Structure(MESH)
    study = people.study_of(people.measured(structure, np.zeros((6, 2, 500)), [1] * 6, random))
    both = Contrast("both", "", ({"a": 1}, {"b": 1}), "F")
    design, terms = pd.DataFrame(np.repeat(np.eye(3), 2, axis=0)), {"arms": np.eye(3)[:2]}
    assert not list(fit_group_model(study, "population", [both], design, terms, ModelSettings()))
    assert "F test of 'both, arms' needs 7 participants, and has 6" in caplog.text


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


def test_the_mean_is_refused_of_a_design_that_cannot_express_it(fits):
    with pytest.raises(ValueError, match="no intercept"):
        fit_group(fits, design=PEOPLE[["patient"]]).contrast("task")


def test_sampling_widens_the_two_level_model_around_the_same_mean(fits):
    plain, sampled = (
        fit_group(fits[:12:2], model).contrast("task")
        for model in ("two-level", "two-level-sampled")
    )
    assert np.corrcoef(plain.mean, sampled.mean)[0, 1] > 0.99
    assert np.median(sampled.sd / plain.sd) > 1.05
