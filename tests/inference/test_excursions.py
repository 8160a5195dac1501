import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.errors import UsageError
from bids_app.inference.excursions import ContrastPosterior, Mixture
from bids_app.settings import ActivationSettings
from bids_app.spatial.combination import Combination

seeds, thresholds = st.integers(0, 10_000), st.floats(0, 2)


def random_effect(seed):
    random = np.random.default_rng(seed)
    half = random.standard_normal((40, 100)) * random.uniform(0.2, 1, (40, 1))
    deviations = np.hstack([half, -half]).astype(np.float32)
    return ContrastPosterior(2 * random.standard_normal(40), deviations, random.random(40) > 0.2)


@given(seeds, thresholds, st.sampled_from(["positive", "negative"]), st.floats(0.005, 0.5))
def test_a_set_is_the_largest_of_its_family_that_passes_together(seed, threshold, direction, alpha):
    effect, sign = random_effect(seed), 1 if direction == "positive" else -1
    passes = sign * (effect.mean[:, None] + effect.deviations) > threshold
    function, ppm = effect.excursion(threshold, direction), effect.ppm(threshold, direction)
    np.testing.assert_array_equal(ppm[effect.mask], passes.mean(axis=1)[effect.mask])
    assert np.isnan(function[~effect.mask]).all()
    assert (function <= ppm)[effect.mask].all()

    chosen = function >= 1 - alpha
    assert passes[chosen].all(axis=0).mean() >= 1 - alpha
    z = np.where(effect.mask & ~chosen, (sign * effect.mean - threshold) / effect.sd, -np.inf)
    chosen[z.argmax()] = True
    assert passes[chosen].all(axis=0).mean() < 1 - alpha


@given(seeds)
def test_both_directions_give_positive_maps_then_negative_ones_at_half_alpha(seed):
    effect, thresholds = random_effect(seed), (1.0, 0.0)
    settings = ActivationSettings(thresholds, 0.2, "both")
    sides = [effect.maps(ActivationSettings(thresholds, 0.1, d)) for d in ("positive", "negative")]
    assert [level.name for level in settings.levels] == [
        "above 1",
        "above 0",
        "below -1",
        "below 0",
    ]
    for name in ("ppm", "excursion", "active"):
        expected = np.vstack([side[name] for side in sides])
        np.testing.assert_array_equal(effect.maps(settings)[name], expected)


def test_a_mixture_averages_its_parts():
    one = random_effect(0)
    other = ContrastPosterior(np.nan_to_num(one.mean) + 1, one.deviations, one.mask)
    mixed = Mixture([one, other])
    np.testing.assert_allclose(mixed.mean, one.mean + 0.5)
    np.testing.assert_allclose(mixed.sd**2, one.sd**2 + 0.25)
    np.testing.assert_allclose(mixed.excursion(1), (one.excursion(1) + other.excursion(1)) / 2)


def test_the_monte_carlo_error_of_the_variance_is_that_of_gaussian_pairs():
    error = random_effect(0).monte_carlo_error(0.01)
    assert error["Variance"] == pytest.approx(np.sqrt(2 / 100), rel=0.1)


@pytest.mark.parametrize("arguments", [(0, "up"), (np.nan,), ([0, 1],)])
def test_a_wrong_threshold_or_direction_is_refused(arguments):
    with pytest.raises(UsageError):
        random_effect(0).excursion(*arguments)


def test_draws_that_are_made_a_few_rows_at_a_time_give_the_maps_of_all_at_once():
    random, weights = np.random.default_rng(0), np.array([1, 0, -0.5])
    shifts, spreads = (random.standard_normal((3, 700, n), np.float32) for n in (16, 512))
    mean, mask = random.normal(7, 1, 700), random.random(700) > 0.1
    effect = ContrastPosterior(mean, Combination(weights, shifts, spreads, 500), mask)
    shift = np.tensordot(weights, shifts, 1)[:, np.arange(500) % 16]
    spread = np.tensordot(weights, spreads, 1)[:, :500]
    draws = mean[:, None] + np.hstack([shift + spread, shift - spread])
    np.testing.assert_allclose(effect.ppm(5)[mask], np.mean(draws > 5, axis=1)[mask], atol=0.0011)
    order = np.flatnonzero(mask)[np.argsort(((2 - mean) / effect.sd)[mask])]
    together = np.logical_and.accumulate(draws[order] > 2).mean(axis=1)
    assert together[300] > 0  # well past the first rows
    np.testing.assert_allclose(effect.excursion(2)[order], together, atol=0.0011)
