import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from bids_app.design.contrasts import file_label
from bids_app.design.designs import plan_designs
from bids_app.errors import DataError, UsageError
from bids_app.formats import limits
from bids_app.glm.regressors import event_peak, regressor
from bids_app.settings import DesignSettings
from tests.trees import CIFTI, EVENTS, Tree, only, said, write, write_series

HEADER = "onset\tduration\ttrial_type\n"


def events(*names):
    onsets = np.linspace(5, 135, 2 * len(names))
    return pd.DataFrame({"onset": onsets, "duration": 6, "trial_type": [*names, *names[::-1]]})


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)


def test_each_condition_is_a_contrast_and_the_users_follow(tree):
    design = tree.add().design(contrasts=(("Face > house", "face - house"),))
    assert [(file_label(c.name), c.weights) for c in design.contrasts] == [
        ("face", {"face": 1}),
        ("house", {"house": 1}),
        ("Facehouse", {"face": 1, "house": -1}),
    ]
    assert not design.warnings
    assert json.loads(json.dumps(design.description))["Runs"][0]["Events"] == {
        "face": 2,
        "house": 2,
    }
    assert {path.suffix for path in design.sources} == {".tsv", ".json"}
    assert pickle.dumps(design)


def test_all_runs_share_one_scale_that_of_the_median_duration(tree):
    tree.add("sub-01_task-a_run-1", events=HEADER + "10\t1\ta\n100\t1\ta\n")
    tree.add("sub-01_task-a_run-2", events=HEADER + "100\t20\ta\n")
    design = tree.design()
    assert design.peaks == {"a": event_peak(1)}
    second = design.runs[1]
    np.testing.assert_allclose(second.fields["a"] * event_peak(1), regressor(100, 20, second.times))


def test_derivatives_are_nuisance_terms_that_leave_the_fields_alone(tree):
    plain, run = (tree.add().design(hrf="glover", hrf_derivatives=n).runs[0] for n in (0, 2))
    pd.testing.assert_frame_equal(plain.fields, run.fields)
    added = run.nuisance.drop(columns=plain.nuisance.columns)
    assert list(added) == [
        f"{c}_{d}" for c in ("face", "house") for d in ("derivative", "dispersion")
    ]
    np.testing.assert_allclose(run.fields["face"] @ added.filter(like="face"), 0, atol=1e-9)


def test_a_condition_that_a_run_lacks_is_a_column_of_zeros(tree):
    tree.add("sub-01_task-a_run-1", events=events("a", "b")).add(
        "sub-01_task-a_run-2", events=events("b")
    )
    design = tree.design()
    assert [run.fields.any().tolist() for run in design.runs] == [[True, True], [False, True]]
    assert said(design.warnings, "'a' does not occur in sub-01_task-a_run-2")


def test_a_condition_that_a_participant_or_task_lacks_is_no_error(tree):
    tree.add().add("sub-02_task-a", events=events("face")).add("sub-01_task-b", events=events("x"))
    settings = DesignSettings(contrasts=(("d", "face - house"),))
    plan = plan_designs(tree.find(), settings)
    has, other_task, lacks = plan.designs
    assert [[c.name for c in own.contrasts] for own in plan.designs] == [
        ["face", "house", "d"],
        ["x"],
        ["face"],
    ]
    assert (
        said(lacks.warnings, "'d' is left out", "'house'")
        and not has.warnings + other_task.warnings
    )
    assert said(plan.warnings, "sub-02_task-a has no 'house'")
    alone = only(plan_designs(tree.find(participants=("02",)), settings), "designs")
    assert alone.contrasts == lacks.contrasts


def test_a_name_that_nobody_has_is_an_error_that_suggests_the_nearest(tree):
    with pytest.raises(UsageError, match=r"'huose'.*Did you mean 'house'"):
        tree.add().plan(contrasts=(("d", "face - huose"),))


def test_any_name_works_in_a_contrast_and_only_labels_are_cleaned(tree):
    tree.add(events=events("2-back", "go left", "café (hot)"))
    design = tree.design(contrasts=(("d", "2-back - (go left + café (hot)) / 2"),))
    assert [file_label(c.name) for c in design.contrasts] == ["2back", "cafehot", "goleft", "d"]
    assert design.contrasts[-1].matrix(design.fields).tolist() == [[1, -0.5, -0.5]]


def test_names_in_other_scripts_get_labels_and_those_that_differ_in_case_a_warning(tree):
    tree.add(events=events("лицо 1", "дом 1", "Go", "go"))
    design = tree.design(contrasts=(("d", "Go - go"),))
    assert [file_label(c.name) for c in design.contrasts] == ["Go", "go", "1gtbyh", "1otbin3b", "d"]
    assert said(design.warnings, "'Go' and 'go' differ only in case")


def test_conditions_that_clash_as_labels_are_an_error_until_they_are_given_their_own(tree):
    tree.add(events=events("CS+", "CS-", "~"))
    with pytest.raises(UsageError, match=r"'CS\+'.* would share its file names with 'CS-'"):
        tree.design()
    design = tree.design(contrasts=(("CSplus", "CS+"), ("CSminus", "CS-"), ("face", "~")))
    assert [file_label(c.name) for c in design.contrasts] == ["CSplus", "CSminus", "face"]


