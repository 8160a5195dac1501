import json

import numpy as np
import pandas as pd
import pytest
from bids.modeling import hrf as pybids_hrf
from nilearn.glm.first_level import compute_regressor, glover_hrf

from bids_app.design.statsmodel import read_stats_model
from bids_app.errors import DataError, NothingSelectedError, UsageError
from bids_app.glm.regressors import event_peak, regressor
from tests.trees import CIFTI, Tree, only, said, stats_model, step, write, write_series

NAN = np.nan
TRIALS = pd.DataFrame(
    {
        "onset": [8.0, 30, 55, 78, 101, 130],
        "duration": 2.0,
        "trial_type": ["go", "stop", "go", "go", "stop", "go"],
        "gain": [10, 20, 30, 40, 50, 90],
        "rt": [0.5, NAN, 0.7, 1.2, NAN, 0.6],
        "hit": [1, 0, 0, 1, 1, 1],
    }
)
FACTOR, CONVOLVE = step("Factor", ["trial_type"]), step("Convolve", ["trial_type.*"])
SUBJECT = {
    "Level": "Subject",
    "Name": "subject",
    "GroupBy": ["subject", "contrast"],
    "Model": {"Type": "meta", "X": [1]},
    "DummyContrasts": {"Test": "t"},
}


def contrast(names, weights, test="t"):
    return [{"Name": "d", "ConditionList": names, "Weights": weights, "Test": test}]


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path).add(events=TRIALS)


def model(tree, steps=(FACTOR, CONVOLVE), x=(1, "trial_type.*"), *later, **run):
    return stats_model(tree.root / "model.json", list(steps), list(x), *later, **run)


def design(tree, *arguments, **run):
    return tree.design(stats_model=model(tree, *arguments, **run))


def test_a_model_gives_the_design_that_the_same_options_give(tree):
    steps = [FACTOR, step("Convolve", "trial_type.*", Model="glover", Derivative=True)]
    listed = contrast(["trial_type.go", "trial_type.stop"], ["1/2", -0.5])
    found = design(tree, steps, [1, "trial_type.*", "trans_?", "rot_?"], SUBJECT, Contrasts=listed)
    plain = tree.design(hrf="glover", hrf_derivatives=1, confounds=("motion6",))
    np.testing.assert_allclose(found.runs[0].fields, plain.runs[0].fields)
    np.testing.assert_allclose(found.runs[0].nuisance, plain.runs[0].nuisance)
    (only_one,) = found.contrasts
    assert only_one.weights == {"trial_type.go": 0.5, "trial_type.stop": -0.5}


@pytest.mark.parametrize(
    ("steps", "amplitudes"),
    [
        ([step("Demean", "gain", Output="v")], [-30, -20, -10, 0, 10, 50]),
        ([step("Demean", "rt", Output="v")], [-0.25, 0, -0.05, 0.45, 0, -0.15]),
        ([step("Scale", "gain", Output="v")], np.array([-30, -20, -10, 0, 10, 50]) / 800**0.5),
        (
            [step("Scale", "rt", Rescale=False, ReplaceNA="before", Output="v")],
            [0, -0.5, 0.2, 0.7, -0.5, 0.1],
        ),
        (
            [
                step("Scale", "rt", Demean=False, Rescale=False, ReplaceNa="after"),
                step("Demean", "rt", Output="v"),
            ],
            [0, -0.5, 0.2, 0.7, -0.5, 0.1],
        ),
        ([step("Threshold", "gain", Threshold=30, Binarize=True, Output="v")], [0, 0, 1, 1, 1, 1]),
        ([step("Threshold", "gain", Threshold=25, Above=False, Output="v")], [10, 20, 0, 0, 0, 0]),
        ([step("Product", ["gain", "rt"], Output="v")], [5, 0, 21, 48, 0, 54]),
        ([step("Sum", ["gain", "hit"], Weights=[1, -10], Output="v")], [0, 20, 30, 30, 40, 80]),
        ([FACTOR, step("AND", ["trial_type.go", "hit"], Output="v")], [1, 0, 0, 1, 0, 1]),
        ([step("Or", ["rt", "hit"], Output="v")], [1, 0, 1, 1, 1, 1]),
        ([step("Not", "hit", Output="v")], [0, 1, 1, 0, 0, 0]),
        ([step("Lag", "gain", Order=0, Output="v")], [10, 10, 20, 30, 40, 50]),
        ([step("Replace", "hit", Replace={"0": -1}, Output="v")], [1, -1, -1, 1, 1, 1]),
        (
            [step("Replace", "trial_type", Replace={"go": 2, "stop": 0}, Output="v")],
            [2, 0, 2, 2, 0, 2],
        ),
        ([step("Factor", "hit", Sep="_"), step("Rename", "hit_0", Output="v")], [0, 1, 1, 0, 0, 0]),
        (
            [
                step("Factor", "hit", Constraint="mean_zero", RefLevel=0),
                step("Copy", "hit.*", Output="v"),
            ],
            [1, -1, -1, 1, 1, 1],
        ),
        (
            [
                step("Split", "gain", By="trial_type"),
                step("Copy", "gain.trial_type[stop]", Output="v"),
            ],
            [0, 20, 0, 0, 50, 0],
        ),
        (
            [
                step(
                    "Filter", "gain", Query="trial_type == 'go' & ~(0.55 < rt < 0.65)", Output="v"
                ),
                step("Demean", "v"),
            ],
            np.array([-50, 0, 10, 40, 0, 0]) / 3,
        ),
        (
            [step("Orthogonalize", "gain", Other="hit", Output="v")],
            [-12.5, 20, 30, 17.5, 27.5, 67.5],
        ),
        (
            [step("Copy", "hit", Output="v"), step("DropNA", "v"), step("Select", "v")],
            TRIALS["hit"],
        ),
    ],
    ids=lambda value: value[-1]["Name"] if isinstance(value[0], dict) else "",
)
def test_transformations_give_what_arithmetic_by_hand_gives(tree, steps, amplitudes):
    run = design(tree, [*steps, step("Convolve", "v")], [1, "v"]).runs[0]
    expected = regressor(TRIALS["onset"], 2, run.times, amplitudes=amplitudes) / event_peak(2)
    np.testing.assert_allclose(run.fields["v"], expected, atol=1e-9)


