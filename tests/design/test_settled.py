"""The settled design, on arrays: wild volumes, the shift, and one study described in two ways."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.api.runs import draft_runs
from bids_app.design.samples import StructureSeries
from bids_app.design.settle import SettleSettings, settle_design
from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import check_design
from bids_app.glm.evidence import least_squares
from bids_app.settings import DesignSettings
from tests.brains import sheet
from tests.planted import response

TR, VOLUMES, PLACES = 2.0, 120, 400
TIMES = TR * np.arange(VOLUMES)
SHEET = Structure(sheet(20, 3.0))
PATCH = 1.0 * (np.arange(PLACES) < 40)
EVENTS = pd.DataFrame(
    {
        "onset": [9, 30, 47, 71, 92, 108, 133, 150, 176, 199],
        "duration": 4.0,
        "trial_type": list("ababbaabab"),
    }
)


def series(seed=0, events=EVENTS, effects=2 * PATCH, shift=0.0):
    """Noise of 1%, and a response to a."""
    own = events[events["trial_type"] == "a"]
    course = response(own["onset"] + shift, own["duration"], TIMES)
    noise = np.random.default_rng(seed).standard_normal((VOLUMES, PLACES))
    return 10 * (100 + np.outer(course, effects) + noise)


def settle(bold, events, nuisance=None, hrf_shift=0.0, **choices):
    modelling = DesignSettings(hrf="spm", high_pass=128.0, hrf_shift=hrf_shift)
    runs = draft_runs(bold, events, nuisance, PLACES, TR, 0.0, modelling)
    settings = SettleSettings(hrf_shift=hrf_shift, **choices)
    whole = StructureSeries(SHEET, np.ones(PLACES, bool), [own.view for own in runs.series])
    design = settle_design([whole], runs.drafts, runs.names, runs.peaks, settings)
    design.warnings.extend(runs.warnings)
    return design


def estimates(bold, run):
    """Each field's least-squares map, in percent."""
    regressors = check_design(run.fields, run.nuisance, keep=run.keep)
    found = least_squares(bold, np.ones(PLACES, bool), regressors, scale=True)[0]
    return pd.DataFrame(found, columns=run.fields.columns[regressors.present])


