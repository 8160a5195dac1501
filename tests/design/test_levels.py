"""One level in two spellings is refused in every table, and never becomes two levels."""

import pandas as pd
import pytest

from bids_app.errors import DataError
from bids_app.formats.spelling import plain_spelling
from bids_app.inputs.discovery.scans import session_row
from tests.design.test_published_models import GO, STEPS, X, estimates
from tests.design.test_statsmodel import TRIALS, contrast, design
from tests.trees import Tree, later_node, step, write


@pytest.mark.parametrize(
    ("one", "other", "is_alike"),
    [
        ("active", "Active", True),
        ("left hand", "Left_Hand", True),
        ("no-go", "nogo", True),
        ("dose 1", "dose1", True),
        ("placebo.", "placebo", True),
        ("1_12", "11_2", False),
        ("CS-", "CS", False),
        ("offer-1", "offer1", False),
    ],
)
def test_spellings_are_alike_unless_a_sign_or_a_number_tells_them_apart(one, other, is_alike):
    assert (plain_spelling(one) == plain_spelling(other)) == is_alike


def drug_design(folder, drugs, x, steps=(), table="sessions"):
    tree = Tree(folder)
    for visit, drug in enumerate(drugs, 1):
        tree.add(f"sub-01_ses-0{visit}_task-a", events=TRIALS)
        if table == "scans":
            row = {"filename": [f"func/sub-01_ses-0{visit}_task-a_bold.nii.gz"], "drug": [drug]}
            write(folder / f"sub-01/ses-0{visit}/sub-01_ses-0{visit}_scans.tsv", pd.DataFrame(row))
    if table == "sessions":
        rows = {"session_id": [f"ses-0{visit}" for visit in "1234"], "drug": drugs}
        write(folder / "sub-01/sub-01_sessions.tsv", pd.DataFrame(rows))
    node = later_node(
        "Subject",
        "s",
        ["subject", "contrast"],
        {"X": x},
        Contrasts=contrast(["drug.active", "drug.placebo"], [1, -1]),
        Transformations=list(steps),
    )
    return design(tree, STEPS, X, node)


@pytest.mark.parametrize("table", ["sessions", "scans"])
@pytest.mark.parametrize(
    ("x", "steps"), [(["drug"], []), (["drug.*"], [step("Factor", "drug")]), (["drug.*"], [])]
)
def test_a_level_in_two_spellings_is_refused_among_sessions_and_scans(tmp_path, table, x, steps):
    with pytest.raises(DataError, match=rf"{table}\.tsv has (both )?'active'.*'Active'"):
        drug_design(tmp_path, ["placebo", "active", "placebo", "Active"], x, steps, table)


@pytest.mark.parametrize("x", [["drug"], ["drug.active", "drug.placebo"]])
def test_a_participant_who_spells_a_level_unlike_the_model_is_refused(tmp_path, x):
    with pytest.raises(DataError, match=r"sessions\.tsv has 'Active'.*model\.json has 'active'"):
        drug_design(tmp_path, ["placebo", "Active"] * 2, x)


@pytest.mark.parametrize(
    ("last", "steps"),
    [("active", []), ("Active", [step("Replace", "drug", Replace={"Active": "active"})])],
)
def test_every_session_of_a_level_is_in_its_contrast(tmp_path, last, steps):
    found = drug_design(tmp_path, ["placebo", "active", "placebo", last], ["drug"], steps)
    assert estimates(found, [1, 2, 1, 6])[f"{GO}_d"] == pytest.approx(3)


def test_a_sessions_row_is_found_as_a_spreadsheet_saves_it_but_must_be_the_only_one(tmp_path):
    path = tmp_path / "sub-01/sub-01_sessions.tsv"
    write(path, "Session ID;months\n1;0\n2;6,5\nSes-late;9\nlate;10\n")
    assert session_row(tmp_path, "01", "02").numbers("months").tolist() == [6.5]
    assert session_row(tmp_path, "01", "03") is None
    with pytest.raises(DataError, match="lines 4, 5: ses-late has rows that differ"):
        session_row(tmp_path, "01", "late")
    write(tmp_path / "sessions.tsv", "participant_id,session_id,months\n1,2,3\n2,1,0\n2,2,4\n")
    assert session_row(tmp_path, "02", "02").numbers("months").tolist() == [4]


def renamed(**names):
    return TRIALS.replace({"trial_type": names})


@pytest.fixture
def two_runs(tmp_path):
    tree = Tree(tmp_path).add("sub-01_task-a_run-1", events=TRIALS)
    return tree.add("sub-01_task-a_run-2", events=renamed(go="Go"))


def test_a_condition_in_two_spellings_is_refused_until_a_contrast_names_both(two_runs):
    with pytest.raises(DataError, match=r"run-1_events.tsv has 'go'.*run-2_events.tsv has 'Go'"):
        two_runs.design(contrasts=(("d", "go - stop"),))
    assert two_runs.design(contrasts=(("d", "go - Go"),)).fields == ("Go", "go", "stop")


@pytest.mark.parametrize(
    ("steps", "name"),
    [
        ([], GO),
        ([step("Filter", "hit", Query="trial_type == 'go'")], "hit"),
        ([step("Copy", "trial_type==go", Output="v")], "v"),
        ([step("Demean", "gain", Groupby="trial_type")], "gain"),
    ],
)
def test_a_model_is_refused_however_it_uses_a_column_with_two_spellings(two_runs, steps, name):
    steps = [*steps, step("Convolve", name)]
    with pytest.raises(DataError, match=r"run-1_events.tsv has 'go'.*run-2_events.tsv has 'Go'"):
        design(two_runs, steps, [1, name])
    merge = step("Replace", "trial_type", Replace={"Go": "go"})
    first, second = design(two_runs, [merge, *steps], [1, name]).runs
    assert second.fields[name].any() and first.fields.equals(second.fields)


def test_a_column_that_the_model_does_not_use_may_have_any_spelling(two_runs):
    assert design(two_runs, [step("Convolve", "gain")], [1, "gain"]).fields == ("gain",)


def test_a_participant_who_spells_a_condition_unlike_the_rest_or_a_contrast_fails_alone(tmp_path):
    tree = Tree(tmp_path).add(events=renamed(go="Go"))
    tree.add("sub-02_task-a", events=TRIALS).add("sub-03_task-a", events=TRIALS)
    plan = tree.plan()
    ((name, error),) = plan.failures
    assert (name, len(plan.designs)) == ("sub-01_task-a", 2)
    assert "has 'Go', but other participants or sessions have 'go'" in str(error)
    with pytest.raises(DataError, match="has 'Go', but a contrast has 'go'"):
        tree.design(participants=("01",), contrasts=(("d", "go - stop"),))


def test_a_scans_table_overrides_the_sessions_table_whatever_the_case_of_its_column(tmp_path):
    table = "filename\tDRUG\nfunc/sub-01_ses-03_task-a_bold.nii.gz\tactive\n"
    write(tmp_path / "sub-01/ses-03/sub-01_ses-03_scans.tsv", table)
    found = drug_design(tmp_path, ["placebo", "active"] * 2, ["drug"])
    assert estimates(found, [1, 2, 3, 7])[f"{GO}_d"] == pytest.approx(3)
