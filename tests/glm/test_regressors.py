import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix

from bids_app.errors import UsageError
from bids_app.glm.regressors import (
    derivative_regressor,
    design_from_events,
    drift,
    event_peak,
    regressor,
)

ONSETS = np.array([-6, 11.3, 40.07, 47, 90.5, 131.9, 170.2])


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("tr", [0.72, 2.0])
@pytest.mark.parametrize("duration", [0, 1, 12])
def test_responses_and_their_derivatives_agree_with_nilearn(hrf, tr, duration):
    times, heights = 0.3 + np.arange(0, 200, tr), np.linspace(-1, 2, len(ONSETS))
    condition = (ONSETS, np.full(len(ONSETS), duration), heights)
    theirs, _ = compute_regressor(condition, f"{hrf} + derivative + dispersion", times)
    options = {"amplitudes": heights, "hrf": hrf}
    ours = [regressor(ONSETS, duration, times, **options)] + [
        derivative_regressor(ONSETS, duration, times, derivative=order, **options)
        for order in (1, 2)
    ]
    correlations = [
        np.corrcoef(own, other)[0, 1] for own, other in zip(ours, theirs.T, strict=True)
    ]
    assert min(correlations) > 0.999


@given(st.floats(0, 200), st.sampled_from(["spm", "glover"]))
def test_one_event_of_the_median_duration_peaks_at_one(duration, hrf):
    events = pd.DataFrame({"onset": [5.0], "duration": duration, "trial_type": "a"})
    design = design_from_events(events, np.arange(0, 260, 0.05), hrf)
    assert design["a"].max() == pytest.approx(1, abs=1e-3)


def test_the_scale_is_that_of_the_median_duration_not_of_the_longest():
    events = pd.DataFrame({"onset": [0, 50, 100], "duration": [1, 1, 20], "trial_type": "a"})
    column = design_from_events(events, np.arange(0, 150, 0.1))["a"]
    assert column[:400].max() == pytest.approx(1, abs=1e-3)
    assert column.max() == pytest.approx(event_peak(20) / event_peak(1), rel=1e-3)


@given(st.floats(-40, 60), st.floats(0.1, 30), st.floats(0.1, 30))
def test_an_event_cut_in_two_has_the_same_response(onset, first, second):
    times = np.arange(0, 100, 1.5)
    parts = regressor([onset, onset + first], [first, second], times)
    np.testing.assert_allclose(parts, regressor(onset, first + second, times), atol=1e-9)


def test_more_events_than_are_summed_at_once_all_count():
    times = np.arange(0, 700, 2.0)
    np.testing.assert_allclose(
        regressor(np.arange(600), 1, times), regressor(0, 600, times), atol=1e-9
    )


def test_cosines_are_nilearns():
    times = np.arange(284) * 0.72
    theirs = make_first_level_design_matrix(times, high_pass=1 / 100).drop(columns="constant")
    np.testing.assert_allclose(drift(times, 100), theirs, atol=1e-12)


def test_a_cut_off_of_zero_gives_linear_and_quadratic_drift():
    times = np.arange(50) * 2.0
    basis = np.column_stack([np.ones(50), drift(times, 0)])
    assert basis.shape[1] == 3
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, times**2)[0], times**2, atol=1e-8)


def test_a_cut_off_in_hertz_is_refused():
    with pytest.raises(UsageError, match="not in hertz"):
        drift(np.arange(100) * 2.0, 0.008)