def test_flags_and_numbers_in_quotes_mean_what_they_say(tree):
    def made(threshold, yes, no):
        steps = [
            step("Threshold", "gain", Threshold=threshold, Binarize=no),
            step("Convolve", "gain", Derivative=yes, Dispersion=no),
        ]
        return design(tree, steps, [1, "gain*"]).runs[0]

    quoted, plain = made("35", "True", "false"), made(35, True, False)
    assert quoted.events["amplitude"].tolist() == [40, 50, 90]
    assert list(quoted.nuisance.filter(like="gain")) == ["gain_derivative"]
    pd.testing.assert_frame_equal(quoted.nuisance, plain.nuisance)


def test_a_run_whose_columns_are_in_capitals_gives_the_same_design(tmp_path):
    tree = Tree(tmp_path).add("sub-01_task-a_run-1", events=TRIALS)
    tree.add("sub-01_task-a_run-2", events=TRIALS.rename(columns=str.upper))
    names = ["trial_type.*", "gai?"]
    first, second = design(tree, [step("Convolve", names)], names).runs
    assert list(first.fields) == ["trial_type.go", "trial_type.stop", "gain"]
    pd.testing.assert_frame_equal(first.fields, second.fields)


def test_response_times_can_be_assigned_as_durations(tree):
    assign = step("Assign", "rt", Target="trial_type.go", TargetAttr="duration")
    events = design(tree, [FACTOR, assign, CONVOLVE]).runs[0].events
    assert events["duration"].tolist() == [0.5, 0.7, 1.2, 0.6, 2, 2]


def test_confounds_can_be_transformed_and_the_hrf_given_in_the_model(tree):
    steps = [FACTOR, step("Product", ["trans_x", "rot_x"], Output="both")]
    own = {
        "X": [1, "trial_type.go", "both"],
        "HRF": {"Variables": ["trial_type.go"], "Model": "spm"},
    }
    found = design(tree, steps, Model=own)
    run = found.runs[0]
    assert list(run.nuisance) == ["both"] and said(found.warnings, "no slow drift")
    np.testing.assert_allclose(run.nuisance["both"], run.motion["trans_x"] * run.motion["rot_x"])


def test_a_level_that_a_participant_lacks_is_no_error_but_a_mistyped_one_is(tree):
    tree.add("sub-02_task-a", events=TRIALS.assign(trial_type="go"))
    names = ["trial_type.go", "trial_type.stop"]
    options = {"Contrasts": contrast(names, [1, -1]), "DummyContrasts": {"Test": "t"}}
    path = model(tree, [FACTOR, step("Convolve", names)], names, **options)
    lacks = only(tree.plan(participants=("02",), stats_model=path), "designs")
    assert [c.name for c in lacks.contrasts] == names[:1] and said(
        lacks.warnings, "'d' is left out"
    )
    with pytest.raises(UsageError, match=r"Did you mean 'trial_type\.stop'"):
        design(tree, x=[1, "trial_type.go", "trial_type.stp"])


