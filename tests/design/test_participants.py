import numpy as np
import pandas as pd
import pytest

from bids_app.design.participants import group_design
from bids_app.design.statsmodel import read_stats_model
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.settings import GroupSettings
from tests.trees import said, stats_model, step, write

LABELS = [f"0{i}" for i in range(1, 9)]
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{label}" for label in LABELS],
        "group": ["patient"] * 3 + ["control"] * 5,
        "age": [31, 45.5, 52, 23, 27, 38, 61, 29],
        "site": [1, 2, 1, 2, 1, 2, 1, 2],
        "years at school": [9, 12, 16, 13, 11, 18, 10, 12],
    }
)
PATIENT, AGE = (PEOPLE["group"] == "patient").to_numpy(), PEOPLE["age"].to_numpy()
OUTCOME = 1 + 2 * PATIENT - 0.1 * AGE


def design(folder, formula="1 + group + age", table=PEOPLE, labels=LABELS, **contrasts):
    write(folder / "participants.tsv", table)
    return group_design(
        folder, labels, GroupSettings(formula=formula, contrasts=tuple(contrasts.items()))
    )


def estimates(found, outcome=OUTCOME):
    coefficients = np.linalg.lstsq(found.matrix, outcome)[0]
    return {name: weights @ coefficients for name, weights in found.terms.items()}


@pytest.mark.parametrize("formula", [None, "~ 1"])
def test_with_no_covariates_the_design_is_the_mean_and_needs_no_table(tmp_path, formula):
    found = group_design(tmp_path, LABELS, GroupSettings(formula=formula))
    assert estimates(found) == pytest.approx({None: OUTCOME.mean()})


@pytest.mark.parametrize("formula", ["1 + group + age", "~ age + C(group)", "0 + group + age"])
def test_by_default_the_terms_are_the_mean_each_difference_and_each_slope(tmp_path, formula):
    found = design(tmp_path, formula)
    assert estimates(found) == pytest.approx(
        {None: OUTCOME.mean(), "group patient Minus control": 2, "age": -0.1}
    )
    assert said(found.notes, "age", "centred on 38.31")


def test_a_level_stands_for_its_mean_at_the_average_covariates(tmp_path):
    asked = {"diff": "patient - control", "ctl": "group[control]", "decade": "10 * age"}
    assert estimates(design(tmp_path, **asked)) == pytest.approx(
        {None: OUTCOME.mean(), "diff": 2, "ctl": 1 - 0.1 * AGE.mean(), "decade": -1}
    )


def test_with_an_interaction_a_slope_is_averaged_over_the_groups(tmp_path):
    found = estimates(design(tmp_path, "group * age"), OUTCOME + 0.4 * PATIENT * AGE)
    assert found["age"] == pytest.approx(-0.1 + 0.4 * PATIENT.mean())
    assert found["group[patient] By age"] == pytest.approx(0.4)
    assert found["group patient Minus control"] == pytest.approx(2 + 0.4 * AGE.mean())


@pytest.mark.parametrize(
    ("formula", "outcome", "term", "value"),
    [
        ("scale(age)", AGE, "scale(age)", AGE.std(ddof=1)),
        ("log(age)", 3 * np.log(AGE), "log(age)", 3),
        ("age + I(age**2)", AGE**2, "age", 2 * AGE.mean()),
        ("C(site)", 5.0 * PEOPLE["site"], "site 2 Minus 1", 5),
        ("`years at school`", PEOPLE["years at school"], "years at school", 1),
    ],
    ids=range(5),
)
def test_the_functions_of_a_formula_do_what_they_say(tmp_path, formula, outcome, term, value):
    assert estimates(design(tmp_path, formula), outcome)[term] == pytest.approx(value)


def test_a_difference_that_the_formula_rules_out_is_not_a_default_term(tmp_path):
    assert "group patient Minus control" not in design(tmp_path, "group:age").terms


def test_rows_follow_the_members_and_others_do_not_count(tmp_path):
    table = PEOPLE.assign(age=PEOPLE["age"].astype(object).mask(PEOPLE.index == 7, "unknown"))
    found = design(tmp_path, "age", table, ["05", "02", "01"])
    np.testing.assert_allclose(found.matrix["age"], AGE[[4, 1, 0]] - AGE[[4, 1, 0]].mean())


def test_a_table_saved_by_a_spreadsheet_gives_the_same_design(tmp_path):
    table = PEOPLE.assign(participant_id=range(1, 9)).rename(columns=str.title)
    saved = table[::-1].to_csv(sep=";", decimal=",", index=False).encode("utf-8-sig")
    pd.testing.assert_frame_equal(design(tmp_path, table=saved).matrix, design(tmp_path).matrix)


def changed(column, row, value):
    return PEOPLE.assign(**{column: PEOPLE[column].astype(object).mask(PEOPLE.index == row, value)})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("age", 2, "n/a"), "has no age for sub-03"),
        (changed("group", 4, ""), "has no group for sub-05"),
        (PEOPLE[1:], "has no row for sub-01"),
        (changed("age", 0, "89+"), r"line 2: age is '89\+'.*C\(age\)"),
        (changed("group", 0, "Patient"), "both 'Patient' and 'patient'"),
        (changed("group", 0, "patient."), r"both 'patient\.' and 'patient'"),
        (pd.concat([PEOPLE, changed("age", 0, 5)[:1]]), "lines 2, 10: sub-01 has rows that differ"),
        (PEOPLE.assign(group="a"), "Every participant has group a"),
        (PEOPLE.assign(age=PATIENT * 10), r"collinear: .*group\[T.patient\], age"),
        (PEOPLE.assign(group=list("abcdefgh")), "9 columns for 8 participants"),
    ],
    ids=range(10),
)
def test_a_table_that_cannot_give_the_design_names_the_cause(tmp_path, table, message):
    with pytest.raises(DataError, match=message):
        design(tmp_path, table=table)


