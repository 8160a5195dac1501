"""What published Stats Models ask for: pybids' forms, F tests, sessions and differences."""

import numpy as np
import pandas as pd
import pytest

from bids_app.design.participants import group_design
from bids_app.design.statsmodel import read_stats_model
from bids_app.errors import DataError, UsageError
from bids_app.glm.regressors import event_peak, regressor
from bids_app.settings import GroupSettings
from tests.design.test_statsmodel import CONVOLVE, FACTOR, SUBJECT, TRIALS, contrast, design, model
from tests.trees import Tree, later_node, linked_model, said, step, write

GO, STOP = "trial_type.go", "trial_type.stop"
STEPS, X = [FACTOR, CONVOLVE], [1, "trial_type.*"]
DOSES = TRIALS.assign(dose=["none", "1", "5", "none", "5", "1"], **{"is-hit": TRIALS["hit"]})


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path).add(events=DOSES)


@pytest.mark.parametrize(
    ("steps", "name", "amplitudes"),
    [
        ([step("Factor", "dose")], "dose.none", [1, 0, 0, 1, 0, 0]),
        ([step("Factor", "dose")], "dose.5", [0, 0, 1, 0, 1, 0]),
        ([step("Split", "gain", By="dose")], "gain.dose[none]", [10, 0, 0, 40, 0, 0]),
        ([step("Replace", "dose", Replace={"none": -1})], "dose", [-1, 1, 5, -1, 5, 1]),
        ([step("Demean", "gain", Groupby=["hit", "run"])], "gain", [-37.5, -5, 5, -7.5, 2.5, 42.5]),
        ([step("Copy", "hit", OutputPrefix="a_", OutputSuffix="_z")], "a_hit_z", TRIALS["hit"]),
        ([{"name": "Not", "input": "hit", "output_suffix": "s"}], "hits", 1 - TRIALS["hit"]),
        ([step("Threshold", ["hit", "gain"], Threshold=[1, 45])], "gain", [0, 0, 0, 0, 50, 90]),
        ([step("Assign", ["gain"], Target=["hit"], input_attr="duration")], "hit", [2] * 6),
        ([step("Factor", "hit", Constraint="mean_zero")], "hit.1", [1, -1, -1, 1, 1, 1]),
        ([step("ToDense", "hit", SamplingRate=10), step("Resample", "hit")], "hit", TRIALS["hit"]),
        ([step("Filter", "gain", Query="is-hit == 0", By="is-hit")], "gain", [0, 20, 30, 0, 0, 0]),
        ([step("Filter", "hit", Query="gain / 10 > 4.5")], "hit", [0, 0, 0, 0, 1, 1]),
        ([step("AND", ["trial_type==go", "hit==1"], Output="v")], "v", [1, 0, 0, 1, 0, 1]),
    ],
    ids=range(14),
)
def test_the_forms_that_pybids_takes_give_what_arithmetic_gives(tree, steps, name, amplitudes):
    run = design(tree, [*steps, step("Convolve", name)], [1, name]).runs[0]
    expected = regressor(TRIALS["onset"], 2, run.times, amplitudes=amplitudes) / event_peak(2)
    np.testing.assert_allclose(run.fields[name], expected, atol=1e-9)


def test_assign_takes_its_target_as_a_list(tree):
    assign = step("Assign", ["rt"], Target=[GO], TargetAttr="duration")
    events = design(tree, [FACTOR, assign, CONVOLVE]).runs[0].events
    assert events["duration"].tolist() == [0.5, 0.7, 1.2, 0.6, 2, 2]


def test_a_first_level_that_differs_between_runs_is_refused(tmp_path):
    tree = Tree(tmp_path).add("sub-01_task-a_run-1", events=TRIALS)
    tree.add("sub-01_task-a_run-2", events=TRIALS.assign(hit=TRIALS["hit"] + 1))
    with pytest.raises(DataError, match="first level of 'hit'"):
        design(
            tree,
            [step("Factor", "hit", Constraint="drop_one"), step("Convolve", "hit.*")],
            ["hit.*"],
        )


