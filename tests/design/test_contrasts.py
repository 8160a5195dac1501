"""F contrasts, the scale of contrasts, shifted responses and conditions that are barely there."""

import re

import numpy as np
import pandas as pd
import pytest
from nilearn.glm import OLSModel
from nilearn.glm.first_level import compute_regressor

from bids_app.design.contrasts import on_common_scale, resolve_contrasts, scale_warnings
from bids_app.design.participants import group_design
from bids_app.errors import UsageError
from bids_app.glm.regressors import event_peak
from bids_app.settings import GroupSettings
from tests.trees import EVENTS, Tree, said, stats_model, step, write


def trials(a, b, later=0.0):
    onsets = np.arange(6, 140, 9.3) + later
    is_a = np.random.default_rng(0).permutation(len(onsets)) % 2 == 0
    return pd.DataFrame(
        {"onset": onsets, "duration": np.where(is_a, a, b), "trial_type": np.where(is_a, "a", "b")}
    )


def test_an_f_contrast_has_one_row_for_each_expression(tmp_path):
    found = Tree(tmp_path).add().design(f_contrasts=(("any", "face; face - house;"),)).contrasts[-1]
    assert (found.test, found.rows) == ("F", ({"face": 1}, {"face": 1, "house": -1}))


def test_a_semicolon_in_a_name_separates_nothing():
    (found,) = resolve_contrasts((), ["a;b", "it's", "c's"], [("any", "a;b; it's; c's; 'a;b'")])
    assert found.rows == ({"a;b": 1}, {"it's": 1}, {"c's": 1}, {"a;b": 1})


def test_a_t_and_an_f_contrast_cannot_share_a_name():
    with pytest.raises(UsageError, match="file names"):
        resolve_contrasts([("x", "a")], ["a"], [("x", "a")])


def test_a_group_f_contrast_weighs_the_means_of_levels(tmp_path):
    labels, arms = [f"0{i}" for i in range(6)], list("aabbcc")
    write(tmp_path / "participants.tsv", pd.DataFrame({"participant_id": labels, "arm": arms}))
    asked = (("arms", "a - b; b - c"),)
    found = group_design(tmp_path, labels, GroupSettings(formula="arm", f_contrasts=asked))
    coefficients = np.linalg.lstsq(found.matrix, [1, 3, 5, 7, 15, 17])[0]
    np.testing.assert_allclose(found.f_terms["arms"] @ coefficients, [-4, -10])
    with pytest.raises(UsageError, match="--group-f-contrast needs --group-formula"):
        group_design(tmp_path, labels, GroupSettings(f_contrasts=asked))


@pytest.mark.parametrize("per_second", [(1, 1), (1, 0.5)])
def test_on_the_common_scale_the_t_of_a_difference_is_nilearns(tmp_path, per_second):
    events = trials(1.2, 0.6)
    design = Tree(tmp_path).add(events=events).design(contrasts=(("d", "a - b"),))
    run, typed = design.runs[0], design.contrasts[-1]
    theirs = np.column_stack(
        [
            compute_regressor(
                (own["onset"], own["duration"], np.ones(len(own))),
                "spm",
                run.times,
                oversampling=400,
            )[0]
            for _, own in events.groupby("trial_type")
        ]
    )
    series = theirs @ per_second + np.random.default_rng(1).normal(0, 0.01, len(run.times))

    def t(fields, weights):
        matrix = np.column_stack([fields, np.ones(len(series))])
        return float(OLSModel(matrix).fit(series).Tcontrast([*weights, 0]).t)

    scaled = on_common_scale(typed, design.peaks)
    assert t(run.fields, scaled.matrix(design.fields)[0]) == pytest.approx(
        t(theirs, [1, -1]), rel=0.01, abs=0.05
    )
    assert typed.weights == {"a": 1, "b": -1} and t(run.fields, [1, -1]) > t(theirs, [1, -1]) + 5


def test_one_condition_and_equal_durations_keep_their_weights():
    peaks = {"a": 0.3, "b": 0.3, "c": 0.9}
    for contrast in resolve_contrasts([("c", "2 * c"), ("d", "a - b")], "abc", [("f", "a; c")]):
        assert on_common_scale(contrast, peaks) == contrast


@pytest.mark.parametrize("hrf", ["spm", "glover"])
def test_an_impulse_against_a_block_is_warned_of_and_left_as_it_is(tmp_path, hrf):
    design = Tree(tmp_path).add(events=trials(0, 4)).design(contrasts=(("d", "a - b"),), hrf=hrf)
    assert sum("no common scale" in warning for warning in design.warnings) == 1
    assert on_common_scale(design.contrasts[-1], design.peaks) == design.contrasts[-1]