@given(
    st.integers(0, 1000),
    st.dictionaries(
        st.integers(0, VOLUMES - 1), st.sampled_from([1.2, 3, 0, np.nan, np.inf]), max_size=5
    ),
    st.sampled_from([PLACES, PLACES // 2]),
)
def test_any_few_wild_volumes_are_left_out_and_the_effect_is_the_clean_runs(seed, faults, reach):
    clean = series(seed)
    bold = clean.copy()
    for volume, factor in faults.items():
        bold[volume, :reach] *= factor
    design = settle(bold, EVENTS, find_unsteady=False)
    assert design.wild == [sorted(faults)]
    assert len(design.warnings) == bool(faults)
    found, expected = estimates(bold, design.runs[0]), estimates(clean, design.runs[0])
    pd.testing.assert_frame_equal(found, expected)
    assert found["a"][:40].mean() == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("volumes", [[0], [1], [3], range(50, 58), [VOLUMES - 1]])
@pytest.mark.parametrize("factor", [1.2, np.nan])
def test_no_volume_goes_with_a_wild_one_but_those_before_it_at_the_very_start(volumes, factor):
    bold = series()
    bold[list(volumes)] *= factor
    left_out = np.flatnonzero(~settle(bold, EVENTS).runs[0].keep).tolist()
    assert left_out == ([0, 1] if volumes == [1] and factor == 1.2 else list(volumes))


def test_the_warning_names_the_volumes_and_the_option_keeps_them():
    bold = series()
    bold[[17, 60]] *= 3
    (warning,) = settle(bold, EVENTS).warnings
    assert "volumes 17 and 60, counting from 0" in warning
    assert settle(bold, EVENTS, find_wild=False, find_unsteady=False).runs[0].keep.all()


def test_a_wild_volume_with_a_regressor_of_its_own_does_not_spoil_the_mean():
    bold = series()
    bold[60] *= 3
    spikes = pd.DataFrame({f"outlier{n}": np.arange(VOLUMES) == n for n in (20, 60)}, dtype=float)
    assert settle(bold, EVENTS, spikes).wild == [[60]]


def test_a_strong_response_everywhere_and_a_few_bad_locations_are_not_wild():
    bold = series(effects=np.full(PLACES, 30.0))
    bold[40, :3] = np.nan
    bold[70, 3:9] = 0
    assert settle(bold, EVENTS).runs[0].keep.all()


BLOCKS = pd.DataFrame({"onset": np.arange(12, 230, 24), "duration": 12.0, "trial_type": "a"})
RISE_AND_FALL = 2 * PATCH - 4 * np.roll(PATCH, 100)


def test_a_patch_that_falls_further_than_another_rises_calls_for_no_shift():
    bold = series(0, BLOCKS, RISE_AND_FALL)
    design = settle(bold, BLOCKS, hrf_shift="auto")
    assert (design.shift, design.timing.is_clear, design.warnings) == (0, False, [])
    assert estimates(bold, design.runs[0])["a"][:40].mean() == pytest.approx(2, abs=0.1)


def test_two_shifts_that_fit_alike_with_opposite_signs_are_named_and_neither_is_applied():
    design = settle(series(0, BLOCKS, RISE_AND_FALL, shift=4), BLOCKS, hrf_shift="auto")
    (warning,) = design.warnings
    assert design.shift == 0 and "--hrf-shift 4 and --hrf-shift -8 fit alike" in warning


def test_late_regular_blocks_that_only_rise_are_shifted():
    design = settle(series(0, BLOCKS, shift=4), BLOCKS, hrf_shift="auto")
    assert design.shift == pytest.approx(4, abs=0.5)  # one step of the search


def with_rare(onset):
    return pd.concat(
        [EVENTS, pd.DataFrame({"onset": [onset], "duration": 1, "trial_type": "rare"})]
    )


@pytest.mark.parametrize("rule", ["auto", "given"])
@pytest.mark.parametrize(("onset", "shift", "is_sampled"), [(232, 6, False), (237, -6, True)])
def test_barely_sampled_is_judged_after_the_shift(rule, onset, shift, is_sampled):
    bold = [series(seed, shift=shift) for seed in (0, 1)]
    events = [with_rare(onset), with_rare(60)]
    assert settle(bold, events).runs[0].fields["rare"].any() != is_sampled
    design = settle(bold, events, hrf_shift="auto" if rule == "auto" else shift)
    assert design.shift == shift
    assert design.runs[0].fields["rare"].any() == is_sampled
    assert ("rare_unsampled" in design.runs[0].nuisance) != is_sampled


def test_a_condition_that_no_run_samples_after_the_chosen_shift_is_refused():
    with pytest.raises(DataError, match=r"a shift of .* s, no run samples the response to 'rare'"):
        settle(series(shift=6), with_rare(232), hrf_shift="auto")


@given(st.permutations(range(len(EVENTS))), st.permutations(range(3)), st.sampled_from("zA1"))
def test_the_order_of_rows_and_runs_and_the_conditions_names_change_nothing(rows, order, name):
    events = [EVENTS.assign(duration=length) for length in (3.0, 4.0, 5.0)]
    bold = [series(seed, own) for seed, own in enumerate(events)]
    bold[1][33] = 0
    first = settle(bold, events)
    renamed = [own.iloc[list(rows)].replace({"trial_type": {"a": name}}) for own in events]
    second = settle([bold[n] for n in order], [renamed[n] for n in order])
    assert second.peaks == {name: first.peaks["a"], "b": first.peaks["b"]}
    for run, number in zip(second.runs, order, strict=True):
        np.testing.assert_array_equal(run.keep, first.runs[number].keep)
        np.testing.assert_allclose(run.fields[name], first.runs[number].fields["a"], atol=1e-12)


@given(st.integers(45, 75))
def test_a_run_split_in_two_has_the_same_regressors_and_effect(cut):
    bold = series()
    (whole,) = settle(bold, EVENTS).runs
    later = EVENTS.assign(onset=EVENTS["onset"] - TR * cut)
    parts = [bold[:cut], bold[cut:]]
    halves = settle(parts, [EVENTS, later]).runs
    np.testing.assert_allclose(pd.concat([run.fields for run in halves]), whole.fields, atol=1e-9)
    each = [estimates(*pair)["a"][:40].mean() for pair in zip(parts, halves, strict=True)]
    assert np.mean(each) == pytest.approx(estimates(bold, whole)["a"][:40].mean(), abs=0.15)


SPELLINGS = {0: ["0", "0.0", "n/a", None], 1: ["1", "1.000", "1,0", 1.0]}


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 3)), min_size=3, max_size=3))
def test_durations_spelled_differently_between_files_give_one_design_or_a_refusal(choices):
    bold = [series(seed) for seed in range(3)]
    events = [EVENTS.assign(duration=SPELLINGS[seconds][way]) for seconds, way in choices]
    if len(lengths := {seconds for seconds, _ in choices}) > 1:
        with pytest.raises(DataError, match=r"'a' are impulses .* of run \d, but last .* run \d"):
            settle(bold, events)
        return
    plain = settle(bold[0], EVENTS.assign(duration=lengths.pop()))
    for run in settle(bold, events).runs:
        pd.testing.assert_frame_equal(run.fields, plain.runs[0].fields)


def test_a_few_lasting_events_among_impulses_are_refused_and_unlike_lengths_are_warned_of():
    with pytest.raises(DataError, match="no common scale"):
        settle(series(), EVENTS.assign(duration=[1.0] + [0.0] * 9))
    design = settle([series(0), series(1)], [EVENTS, EVENTS.assign(duration=0.1)])
    assert any("last 0.1 s in the events of run 2, but 4 s in" in own for own in design.warnings)


def test_events_that_pile_up_are_warned_of_and_their_blocks_are_not():
    onsets = (np.array([12, 70, 130, 190])[:, None] + np.arange(16)).ravel()
    images = pd.DataFrame({"onset": onsets, "duration": 0.9, "trial_type": "a"})
    (warning,) = settle(series(effects=0 * PATCH), images).warnings
    assert "'a' overlap" in warning and "per event" in warning
    height = float(warning.split("add up to ")[1].split()[0])
    assert height == pytest.approx(response(onsets, 0.9, TIMES).max(), rel=0.03)
    assert not settle(series(effects=0 * PATCH), images[::16].assign(duration=16.0)).warnings