def test_events_that_are_not_convolved_are_a_boxcar_and_a_confound_can_be_convolved(tree):
    found = design(tree, [step("Convolve", "trans_x")], [1, "gain", "trans_x"])
    run = found.runs[0]
    assert run.nuisance["gain"][[4, 5, 27, 28]].tolist() == [10, 0, 15, 15]
    assert said(found.warnings, "'gain' is in X but is not convolved")
    expected = regressor(run.times - 1, 2, run.times, amplitudes=run.motion["trans_x"])
    np.testing.assert_allclose(run.fields["trans_x"], expected / event_peak(2), atol=1e-9)


def test_a_low_pass_filter_is_warned_of_and_no_other_key_is_offered(tree):
    options = {"LowPassFilterCutoffHz": 0.1, "Mask": {"desc": ["brain"], "suffix": "mask"}}
    plan = tree.plan(stats_model=model(tree, Model={"Formula": f"1 + {GO}", "Options": options}))
    assert plan.designs[0].fields == (GO,)
    assert said(plan.warnings, "low-pass", "not applied") and not said(plan.warnings, "HighPass")


def test_f_contrasts_stand_beside_t_contrasts_and_can_test_nuisance_terms(tree):
    listed = [
        *contrast([GO, STOP], [[1, 0], [0, 0], [0, "1/2"]], "F"),
        {"Name": "moved", "ConditionList": ["rot_x", "rot_y"], "Weights": [[1, 0], [0, 1]]},
    ]
    found = design(tree, STEPS, [*X, "rot_?"], Contrasts=listed, DummyContrasts={"Test": "t"})
    assert [(c.test, c.rows) for c in found.contrasts] == [
        ("t", ({GO: 1},)),
        ("t", ({STOP: 1},)),
        ("F", ({GO: 1}, {STOP: 0.5})),
        ("F", ({"rot_x": 1}, {"rot_y": 1})),
    ]
    run = found.runs[0].at_shift(2)
    assert run.fields["rot_x"].equals(run.motion["rot_x"])
    assert list(run.nuisance.filter(like="rot_")) == ["rot_z"]


def test_a_subject_node_pools_sessions_if_anybody_has_several(tmp_path):
    tree = Tree(tmp_path).add("sub-01_ses-1_task-a", events=TRIALS)
    assert design(tree, STEPS, X, SUBJECT).analysis.name == "sub-01_ses-1_task-a"
    pooled = design(tree.add("sub-01_ses-2_task-a", events=TRIALS), STEPS, X, SUBJECT)
    assert (pooled.analysis.name, pooled.fields, len(pooled.runs)) == (
        "sub-01_task-a",
        (GO, STOP),
        2,
    )
    apart = SUBJECT | {"GroupBy": ["subject", "session", "contrast"]}
    assert len(tree.plan(stats_model=model(tree, STEPS, X, apart)).designs) == 2


def estimates(found, heights):
    """The contrasts of a noiseless fit, in which only go responds, with these heights."""
    series = [
        height * regressor(TRIALS["onset"][[0, 2, 3, 5]], 2, run.times) / event_peak(2)
        for height, run in zip(heights, found.runs, strict=True)
    ]
    effects = np.linalg.lstsq(pd.concat(run.fields for run in found.runs), np.concatenate(series))[
        0
    ]
    return {c.name: (c.matrix(found.fields) @ effects)[0] for c in found.contrasts}


def test_a_subject_node_takes_a_difference_of_sessions(tmp_path):
    tree = Tree(tmp_path)
    for name in ("ses-retest_task-a", "ses-test_task-a_run-1", "ses-test_task-a_run-2"):
        tree.add(f"sub-01_{name}", events=TRIALS)
    tree.add("sub-02_ses-test_task-a", events=TRIALS)
    listed = contrast(["test", "retest"], [1, -1])
    node = later_node(
        "Subject", "s", ["subject", "contrast"], {"X": ["session", 1]}, Contrasts=listed
    )
    path = model(
        tree, STEPS, X, node, later_node("Dataset", "all"), DummyContrasts={"Contrasts": [GO]}
    )
    both, one = tree.plan(stats_model=path).designs
    assert both.fields[:2] == (f"{GO}_ses-retest", f"{GO}_ses-test")
    assert estimates(both, [2, 5, 5]) == pytest.approx({GO: 4, f"{GO}_d": 3})
    assert both.runs[0].at_shift(1).fields[f"{GO}_ses-test"].eq(0).all()
    assert said(one.warnings, f"'{GO}_d' is left out")
    group = group_design(tree.root, ["01", "02"], GroupSettings(), read_stats_model(path))
    assert group.contrasts == (f"{GO}_d",)