@pytest.mark.parametrize("steps", [[], [FACTOR], [FACTOR, step("Convolve", "trial_type.go")]])
def test_the_hrf_of_a_model_needs_no_factor_and_convolves_once(tree, steps):
    own = {"X": [1, "trial_type.*"], "HRF": {"Variables": ["trial_type.*"], "Model": "spm"}}
    np.testing.assert_allclose(
        design(tree, steps, Model=own).runs[0].fields, tree.design().runs[0].fields
    )


def test_a_response_functions_name_may_bring_derivatives_also_of_a_level_that_a_run_lacks(tree):
    tree.add("sub-02_task-a", events=TRIALS.assign(trial_type="go"))
    hrf = {"Variables": ["trial_type.*"], "Model": "glover + derivative + dispersion"}
    own = {"X": [1, "trial_type.go", "trial_type.stop"], "HRF": hrf}
    found = tree.plan(stats_model=model(tree, [], Model=own), high_pass=128).designs
    plain = tree.plan(hrf="glover", hrf_derivatives=2, confounds=("none",)).designs
    assert len(found) == 2
    for ours, theirs in zip(found, plain, strict=True):
        np.testing.assert_allclose(ours.runs[0].fields, theirs.runs[0].fields)
        np.testing.assert_allclose(ours.runs[0].nuisance, theirs.runs[0].nuisance)


def test_the_spellings_of_the_standards_drafts_are_read(tree):
    listed = [{"Name": "d", "ConditionList": ["trial_type.go"], "Weights": [[-1]], "Type": "t"}]
    dummy = {"ConditionList": ["trial_type.stop"], "Type": "t"}
    found = design(tree, Transformations=[FACTOR, CONVOLVE], Contrasts=listed, DummyContrasts=dummy)
    assert [c.weights for c in found.contrasts] == [{"trial_type.go": -1}, {"trial_type.stop": 1}]
    assert [c.test for c in design(tree, DummyContrasts={"Type": "F"}).contrasts] == ["F", "F"]


def test_a_run_node_needs_subject_in_its_groups_only_with_several_participants(tree):
    assert len(design(tree, GroupBy=["run"]).fields) == 2
    with pytest.raises(UsageError, match="would pool participants"):
        design(tree.add("sub-02_task-a", events=TRIALS), GroupBy=["run"])


def test_a_regressor_that_is_empty_in_every_run_is_left_out_with_a_warning(tree):
    steps = [
        step("Threshold", "gain", Threshold=100, Output="big"),
        step("Convolve", ["hit", "big"]),
    ]
    found = design(tree, steps, [1, "hit", "big"])
    assert found.fields == ("hit",) and said(found.warnings, "'big'", "zero or n/a")


def test_dummy_contrasts_may_be_listed_by_a_pattern(tree):
    steps, dummy = [step("Convolve", ["trial_type.*", "gain"])], {"Contrasts": ["trial_type.*"]}
    found = design(tree, steps, [1, "gain", "trial_type.*"], DummyContrasts=dummy)
    assert [c.name for c in found.contrasts] == ["trial_type.go", "trial_type.stop"]


def test_the_models_input_selects_series(tree):
    tree.add("sub-01_task-b")
    content = json.loads(model(tree).read_text())
    path = write(tree.root / "model.json", content | {"Input": {"task": ["a"], "subject": "01"}})
    assert tree.design(stats_model=path).analysis.task == "a"
    with pytest.raises(NothingSelectedError):
        tree.plan(stats_model=write(path, content | {"Input": {"space": "T1w"}}))


def test_glover_is_noted_to_be_nilearns_function_and_not_that_of_pybids(tree):
    found = design(tree, [step("Convolve", "hit", Model="glover")], [1, "hit"])
    assert said(found.notes, "glover is nilearn's", "pybids", "peaks later")
    assert not said(design(tree).notes, "glover")
    run, condition = found.runs[0], (TRIALS["onset"], TRIALS["duration"], TRIALS["hit"])
    nilearns = compute_regressor(condition, "glover", run.times)[0][:, 0]
    assert np.corrcoef(run.fields["hit"], nilearns)[0, 1] > 0.999
    assert pybids_hrf.glover_hrf(1).argmax() > glover_hrf(1).argmax() + 25  # in 1/50 s


