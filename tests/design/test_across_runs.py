"""Stats Models that take several runs, or several tasks, together."""

import numpy as np
import pandas as pd
import pytest
from bids.modeling.transformations import TransformerManager
from bids.variables import BIDSRunVariableCollection, SparseRunVariable, merge_collections
from bids.variables.entities import RunInfo

from bids_app.errors import DataError, UsageError
from bids_app.glm.regressors import event_peak, regressor
from bids_app.inputs.discovery.roster import find_task_keys
from tests.design.test_published_models import GO, STEPS, X, estimates
from tests.design.test_statsmodel import SUBJECT, TRIALS, contrast, design, model
from tests.inputs.test_hcp import add as add_hcp
from tests.inputs.test_studies import FSAVERAGE5
from tests.trees import Tree, later_node, said, step, write

TABLES = [TRIALS, TRIALS.assign(gain=[55, 90, 70, 105, 60, 100], hit=[0, 1, 1, 0, 0, 1])]


def gains(tree, steps, group_by):
    found = design(tree, [*steps, step("Convolve", "gain")], [1, "gain"], GroupBy=group_by)
    heights = [run.events.set_index("onset")["amplitude"] for run in found.runs]
    return np.array([own.reindex(TRIALS["onset"], fill_value=0) for own in heights])


@pytest.fixture
def two_runs(tmp_path):
    tree = Tree(tmp_path)
    for run, table in enumerate(TABLES, 1):
        tree.add(f"sub-01_task-a_run-{run}", events=table)
    return tree


@pytest.mark.parametrize(
    ("group_by", "arguments", "means"),
    [
        (["subject"], {}, [60, 60]),
        (["subject", "run"], {}, [40, 80]),
        (["subject"], {"Groupby": ["run"]}, [40, 80]),
        (["subject"], {"Groupby": ["session"]}, [60, 60]),
    ],
)
def test_demean_takes_the_mean_of_the_runs_that_the_node_groups(
    two_runs, group_by, arguments, means
):
    found = gains(two_runs, [step("Demean", "gain", **arguments)], group_by)
    np.testing.assert_allclose(found, [t["gain"] - m for t, m in zip(TABLES, means, strict=True)])


@pytest.mark.parametrize("one", [step("Scale", ["gain"]), step("Lag", ["gain"], Order=0)])
def test_a_step_over_runs_gives_what_pybids_gives_on_the_merged_runs(two_runs, one):
    collections = []
    for run, table in enumerate(TABLES, 1):
        about = RunInfo({"subject": "01", "run": run}, 160, 2, None, 80)
        rows = table[["onset", "duration"]].assign(amplitude=table["gain"] * 1.0, **about.entities)
        variable = SparseRunVariable("gain", rows, about, "events")
        collections.append(BIDSRunVariableCollection([variable]))
    theirs = TransformerManager().transform(merge_collections(collections), [one])["gain"]
    np.testing.assert_allclose(gains(two_runs, [one], ["subject"]).ravel(), np.ravel(theirs.values))


def test_other_variables_and_groups_span_the_runs_too(two_runs):
    both = pd.concat(TABLES)
    slope = np.polyfit(both["hit"], both["gain"], 1)[0]
    found = gains(two_runs, [step("Orthogonalize", "gain", Other="hit")], ["subject"])
    np.testing.assert_allclose(found.ravel(), both["gain"] - slope * both["hit"])
    found = gains(two_runs, [step("Demean", "gain", Groupby="trial_type")], ["subject"])
    means = both.groupby("trial_type")["gain"].transform("mean")
    np.testing.assert_allclose(found.ravel(), both["gain"] - means)


@pytest.mark.parametrize(
    ("group_by", "sessions"), [(["subject"], [None]), (["subject", "session"], ["1", "2"])]
)
def test_a_mean_over_sessions_makes_them_one_analysis(tmp_path, group_by, sessions):
    tree = Tree(tmp_path)
    for session, table in enumerate(TABLES, 1):
        tree.add(f"sub-01_ses-{session}_task-a", events=table)
    steps = [step("Demean", "gain"), step("Convolve", "gain")]
    designs = tree.plan(stats_model=model(tree, steps, [1, "gain"], GroupBy=group_by)).designs
    assert [one.analysis.session for one in designs] == sessions
    assert designs[0].runs[0].events["amplitude"][0] == (-50 if sessions == [None] else -30)