@pytest.mark.parametrize(("x", "expected"), [([1, "late"], 5.5), ([1, "order"], 3)])
def test_a_node_regresses_runs_on_the_columns_of_the_scans_table(tmp_path, x, expected):
    tree = Tree(tmp_path)
    for run in "123":
        tree.add(f"sub-01_task-a_run-{run}", events=TRIALS)
    files = [f"func/sub-01_task-a_run-0{run}_bold.nii.gz" for run in "312"]
    write(
        tmp_path / "sub-01/sub-01_scans.tsv", pd.DataFrame({"filename": files, "order": [3, 1, 2]})
    )
    steps = [step("Threshold", "order", Threshold=3, Binarize=True, Output="late")]
    node = SUBJECT | {"Model": {"X": x}, "Transformations": steps}
    found = estimates(design(tree, STEPS, X, node), [1, 2, 7])
    assert found[f"{GO}_{x[1]}"] == pytest.approx(expected)
    write(
        tmp_path / "sub-01/sub-01_scans.tsv",
        pd.DataFrame({"filename": files, "order": [3, "1?", 2]}),
    )
    with pytest.raises(DataError, match=r"not a number for every run.*1\?, 2, 3"):
        design(tree, STEPS, X, SUBJECT | {"Model": {"X": [1, "order"]}})


@pytest.mark.parametrize(("level", "group_by"), [("Subject", ["subject"]), ("Dataset", [])])
def test_a_node_that_weighs_contrasts_makes_contrasts_of_the_participant(tree, level, group_by):
    own = contrast(["half", STOP], [2, -1])
    own.append({"Name": "any", "ConditionList": ["half", STOP], "Weights": [[1, 0], [0, 1]]})
    nodes = [later_node(level, "s", group_by, {"X": ["half", STOP]}, Contrasts=own)]
    nodes += [later_node("Dataset", "all")] if level == "Subject" else []
    half = [{"Name": "half", "ConditionList": [GO], "Weights": [0.5]}]
    path = model(tree, STEPS, X, *nodes, Contrasts=half, DummyContrasts={"Test": "t"})
    rows = {c.name: c.rows for c in tree.design(stats_model=path).contrasts}
    assert (rows["d"], rows["any"]) == (({GO: 1, STOP: -1},), ({GO: 0.5}, {STOP: 1}))
    group = group_design(tree.root, ["01", "02"], GroupSettings(), read_stats_model(path))
    assert (group.contrasts, list(group.terms)) == (("any", "d"), [None])


def test_f_contrasts_of_dataset_nodes_go_with_their_own_regression(tmp_path):
    labels = [f"0{i}" for i in range(6)]
    people = pd.DataFrame({"participant_id": labels, "dose": ["none", "1", "5"] * 2})
    write(tmp_path / "participants.tsv", people)
    levels = ["dose.none", "dose.1", "dose.5"]
    keys = {
        "Transformations": [step("Factor", "dose")],
        "Contrasts": contrast(levels, [[1, -1, 0], [0, 1, -1]], "F"),
    }
    nodes = [
        later_node("Dataset", "all"),
        later_node("Dataset", "doses", model={"X": levels}, **keys),
    ]
    path = linked_model(
        tmp_path / "m.json", [], ["gain"], nodes, [("run", "all"), ("run", "doses")]
    )
    found = group_design(tmp_path, labels, GroupSettings(), read_stats_model(path))
    assert found.parts[1].f_terms["doses d"].tolist() == [[1, -1, 0], [0, 1, -1]]
    assert found.f_terms["doses d"].tolist() == [[0, 1, -1, 0], [0, 0, 1, -1]]


def test_a_dataset_node_of_each_session_cannot_follow_a_pooled_fit(tmp_path):
    tree = Tree(tmp_path).add("sub-01_ses-1_task-a").add("sub-01_ses-2_task-a")
    path = model(tree, STEPS, X, later_node("Dataset", "all", ["contrast", "session"]))
    with pytest.raises(UsageError, match="needs a fit of each session"):
        tree.plan(stats_model=path, pool_sessions=True)