@pytest.mark.parametrize("names", [("a-b", "a_b"), ("d", "face!")])
def test_contrasts_that_clash_as_labels_are_an_error(tree, names):
    with pytest.raises(UsageError, match="would both be"):
        tree.add().design(
            contrasts=tuple(zip(names, ("face - house", "house - face"), strict=True))
        )


def test_events_with_no_trial_type_are_one_condition_named_after_the_task(tree):
    design = tree.add(events="onset\tduration\n10\t5\n100\t5\n").design()
    assert design.fields == ("a",) and said(design.warnings, "no trial_type column")


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("n/a\t2\tface", "line 6: no onset; left out"),
        ("160\t2\tface", "line 6: outside the run of 160 s; left out"),
        ("-90\t2\tface", "line 6: outside the run"),
        ("30\t2\tn/a", "line 6: no trial_type; left out"),
        ("159\t1\tlate", "'late' has no response in the volumes that are used"),
    ],
)
def test_an_event_that_cannot_be_used_is_left_out_and_named(tree, row, warning):
    clean = tree.add().design()
    design = tree.add(events=EVENTS + row).design()
    pd.testing.assert_frame_equal(design.runs[0].fields, clean.runs[0].fields)
    assert said(design.warnings, warning)


@pytest.mark.parametrize("duration", ["0", "n/a"])
def test_no_duration_is_an_impulse_and_a_negative_onset_is_valid(tree, duration):
    design = tree.add(
        events=f"{HEADER}-3\t{duration}\ta\n101\t{duration}\ta\n", StartTime=0
    ).design()
    np.testing.assert_allclose(design.runs[0].fields["a"][[1, 53]], 1, atol=1e-3)
    assert said(design.warnings, "lines 2, 3: no duration") == (duration == "n/a")


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (EVENTS + "10\t12\tface", "'face' overlap, first at 10 s"),
        (EVENTS + "30\t0\tface", "both impulses and events with a duration"),
        (EVENTS + "140\t100\tface", "line 6: lasts long past"),
        (HEADER + "5\t6\ta\n50\t6\ta", "not in volumes or minutes"),
        (events("a").assign(modulation=2), "column of amplitudes, which is not used"),
        (events("a", "b").assign(onset=[-20, 20, 60, 100], duration=[40, 40, 40, 54]), "poorly"),
    ],
    ids=range(6),
)
def test_events_that_are_valid_but_seldom_meant_get_a_warning(tree, table, warning):
    assert said(tree.add(events=table).design().warnings, warning)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0\t2\ta\n20000\t2\ta\n90000\t2\ta", "lines 3, 4: onsets reach 90000.*milliseconds"),
        ("10\t2000\ta", "line 2: a duration of 2000.*milliseconds"),
        ("10\t-1\ta", "line 2: the duration is negative"),
        ("200\t5\ta", "has no event to model"),
        ("10\t5\ta\n10\t5\tb\n90\t5\tc", "sub-01_task-a: .*collinear: 'a', 'b' cannot"),
        ("-40\t250\ton\n90\t5\tc", "'on' is constant"),
    ],
)
def test_events_that_cannot_be_right_fail_that_participant_alone(tree, rows, message):
    plan = tree.add(events=HEADER + rows).add("sub-02_task-a").plan()
    assert [design.analysis.participant for design in plan.designs] == ["02"]
    with pytest.raises(DataError, match=message):
        only(plan, "designs")


def test_too_many_conditions_are_refused(tree, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FIELDS", 1)
    with pytest.raises(DataError, match="2 regressors of interest; the limit is 1"):
        tree.add().design()


def test_tables_saved_by_a_spreadsheet_give_the_same_design(tree):
    clean = tree.add().design()
    for path in (path for path in clean.sources if path.suffix == ".tsv"):
        header, rows = path.read_text().split("\n", 1)
        text = f"{header.title()}\n\n{rows.replace('.', ',')}".replace("\t", " ;")
        write(path, text.replace("\n", "\r\n").encode("utf-16"))
    saved = tree.design().runs[0]
    pd.testing.assert_frame_equal(saved.fields, clean.runs[0].fields, check_exact=True)
    pd.testing.assert_frame_equal(saved.nuisance, clean.runs[0].nuisance, check_exact=True)


@pytest.mark.filterwarnings("ignore:The following unexpected columns")
@pytest.mark.parametrize(("dataset", "volumes"), [("ds001", 310), ("ds002", 240), ("ds003", 160)])
def test_designs_from_real_events_agree_with_nilearn(tmp_path, real_data, dataset, volumes):
    shutil.copytree(real_data / "bids-examples" / dataset, tmp_path, dirs_exist_ok=True)
    tree = Tree(tmp_path)
    for path in tmp_path.glob("sub-01/func/*_events.tsv"):
        write_series(tree.func(path.name.replace("events.tsv", CIFTI)), volumes)
    plan = tree.plan()
    assert plan.designs and not plan.failures
    for design in plan.designs:
        for run, files in zip(design.runs, design.analysis.runs, strict=True):
            table = pd.read_csv(files.events[0], sep="\t")[["onset", "duration", "trial_type"]]
            theirs = make_first_level_design_matrix(run.times, table.dropna(), "spm")
            assert run.fields.set_axis(run.times).corrwith(theirs).dropna().min() > 0.999
