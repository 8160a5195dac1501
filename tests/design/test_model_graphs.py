"""The nodes after a Stats Model's Run node, and the edges between them."""

import numpy as np
import pandas as pd
import pytest

from bids_app.design.participants import group_design
from bids_app.design.statsmodel import read_stats_model
from bids_app.errors import DataError, UsageError
from bids_app.settings import GroupSettings
from tests.trees import later_node, linked_model, said, step, write

LABELS = [f"0{i}" for i in range(1, 8)]
PEOPLE = pd.DataFrame(
    {
        "participant_id": LABELS,
        "arm": ["wide", "even", "wide", "even", "wide", "even", "even"],
        "age": [20, 30, 40, 50, 90, 60, 20],
    }
)
OUTCOME = pd.Series([1.0, 10, 2, 20, 6, 30, 60], [f"sub-{label}" for label in LABELS])
SUBJECT = later_node("Subject", "subject", ["subject", "contrast"], {"Type": "Meta", "X": [1]})
GROUP = later_node("Dataset", "all")
UP = ("run", "subject")


def design(folder, nodes, *edges):
    write(folder / "participants.tsv", PEOPLE)
    path = linked_model(folder / "model.json", [], ["gain", "loss"], nodes, edges)
    return group_design(folder, LABELS, GroupSettings(), read_stats_model(path))


def estimates(found):
    return {
        name: weights @ np.linalg.lstsq(part.matrix, OUTCOME[part.matrix.index])[0]
        for part in found.regressions
        for name, weights in part.terms.items()
    }


def test_each_dataset_node_and_each_of_its_groups_is_a_regression_of_its_own(tmp_path):
    def listed(name, columns, weights):
        return [{"Name": name, "ConditionList": columns, "Weights": weights, "Test": "t"}]

    arms = listed("gap", ["C(arm)[T.wide]", "C(arm)[T.even]"], [1, -1])
    found = design(
        tmp_path,
        [
            SUBJECT,
            later_node("Dataset", "up", ["contrast", "arm"], DummyContrasts={"Test": "t"}),
            later_node("Dataset", "down", Contrasts=listed("minus", [1], [-1])),
            later_node("Dataset", "arms", [], {"Formula": "0 + C(arm)"}, Contrasts=arms),
        ],
        UP,
        ("subject", "up"),
        ("subject", "down"),
        ("subject", "arms", {"contrast": ["loss"]}),
    )
    expected = {"up arm even": 30, "up arm wide": 3, "down minus": -OUTCOME.mean(), "arms gap": -27}
    assert estimates(found) == pytest.approx(expected)
    assert [part.contrasts for part in found.parts] == [None, None, None, ("loss",)]
    assert list(found.matrix.index) == list(OUTCOME.index)
    assert (found.matrix @ found.terms["up arm wide"]).tolist() == [1, 0, 1, 0, 1, 0, 0]


def test_a_nodes_transformations_act_within_each_of_its_groups(tmp_path):
    centred = {"Transformations": {"Instructions": [step("Demean", "age")]}}
    node = later_node("Dataset", "all", ["contrast", "arm"], {"X": [1, "age"]}, **centred)
    found = estimates(design(tmp_path, [node]))
    assert (found["all arm even"], found["all arm wide"]) == pytest.approx((30, 3))


@pytest.mark.parametrize(
    ("first", "second", "mean"),
    [
        ({}, {"arm": "wide"}, 3),
        ({"subject": ["01", "sub-02", "03"]}, {"subject": ["02", "03", "04"]}, 6),
        ({"arm": ["even"]}, {"age": [20, 30]}, 35),
    ],
)
def test_the_filters_on_the_way_to_a_node_choose_its_participants(tmp_path, first, second, mean):
    found = design(tmp_path, [SUBJECT, GROUP], (*UP, first), ("subject", "all", second))
    assert estimates(found) == pytest.approx({"all": mean})


def test_a_filter_that_names_somebody_absent_says_so(tmp_path):
    found = design(tmp_path, [GROUP], ("run", "all", {"subject": ["01", "02", "3"]}))
    assert said(found.notes, "to 2 participants") and said(found.notes, "asks for sub-3")


def test_one_node_of_everybody_keeps_the_plain_names(tmp_path):
    found = design(tmp_path, [SUBJECT, GROUP], UP, ("run", "all", {"contrast": "gain"}))
    assert (list(found.terms), found.contrasts) == ([None], ("gain",))


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ([SUBJECT | {"Model": {"X": [1], "Type": "anova"}}], [], "Type must be glm or meta"),
        ([SUBJECT | {"GroupBy": ["subject"]}], [], "would pool different contrasts"),
        ([SUBJECT | {"GroupBy": ["contrast"]}], [], "would pool participants"),
        ([GROUP | {"GroupBy": ["contrast", "run"]}], [], "cannot have 'run'"),
        ([SUBJECT, SUBJECT], [], "different names"),
        ([GROUP, GROUP | {"Name": "more"}], [], "list Edges"),
        ([SUBJECT], [("subject", "run")], "not at a higher level"),
        ([SUBJECT], [("run", "subjects")], "Did you mean 'subject'"),
        ([SUBJECT, GROUP], [UP], "one edge must lead to 'all'"),
        ([GROUP], [("run", "all", {"contrast": ["los"]})], "Did you mean 'loss'"),
        ([GROUP], [("run", "all", {"contrast": []})], "let no contrast pass"),
        ([GROUP], [("run", "all", {"run": [1]})], "cannot select by run"),
    ],
    ids=range(12),
)
def test_a_graph_that_cannot_be_honoured_is_refused(tmp_path, nodes, edges, message):
    with pytest.raises(UsageError, match=f"model.json.*{message}"):
        design(tmp_path, nodes, *edges)


@pytest.mark.parametrize(
    ("takes", "message"),
    [
        ({"arm": ["wide", "evens"]}, "Did you mean 'even'"),
        ({"arms": ["wide"]}, "Did you mean 'arm'"),
        ({"subject": ["09"]}, "no participant"),
    ],
)
def test_a_filter_that_misses_the_participants_is_refused(tmp_path, takes, message):
    with pytest.raises(DataError, match=f"Node 'all'.*{message}"):
        design(tmp_path, [GROUP], ("run", "all", takes))
