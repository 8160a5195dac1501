"""Where several contrasts all exceed a threshold."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.studies import ball, blocks, simulate
from bids_app import fit_glm
from bids_app.design.conjunctions import resolve_conjunctions
from bids_app.design.contrasts import resolve_contrasts
from bids_app.errors import UsageError
from bids_app.geometry.structure import Structure
from bids_app.inference.conjunctions import ConjunctionPosterior, parts_of
from bids_app.inference.excursions import ContrastPosterior
from bids_app.settings import ActivationSettings
from tests.inference.test_excursions import random_effect

MESH = ball(500)
X = MESH.vertices[:, 0]
# The two conditions overlap in a band, and each has a cap of its own.
A, B = 2.0 * (X > -4), 2.0 * (X < 4)
(BOTH,) = resolve_conjunctions([("both", "a; b")], ["a", "b"])


@pytest.fixture(scope="module")
def estimator():
    design = blocks(("a", "b"))
    bold = simulate(design, np.array([A, B]), np.random.default_rng(0))
    return fit_glm(bold, design, MESH, ar_order=1, draws=200)._estimator


@given(st.integers(0, 10_000), st.floats(0, 1))
def test_every_contrast_passes_in_the_whole_set_with_the_stated_probability(seed, threshold):
    parts = random_effect(seed), random_effect(seed + 1)
    conjunction = ConjunctionPosterior(parts)
    maps = conjunction.maps(ActivationSettings((threshold,), 0.2, "both"))
    for row, sign in enumerate((1, -1)):
        passes = np.all([sign * (p.mean[:, None] + p.deviations) > threshold for p in parts], 0)
        expected = np.where(conjunction.mask, passes.mean(axis=1), np.nan)
        np.testing.assert_allclose(maps["ppm"][row], expected, atol=0.006)
        assert passes[maps["active"][row] == 1].all(axis=0).mean() >= 0.9


def test_draws_that_are_not_joint_count_as_independent():
    deviations = np.random.default_rng(0).standard_normal((1, 20_000), np.float32)
    part = ContrastPosterior(np.zeros(1), deviations, np.ones(1, bool))
    for are_joint, expected in ((True, 0.5), (False, 0.25)):
        least = ConjunctionPosterior([part, part], are_joint).least(1)
        assert least.ppm()[0] == pytest.approx(expected, abs=0.01)


def test_a_conjunction_finds_the_overlap_and_has_no_effect(estimator):
    outputs = estimator.estimate(BOTH).outputs(Structure(MESH), ActivationSettings((0.5,)))
    assert set(outputs.maps) == {"ppm", "excursion", "active", "fwer", "z"}
    active = outputs.maps["active"][0] == 1
    assert active[A * B > 0].mean() > 0.7 and not active[np.abs(X) > 7].any()
    regions, peaks = outputs.tables["regions"], outputs.tables["peaks"]
    assert regions["peak_effect"].isna().all() and regions["peak_z"].max() == peaks["z"].max()


def test_its_p_is_the_largest_of_its_contrasts_and_its_z_the_least(estimator):
    settings, mask = ActivationSettings((0.0,)), MESH.vertices[:, 1] > 0
    whole, *parts = (
        estimator.estimate(contrast).maps(settings, 2, mask)[0]
        for contrast in (BOTH, *parts_of(BOTH))
    )
    np.testing.assert_array_equal(whole["fwer"], np.max([own["fwer"] for own in parts], axis=0))
    least = np.min([own["z"] for own in parts], axis=0)
    np.testing.assert_array_equal(np.maximum(whole["z"], 0), np.maximum(least, 0))
    assert whole["active"][0, mask].any() and not whole["active"][0, ~mask].any()


def test_without_the_test_of_regions_its_regions_still_have_peaks(estimator):
    outputs = estimator.estimate(BOTH).outputs(Structure(MESH), ActivationSettings(fwer=1))
    assert list(outputs.tables) == ["regions"]
    assert outputs.tables["regions"]["peak_z"].max() > 3


def test_its_contrasts_are_names_or_expressions():
    named = resolve_contrasts([("a only", "a - b")], ["a", "b"])
    (conjunction,) = resolve_conjunctions([("c", " a only ; 2 * b ;")], ["a", "b"], named)
    assert conjunction.rows == ({"a": 1, "b": -1}, {"b": 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [("a", "two or more"), ("a;b;a", "different"), ("a;any", "t contrasts"), ("a;c", "not exist")],
)
def test_a_conjunction_of_too_little_is_refused(text, message):
    named = resolve_contrasts([], ["a", "b"], [("any", "a;b")])
    with pytest.raises(UsageError, match=message):
        resolve_conjunctions([("both", text)], ["a", "b"], named)