def test_weights_that_differ_much_from_those_typed_are_given_in_a_warning():
    peaks = {"block": event_peak(20), "brief": event_peak(0.1), "near": event_peak(0.11)}
    asked = [("mean", "(block + brief) / 2"), ("d", "brief - near"), ("one", "2 * block")]
    (warning,) = scale_warnings(resolve_contrasts(asked, list(peaks)), peaks)
    used = re.search(r"'mean' is computed as (\S+) \* block \+ (\S+) \* brief,", warning)
    per_second = np.array([1 / peaks["block"], 1 / peaks["brief"]]) / 2
    expected = per_second * (peaks["block"] + peaks["brief"]) / 2
    np.testing.assert_allclose(list(map(float, used.groups())), expected, rtol=0.005)


def test_a_shifted_design_is_that_of_later_onsets(tmp_path):
    design = Tree(tmp_path / "a").add(events=trials(1, 3)).design(hrf_derivatives=2)
    later = Tree(tmp_path / "b").add(events=trials(1, 3, 2.5)).design(hrf_derivatives=2).runs[0]
    shifted = Tree(tmp_path / "a").design(hrf_derivatives=2, hrf_shift=2.5)
    pd.testing.assert_frame_equal(design.runs[0].fields_shifted(2.5), later.fields, atol=1e-9)
    for run in (shifted.runs[0], design.runs[0].at_shift(4).at_shift(2.5)):
        pd.testing.assert_frame_equal(run.fields, later.fields, atol=1e-9)
        pd.testing.assert_frame_equal(run.nuisance, later.nuisance, atol=1e-9)
    assert (design.description["HRFShift"], shifted.description["HRFShift"]) == (0, 2.5)


@pytest.mark.parametrize("row", ["157\t12.5", "158\t0", "-14\t1"])
def test_a_condition_that_a_run_barely_samples_is_a_nuisance_term_there(tmp_path, row):
    tree = Tree(tmp_path).add("sub-01_task-a_run-1", events=f"{EVENTS}{row}\trare\n")
    alone = tree.design(contrasts=(("d", "rare - face"),))
    assert alone.fields == ("face", "house") and said(alone.warnings, "barely sample", "'rare'")
    assert alone.runs[0].nuisance["rare_unsampled"].any()
    both = tree.add("sub-01_task-a_run-2", events=f"{EVENTS}30\t{row.split()[1]}\trare\n").design()
    assert [run.fields["rare"].any() for run in both.runs] == [False, True]


@pytest.mark.parametrize("row", ["30\t0", "31\t0.05", "152\t1", "150\t30"])
def test_one_event_whose_peak_is_sampled_is_a_condition(tmp_path, row):
    assert "rare" in Tree(tmp_path).add(events=f"{EVENTS}{row}\trare\n").design().fields


def test_an_f_contrast_can_name_derivatives_as_a_stats_model_can(tmp_path):
    tree = Tree(tmp_path).add()
    asked = (("any", "face; 'face_derivative';2*face_dispersion"),)
    found = tree.design(hrf_derivatives=2, confounds=("none",), f_contrasts=asked)
    assert [c.name for c in found.contrasts] == ["face", "house", "any"]
    assert found.contrasts[-1].rows == ({"face": 1}, {"face_derivative": 1}, {"face_dispersion": 2})
    names = [f"trial_type.{name}" for name in found.contrasts[-1].fields]
    listed = [{"Name": "any", "ConditionList": names, "Weights": np.eye(3).tolist()}]
    steps = [step("Convolve", "trial_type.*", Derivative=True, Dispersion=True)]
    path = stats_model(tmp_path / "m.json", steps, [1, "trial_type.*"], Contrasts=listed)
    ours, theirs = found.runs[0], tree.design(stats_model=path).runs[0]
    np.testing.assert_allclose(ours.fields, theirs.fields)
    np.testing.assert_allclose(ours.nuisance, theirs.nuisance)
    path = stats_model(path, steps, [1, "trial_type.*"])
    beside = tree.design(stats_model=path, f_contrasts=(("any", ";".join(names)),))
    np.testing.assert_allclose(ours.fields, beside.runs[0].fields)


def test_an_f_contrast_of_derivatives_is_left_out_for_whoever_lacks_the_condition(tmp_path):
    tree = Tree(tmp_path).add().add("sub-02_task-a", events=f"{EVENTS}30\t1\trare\n")
    options = {"hrf_derivatives": 1, "f_contrasts": (("any", "rare; rare_derivative"),)}
    assert tree.design(participants=("01",), **options).fields == ("face", "house")
    assert tree.design(participants=("02",), **options).contrasts[-1].name == "any"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f_contrasts": (("x", "face; face_dispersion"),)}, "Give --hrf-derivatives 2"),
        ({"contrasts": (("x", "face_derivative"),)}, "only an --f-contrast can test"),
    ],
)
def test_a_derivative_that_cannot_be_tested_says_why(tmp_path, options, message):
    with pytest.raises(UsageError, match=message):
        Tree(tmp_path).add().plan(hrf_derivatives=1, **options)
