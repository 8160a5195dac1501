"""Group designs with variance groups, sessions and families."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_app.design.group_designs import table_design
from bids_app.design.participants import group_design, has_session_rows
from bids_app.errors import DataError, UsageError
from bids_app.settings import GroupSettings
from tests.trees import said, write

LABELS = [f"{number:02d}" for number in range(1, 13)]
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{label}" for label in LABELS],
        "group": ["patient"] * 4 + ["control"] * 8,
        "sex": [*"FFFM", *"FM" * 4],
        "age": 20.0 + np.arange(12) ** 2 % 17,
    }
)
SESSIONS = {label: ["1", "2", "3"] for label in LABELS} | {"02": ["1"], "07": ["1", "3"]}
VISITS = pd.DataFrame(
    [(f"sub-{who}", one, 6 * int(one) + int(who) / 4) for who in LABELS for one in SESSIONS[who]],
    columns=["participant_id", "session", "months"],
).merge(PEOPLE)
IS_PATIENT = (VISITS.group == "patient").to_numpy()


def groups(design):
    return [design.dependence.group_names[code] for code in design.dependence.groups]


def estimate(design, outcome, weights):
    return weights @ np.linalg.lstsq(design.matrix, outcome)[0]


def of_people(folder, formula, table=PEOPLE, **options):
    write(folder / "participants.tsv", table)
    return group_design(folder, LABELS, GroupSettings(formula=formula, **options))


def sessions_file(folder, name):
    return folder / name / f"{name}_sessions.tsv"


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "participants.tsv", PEOPLE)
    for name, own in VISITS.groupby("participant_id"):
        table = pd.DataFrame({"session_id": "ses-" + own.session, "months": own.months})
        write(sessions_file(tmp_path, name), table.assign(drug=["on", "off", "on"][: len(own)]))
    return tmp_path


def of_visits(folder, formula, **options):
    return group_design(folder, LABELS, GroupSettings(formula=formula, **options), None, SESSIONS)


def test_each_level_between_people_is_a_variance_group_unless_they_are_to_be_equal(tmp_path):
    assert groups(of_people(tmp_path, "group + age")) == list("group " + PEOPLE.group)
    assert not groups(of_people(tmp_path, "group + age", variance="equal"))
    assert not groups(of_people(tmp_path, "age"))


def test_a_number_with_two_values_makes_groups_too(tmp_path):
    found = of_people(tmp_path, "ill", PEOPLE.assign(ill=[1] * 4 + [0] * 8))
    assert groups(found) == ["ill 1"] * 4 + ["ill 0"] * 8


@pytest.mark.parametrize("formula", ["group + sex", "sex * group"])
def test_cells_that_are_too_small_stay_with_the_rest_of_their_group(tmp_path, formula):
    found = of_people(tmp_path, formula)
    controls = ["group control, sex F", "group control, sex M"] * 4
    assert groups(found) == ["group patient"] * 4 + controls
    assert said(found.warnings, "Within group patient", "levels of sex share one variance")


def test_a_group_of_three_shares_the_others_variance_with_a_warning(tmp_path):
    found = of_people(tmp_path, "group", PEOPLE.assign(group=["a"] * 3 + ["b"] * 9))
    assert not groups(found) and said(found.warnings, "levels of group share one variance")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + group * session", True),
        ("months", True),
        ("C(drug) + age", True),
        ("age + (1|participant_id)", True),
        ("group + age", False),
        ("age + (1|sex)", False),
        (None, False),
    ],
)
def test_the_rows_are_sessions_if_the_formula_names_what_only_they_have(study, formula, expected):
    assert has_session_rows(study, formula) is expected


def test_group_by_time_is_estimated_with_missed_visits(study):
    last = (VISITS.session == "3").to_numpy()
    outcome = 1 + 2 * IS_PATIENT + 0.5 * last + 3 * IS_PATIENT * last
    asked = (("change", "(patient:3 - patient:1) - (control:ses-3 - control:ses-1)"),)
    visits = (("visits", "session[2] - session[1]; 3 - 1"),)
    found = of_visits(study, "1 + group * session", contrasts=asked, f_contrasts=visits)
    assert estimate(found, outcome, found.terms["change"]) == pytest.approx(3)
    both = estimate(found, outcome, found.f_terms["visits"])
    assert both == pytest.approx([0, 0.5 + 3 * IS_PATIENT.mean()])
    assert list(found.matrix.index) == list(VISITS.participant_id + "_ses-" + VISITS.session)
    assert found.dependence.people == tuple(pd.factorize(VISITS.participant_id)[0])
    assert groups(found) == list("group " + VISITS.group)
    assert said(found.notes, "33 sessions of 12 participants, who have 1 to 3 each")


def test_each_group_has_a_slope_over_its_peoples_own_months(study):
    found = of_visits(study, "group * months")
    outcome = VISITS.months * np.where(IS_PATIENT, -0.3, 0.1)
    assert estimate(found, outcome, found.weights("patient:months")) == pytest.approx(-0.3)
    assert estimate(found, outcome, found.weights("months:control")) == pytest.approx(0.1)


def test_one_sessions_table_for_the_dataset_gives_the_same_design(study):
    expected = of_visits(study, "group + months").matrix
    for path in study.glob("sub-*/*_sessions.tsv"):
        path.unlink()
    table = VISITS.rename(columns={"session": "session_id"})
    write(study / "sessions.tsv", table[["participant_id", "session_id", "months"]][::-1])
    pd.testing.assert_frame_equal(of_visits(study, "group + months").matrix, expected)


def test_sessions_alone_need_no_table(tmp_path):
    assert list(of_visits(tmp_path, "session").terms)[1:] == [f"session {n} Minus 1" for n in "23"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "sub-07_sessions.tsv has no months for sub-07_ses-1, sub-07_ses-3"),
        ("ses-1\t3\ton", "sub-07_sessions.tsv has no months for sub-07_ses-3"),
        ("ses-1\t3\ton\nses-3\tn/a\ton", "has no months for sub-07_ses-3"),
        ("ses-1\t3\ton\nses-3\t1 year\ton", "sub-07_sessions.tsv, line 3: months is '1 year'"),
        ("ses-1\t3\ton\nses-3\t9\tOn", "has 'on' in drug, but .*sub-07_sessions.tsv has 'On'"),
        ("ses-1\t3\ton\nses-3\t9\ton\nses-3\t8\ton", "lines 3, 4: ses-3 has rows that differ"),
    ],
    ids=range(6),
)
def test_a_fault_in_a_sessions_table_is_named(study, text, message):
    sessions_file(study, "sub-07").unlink()
    if text:
        write(sessions_file(study, "sub-07"), f"session_id\tmonths\tdrug\n{text}\n")
    with pytest.raises(DataError, match=message):
        of_visits(study, "months + drug")


def test_a_column_of_both_tables_is_the_participants_unless_the_rows_are_sessions(study):
    write(study / "participants.tsv", PEOPLE.assign(months=PEOPLE.age))
    assert not has_session_rows(study, "months")
    found = group_design(study, LABELS, GroupSettings(formula="months"))
    assert found.centres["months"] == pytest.approx(PEOPLE.age.mean())
    assert said(found.notes, "add (1|participant_id)")
    found = of_visits(study, "months + (1|participant_id)")
    assert found.centres["months"] == pytest.approx(VISITS.months.mean())


TWINS = PEOPLE.assign(Family_ID=[*"aabbccdde", "n/a", "None", "None"])


@pytest.mark.parametrize("formula", ["age + (1|Family_ID)", "( 1 | `family id` ) + age"])
def test_relatives_go_together_and_someone_with_no_family_stands_alone(tmp_path, formula):
    found = of_people(tmp_path, formula, TWINS)
    assert found.dependence.families == (0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 7)
    assert list(found.matrix.columns) == ["Intercept", "age"] and not found.warnings


def test_families_and_sessions_go_together(study):
    write(study / "participants.tsv", TWINS)
    found = of_visits(study, "months + (1|subject) + (1|Family_ID)").dependence
    assert (len(set(found.people)), len(set(found.families))) == (12, 8)
    assert said(of_visits(study, "months").warnings, "8 participants share their Family_ID")
    with pytest.raises(DataError, match="the sessions of sub-01 differ"):
        of_visits(study, "months + (1|drug)")


@pytest.mark.parametrize("formula", [None, "age", "age + (1|sex)"])
@pytest.mark.parametrize("column", ["family", "Family_ID", "twin_pair", "Mother_ID"])
def test_relatives_whom_the_formula_ignores_get_a_warning(tmp_path, formula, column):
    found = of_people(tmp_path, formula, TWINS.rename(columns={"Family_ID": column}))
    assert said(found.warnings, f"Add (1|{column})")


def test_columns_that_name_no_relatives_get_no_warning(tmp_path):
    table = PEOPLE.assign(family=range(12), family_history=[*"aabbcc"] * 2, twin=["yes", "no"] * 6)
    assert not of_people(tmp_path, "age", table).warnings


def test_a_table_in_memory_gives_the_commands_design(study):
    formula = "group * session + months"
    ours, commands = table_design(VISITS, formula), of_visits(study, formula)
    np.testing.assert_allclose(ours.matrix, commands.matrix)
    assert ours.dependence == commands.dependence
    coded = PEOPLE.assign(site=pd.Categorical([1, 2, 3] * 4))
    assert "site 3 Minus 1" in table_design(coded, "site").terms
    with pytest.raises(UsageError, match="not a column of the design"):
        table_design(PEOPLE, "height")


@settings(max_examples=5)
@given(st.permutations(range(len(VISITS))), st.permutations(["sex", "group * months"]))
def test_rows_and_terms_in_another_order_give_one_answer(order, terms):
    outcome = np.random.default_rng(0).normal(size=len(VISITS))
    first = table_design(VISITS, "sex + group * months")
    second = table_design(VISITS.iloc[order], " + ".join(terms))
    assert groups(second) == [groups(first)[row] for row in order]
    for name, weights in first.terms.items():
        expected = estimate(first, outcome, weights)
        assert estimate(second, outcome[order], second.terms[name]) == pytest.approx(expected)
