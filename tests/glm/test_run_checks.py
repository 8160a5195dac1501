"""Unsteady first volumes, and the timing check."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.studies import simulate
from bids_app.glm.checks import check_design
from bids_app.glm.regressors import design_from_events
from bids_app.glm.timing import TimedRun, timing_curve
from bids_app.glm.unsteady import unsteady_volumes

TIMES = 2.0 * np.arange(150)
ONSETS = 20 + np.cumsum(np.random.default_rng(0).uniform(12, 30, 11))
EVERYWHERE = np.ones(500, bool)


def design(shift=0.0):
    events = pd.DataFrame({"onset": ONSETS + shift, "duration": 4.0, "trial_type": "task"})
    return design_from_events(events, TIMES)


def series(seed, shift=0.0, size=2.0):
    return simulate(design(shift), size * (np.arange(500) < 20)[None], np.random.default_rng(seed))


@given(st.integers(0, 10_000), st.integers(0, 3))
def test_just_the_first_volumes_that_have_not_settled_are_found(seed, count):
    bold = series(seed)
    bold[:count] += np.random.default_rng(seed + 1).normal(1, 2, (count, 500))
    bold[70] += 5  # a spike later on is not theirs to judge
    found = unsteady_volumes(bold, EVERYWHERE, check_design(design(), None), 2.0)
    assert found.tolist() == list(range(count))


def test_volumes_that_are_already_left_out_are_passed_over():
    bold, keep = series(0), np.arange(150) > 0
    bold[:2] += 4
    regressors = check_design(design(), None, keep=keep)
    assert unsteady_volumes(bold, EVERYWHERE, regressors, 2.0).tolist() == [1]


def curve(bold):
    return timing_curve([TimedRun.of(bold, check_design(design(), None), design)])


@pytest.mark.parametrize("shift", [-6, -3, 0, 1, 6])
def test_the_shift_is_found_and_is_clear_from_two_seconds(shift):
    found = curve(series(0, shift))
    assert found.best == pytest.approx(shift, abs=0.5)
    assert found.is_clear == (abs(shift) >= 2)
    assert (found.locations < 20).all()


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_gives_no_clear_shift(seed):
    assert not curve(series(seed, size=0)).is_clear