A, B = "trial_type.a", "trial_type.b"
DIFFERENCE = later_node(
    "Subject", "s", ["subject"], {"X": [A, B]}, Contrasts=contrast([A, B], [1, -1])
)


@pytest.fixture
def two_tasks(tmp_path):
    tree = Tree(tmp_path).add("sub-01_task-one", events=TRIALS.assign(trial_type="a"))
    tree.add("sub-01_task-two", events=TRIALS.assign(trial_type="b"))
    return tree.add("sub-01_task-rest", events=None)


def test_a_subject_node_gives_the_difference_of_conditions_under_two_tasks(two_tasks):
    found = design(two_tasks, STEPS, X, DIFFERENCE)
    assert found.analysis.name == "sub-01_task-one+two"
    assert [run.label for run in found.analysis.runs] == ["task-one", "task-two"]
    response = regressor(TRIALS["onset"], 2, found.runs[0].times) / event_peak(2)
    fields = pd.concat(run.fields for run in found.runs)
    effects = np.linalg.lstsq(fields, np.concatenate([5 * response, 2 * response]))[0]
    assert found.contrasts[-1].matrix(found.fields) @ effects == pytest.approx([3])


def test_every_job_gives_joined_tasks_one_label_whoever_lacks_one(two_tasks):
    two_tasks.add("sub-02_task-two", events=TRIALS.assign(trial_type="b"))
    path = model(two_tasks, STEPS, X, DIFFERENCE)
    alone = two_tasks.design(participants=("02",), stats_model=path)
    assert alone.analysis.name == "sub-02_task-one+two"
    assert said(alone.analysis.warnings, "no run of task one")
    write(two_tasks.root / "out/sub-01/func/sub-01_task-one+two_analysis.json")
    keys = find_task_keys(two_tasks.root, (), two_tasks.root / "out")
    assert ("02", None, "one+two") in keys


def test_a_node_compares_one_condition_between_tasks_of_different_sessions(tmp_path):
    tree = Tree(tmp_path).add("sub-01_ses-1_task-one", events=TRIALS)
    tree.add("sub-01_ses-2_task-two_run-1", events=TRIALS)
    node = SUBJECT | {"Model": {"X": ["task"]}, "Contrasts": contrast(["two", "one"], [1, -1])}
    found = design(tree, STEPS, X, node)
    assert [run.label for run in found.analysis.runs] == ["ses-1_task-one", "ses-2_task-two_run-1"]
    assert estimates(found, [2, 7])[f"{GO}_d"] == pytest.approx(5)


def test_one_task_beside_rest_keeps_its_name(tmp_path):
    tree = Tree(tmp_path).add(events=TRIALS).add("sub-01_task-rest", events="onset\tduration\n")
    assert design(tree, STEPS, X, SUBJECT).analysis.name == "sub-01_task-a"


def test_hcp_tasks_are_joined_too(tmp_path):
    for task in ("EMOTION", "SOCIAL"):
        add_hcp(tmp_path, task, sides=("LR",))
    tree = Tree(tmp_path / "unused")
    tree.root = tmp_path
    found = design(tree, STEPS, X, SUBJECT)
    assert (found.analysis.task, len(found.fields)) == ("EMOTION+SOCIAL", 4)


def test_nobody_is_fitted_without_a_task_that_failed_or_has_another_form(two_tasks):
    path = model(two_tasks, STEPS, X, DIFFERENCE)
    two_tasks.add("sub-02_task-one", events=TRIALS).add("sub-02_task-two", RepetitionTime=2000)
    two_tasks.add("sub-03_task-one", events=TRIALS).add("sub-03_task-two", FSAVERAGE5)
    assert [one.analysis.participant for one in two_tasks.plan(stats_model=path).designs] == ["01"]
    with pytest.raises(DataError, match="Choose one form with --space"):
        two_tasks.design(participants=("03",), stats_model=path)


@pytest.mark.parametrize(
    "nodes",
    [[later_node("Dataset", "all")], [SUBJECT, later_node("Dataset", "all", ["contrast", "task"])]],
)
def test_tasks_that_no_subject_node_joins_for_the_whole_model_are_not_pooled(two_tasks, nodes):
    with pytest.raises(UsageError, match="would pool the tasks one, two"):
        design(two_tasks, STEPS, X, *nodes)