def test_a_formula_needs_the_table(tmp_path):
    with pytest.raises(MissingInputError, match=r"participants\.tsv"):
        group_design(tmp_path, LABELS, GroupSettings(formula="age"))


@pytest.mark.parametrize(
    ("formula", "contrasts", "message"),
    [
        ("grup", {}, "Did you mean 'group'"),
        ("age**2", {}, "has a power"),
        ("y ~ age", {}, "right-hand side"),
        ("age + (age | site)", {}, "not in a term of its own"),
        ("age + (1|site) + (1|group)", {}, "more than one term"),
        ("age + (1|sight)", {}, "Did you mean 'site'"),
        ("age +", {}, "cannot be read"),
        ("0 + age", {}, "has no intercept"),
        ("group", {"d": "patients - control"}, "Did you mean 'patient'"),
        ("group", {"d": "patient - group[patient]"}, "is zero"),
        ("group", {"a-b": "patient", "a_b": "control"}, "would both be"),
        (None, {"d": "age"}, "needs --group-formula"),
    ],
)
def test_a_mistaken_formula_or_contrast_is_refused(tmp_path, formula, contrasts, message):
    with pytest.raises(UsageError, match=message):
        design(tmp_path, formula, **contrasts)


@pytest.mark.parametrize(
    "formula",
    ["open(@, 'w')", "{age.to_csv(@)}", "I(age.to_csv(@))", "C(age.to_csv(@))", "`open(@, 'w')`"],
)
def test_a_formula_is_never_run_as_code(tmp_path, formula):
    with pytest.raises(UsageError):
        design(tmp_path, formula.replace("@", repr(str(tmp_path / "made"))))
    assert not (tmp_path / "made").exists()


def from_node(folder, steps, model, table=PEOPLE, settings=None, **keys):
    write(folder / "participants.tsv", table)
    node = {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": model}
    node |= {"Transformations": {"Instructions": steps}} | keys
    path = stats_model(folder / "model.json", [], ["a"], node)
    return group_design(folder, LABELS, settings or GroupSettings(), read_stats_model(path))


def test_a_dataset_node_is_the_design_as_written(tmp_path):
    names = ["group.patient", "group.control"]
    listed = [{"Name": "d", "ConditionList": names, "Weights": [1, -1], "Test": "t"}]
    steps, dummy = [step("Factor", "group")], {"Test": "t", "Contrasts": ["age", names[1]]}
    found = from_node(
        tmp_path, steps, {"X": ["group.*", "age"]}, Contrasts=listed, DummyContrasts=dummy
    )
    assert estimates(found) == pytest.approx({"d": 2, "age": -0.1, "group.control": 1})


def test_a_nodes_intercept_is_the_plain_mean_only_when_covariates_are_centred(tmp_path):
    outcome, model = 1 - 0.1 * AGE, {"X": [1, "age"]}
    centred = from_node(tmp_path, [step("Demean", "age")], model)
    assert estimates(centred, outcome) == pytest.approx({None: outcome.mean(), "age": -0.1})
    assert estimates(from_node(tmp_path, [], model), outcome) == pytest.approx(
        {"Intercept": 1, "age": -0.1}
    )


def test_a_node_may_have_a_formula(tmp_path):
    found = from_node(tmp_path, [], {"Formula": "1 + group + age"})
    assert estimates(found) == pytest.approx({"Intercept": 1, "group[T.patient]": 2, "age": -0.1})


def test_a_nodes_formula_may_name_families_and_its_two_valued_columns_make_groups(tmp_path):
    table = PEOPLE.assign(family=[*"aabbccdd"])
    found = from_node(tmp_path, [], {"Formula": "1 + group + age + (1|family)"}, table)
    assert found.dependence.families == (0, 0, 1, 1, 2, 2, 3, 3) and not found.warnings
    assert found.dependence.groups == (0, 0, 0, 1, 1, 1, 1, 1)
    equal = from_node(tmp_path, [], {"Formula": "group"}, table, GroupSettings(variance="equal"))
    assert not equal.dependence.groups and said(equal.warnings, "Add (1|family)")


def test_a_node_names_a_missing_covariate_or_level_and_excludes_the_options(tmp_path):
    with pytest.raises(DataError, match="has no age for sub-03"):
        from_node(tmp_path, [step("Scale", "age")], {"X": [1, "age"]}, changed("age", 2, "n/a"))
    with pytest.raises(DataError, match=r"Did you mean 'group\.patient'"):
        from_node(tmp_path, [step("Factor", "group")], {"X": [1, "group.patients"]})
    with pytest.raises(UsageError, match="Use one or the other"):
        from_node(tmp_path, [], {"X": [1]}, settings=GroupSettings(formula="age"))