def test_options_that_the_model_decides_are_refused(tree):
    with pytest.raises(UsageError, match="--hrf and --high-pass cannot be given with --model"):
        tree.plan(stats_model=model(tree), hrf="spm", high_pass=100)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"Contrasts": contrast(["trial_type.go"], [[1], [2]])}, "only an F test takes several"),
        ({"Contrasts": contrast(["trial_type.go"], [1, -1])}, "one weight for each name"),
        ({"Contrasts": contrast(["trial_type.go"], ["2**9"])}, "must be a number or a fraction"),
        ({"Contrasts": contrast(["gain"], [1])}, "'gain', which is not in X"),
        ({"Contrast": []}, "cannot honour 'Contrast'. Did you mean 'Contrasts'"),
        ({"Level": "Subject", "GroupBy": ["subject", "contrast"]}, "cannot honour 'HighPass"),
        ({"GroupBy": ["subject", "contrast"]}, "cannot have 'contrast' in GroupBy"),
        ({"Model": {"X": [1], "Options": {"Mask": {"suffix": "dseg"}}}}, "honour this Mask"),
        ({"Model": {"X": [1], "Formula": "gain * rt"}}, "only if it is a sum of names"),
        ({"Model": {"X": [1], "Type": "meta"}}, "Type must be glm"),
        ({"Model": {"X": [1], "Software": {"surfbayes": {"draws": 5}}}}, "not under Software"),
        ({"Transformations": {"Transformer": "other"}}, "only Transformer"),
    ],
    ids=range(12),
)
def test_a_node_that_cannot_be_honoured_is_refused(tree, run, message):
    with pytest.raises(UsageError, match=f"model.json.*{message}"):
        read_stats_model(model(tree, **run))


@pytest.mark.parametrize(
    ("steps", "x", "error", "message"),
    [
        ([step("Smooth", "gain")], "gain", UsageError, "cannot honour 'Smooth'"),
        ([step("Demean", "gain", Dense=True)], "gain", DataError, "as a dense series"),
        ([step("Scale", "gain", Demean="no")], "gain", UsageError, "'no'. Write true or false"),
        ([step("Convolve", "gain", Model="fir")], "gain", UsageError, "spm or glover"),
        ([step("Lag", "gain", Shift=[1, 2])], "gain", UsageError, "one value for each Input"),
        ([], "gain", DataError, "not convolved"),
        ([step("Convolve", "gian")], "gian", DataError, "Did you mean 'gain'"),
        ([step("Convolve", "trial_type")], "trial_type", DataError, "Factor it first"),
        ([step("Convolve", "gain"), step("Scale", "gain")], "gain", DataError, "already convolved"),
        ([step("Sum", ["gain", "rt"], Output="v")], "v", DataError, "only some of the inputs"),
        ([step("Product", ["gain", "rot_x"], Output="v")], "v", DataError, "cannot be mixed"),
        ([step("Filter", "gain", Query="hit == '1'")], "gain", DataError, "text with a number"),
    ],
    ids=range(12),
)
def test_a_step_that_cannot_be_honoured_is_refused(tree, steps, x, error, message):
    with pytest.raises(error, match=f"model.json.*{message}"):
        design(tree, steps, [1, x])


def test_a_confound_cannot_be_in_a_contrast(tree):
    with pytest.raises(UsageError, match="'rot_x' is a nuisance term"):
        design(tree, x=["trial_type.*", "rot_x"], Contrasts=contrast(["rot_x"], [1]))


@pytest.mark.parametrize(
    "query", ["gain.to_csv({!r}) == 1", "@pd.Series(1).to_csv({!r})", "open({!r}, 'w') > 0"]
)
def test_a_query_is_never_run_as_code(tree, query):
    made = tree.root / "made"
    with pytest.raises(UsageError, match="must compare variables"):
        design(tree, [step("Filter", "gain", Query=query.format(str(made)))])
    assert not made.exists()


def test_the_manuals_example_is_a_model_that_is_honoured(tmp_path, pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "design.md").read_text()
    example = read_stats_model(
        write(tmp_path / "m.json", manual.split("```")[1].removeprefix("json"))
    )
    assert [contrast.name for contrast in example.run.contrasts] == ["trials", "gain", "loss"]
    assert example.datasets[0].x == ("1", "age")


def test_modulators_on_real_events_agree_with_nilearn(tmp_path, real_data):
    tree, tables = Tree(tmp_path), []
    for path in sorted((real_data / "bids-examples" / "ds005").glob("sub-01/func/*_events.tsv")):
        tables.append(pd.read_csv(write(tree.raw(path.name), path.read_bytes()), sep="\t"))
        write_series(tree.func(path.name.replace("events.tsv", CIFTI)), 240)
    names = ["trials", "gain", "loss"]
    steps = [
        step("Threshold", "gain", Binarize=True, Output="trials"),
        step("Demean", names[1:]),
        step("Convolve", names),
    ]
    for run, table in zip(design(tree, steps, [1, *names]).runs, tables, strict=True):
        heights = (table[names[1:]] - table[names[1:]].mean()).assign(trials=1)
        for name in names:
            condition = table["onset"], table["duration"], heights[name]
            theirs = compute_regressor(condition, "spm", run.times)[0][:, 0]
            assert np.corrcoef(run.fields[name], theirs)[0, 1] > 0.999
