import os
import shutil

import pytest

from bids_app.design.designs import plan_designs
from bids_app.errors import (
    DataError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
    ValidationError,
)
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.discovery.find import find_analyses
from bids_app.settings import DataSettings, DesignSettings
from tests.trees import CIFTI, EVENTS, Tree, motion, only, said, write, write_series

RUN = "sub-01_task-a"
MNI = "space-MNI152NLin2009cAsym_res-2_desc-preproc_bold.nii.gz"
RIBBON = [f"sub-01_hemi-{hemi}_{kind}.surf.gii" for hemi in "LR" for kind in ("white", "pial")]


def gifti(space):
    return [f"hemi-{hemi}_space-{space}_bold.func.gii" for hemi in "LR"]


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)


def test_forms_are_chosen_in_the_documented_order_and_the_choice_is_said(tree, monkeypatch):
    monkeypatch.setattr(Template, "has_midthickness", lambda _: True)
    order = [
        ("fsLR", "91k", [CIFTI]),
        ("fsLR", "170k", ["space-fsLR_den-170k_bold.dtseries.nii"]),
        ("fsLR", "32k", gifti("fsLR_den-32k")),
        *((space, None, gifti(space)) for space in ("fsaverage6", "fsaverage5", "fsaverage")),
        ("fsnative", None, gifti("fsnative")),
        ("T1w", None, ["space-T1w_desc-preproc_bold.nii.gz"]),
        ("MNI152NLin6Asym", None, ["space-MNI152NLin6Asym_desc-preproc_bold.nii"]),
        ("MNI152NLin2009cAsym", None, [MNI]),
    ]
    tree.add(forms=[form for *_, forms in order for form in forms]).anat(*RIBBON)
    for space, density, forms in order:
        analysis = tree.analysis()
        assert (analysis.space, analysis.density, analysis.hemispheres) == (
            space,
            density,
            ("L", "R"),
        )
        assert said(analysis.notes, "The series are the", space)
        assert said(analysis.notes, "Also found") == (forms != [MNI])
        for form in forms:
            tree.func(f"{RUN}_{form}").unlink()


@pytest.mark.parametrize(
    ("space", "chosen"), [("fsaverage5", None), ("FSLR", "91k"), ("fsLR:den-170k", "170k")]
)
def test_the_space_option_overrides_the_order(tree, space, chosen):
    tree.add(forms=[CIFTI, CIFTI.replace("91k", "170k"), *gifti("fsaverage5")])
    assert tree.analysis(space=space).density == chosen


def test_offline_a_form_without_its_template_gives_way_unless_it_is_asked_for(tree):
    analysis = tree.add(forms=[*gifti("fsaverage6"), *gifti("fsaverage5")]).analysis()
    assert analysis.space == "fsaverage5"
    assert said(analysis.warnings, "template of the GIFTI in fsaverage6", "--space")
    assert tree.analysis(space="fsaverage6").space == "fsaverage6"
    tree.anat("sub-01_hemi-L_space-fsaverage_den-41k_midthickness.surf.gii")
    assert tree.analysis().space == "fsaverage6"


def test_offline_with_no_form_that_works_the_best_is_kept_for_its_error(tree):
    analysis = tree.add(forms=[*gifti("fsaverage6"), *gifti("fsaverage")]).analysis()
    assert analysis.space == "fsaverage6" and not analysis.warnings


@pytest.mark.parametrize(
    "table",
    ["", "onset\tduration\ttrial_type\tTODO -- fill in rows\n", "onset\tduration\nn/a\tn/a\n"],
)
def test_rest_with_a_converters_blank_events_is_skipped(tree, table):
    found = tree.add().add("sub-01_task-rest", events=table).find()
    assert only(found, "analyses").task == "a" and said(found.notes, "rest has no events")
    with pytest.raises(MissingInputError, match=r"Write them to .*task-rest_events\.tsv"):
        tree.analysis(tasks=("rest",))


def test_events_that_a_converter_named_after_each_echo_are_used(tree):
    tree.add(events=None)
    tables = [write(tree.raw(f"{RUN}_echo-{n}_part-mag_events.tsv"), EVENTS) for n in (1, 2)]
    assert tree.analysis().runs[0].events[0] in tables


def test_events_whose_every_trial_type_is_missing_are_one_condition(tree):
    found = tree.add(events=EVENTS.replace("face", "n/a").replace("house", "n/a")).design()
    assert found.fields == ("a",) and said(found.warnings, "one condition")


def test_a_space_that_is_not_there_lists_those_that_are(tree):
    with pytest.raises(NothingSelectedError, match=r"fsaverage6.*CIFTI in fsLR:den-91k"):
        tree.add().analysis(space="fsaverage6")


def test_a_form_that_needs_absent_surfaces_is_passed_over(tree):
    tree.add(forms=[*gifti("fsnative"), "space-T1w_desc-preproc_bold.nii.gz", MNI])
    assert said(tree.analysis().notes, "Passed over", "T1w", "white and pial")
    tree.func(f"{RUN}_{MNI}").unlink()
    with pytest.raises(DataError, match="needs the participant's midthickness"):
        tree.analysis()


def test_raw_denoised_and_unaligned_series_are_never_taken(tree):
    tree.add(forms=["space-fsLR_den-91k_desc-denoised_bold.dtseries.nii", "bold.nii.gz"])
    with pytest.raises(MissingInputError, match=r"desc-denoised_bold.* was passed over"):
        tree.find()
    tree.add(forms=["desc-preproc_bold.nii.gz"])
    with pytest.raises(DataError, match="not aligned with any surface"):
        tree.analysis()


def test_in_a_partly_fetched_clone_the_form_on_disk_is_taken(tree):
    tree.add(forms=[MNI])
    tree.func(f"{RUN}_{CIFTI}").symlink_to("nowhere")
    for extension in ("nii.gz", "json"):
        tree.raw(f"{RUN}_bold.{extension}").symlink_to("nowhere")
    assert tree.analysis().kind == "volume"
    with pytest.raises(MissingInputError, match="dtseries"):
        tree.analysis(space="fsLR")


def test_the_form_with_most_runs_wins_and_a_run_left_out_is_named(tree):
    tree.add(f"{RUN}_run-1", [CIFTI, MNI]).add(f"{RUN}_run-2", [MNI])
    write(tree.raw(f"{RUN}_run-3_events.tsv"), EVENTS)
    assert [run.label for run in tree.analysis().runs] == ["run-1", "run-2"]
    assert said(tree.analysis().warnings, "because the CIFTI", "lacks some runs")
    warnings = tree.analysis(space="fsLR").warnings
    assert said(warnings, "run-2 is left out") and said(warnings, "run-3 is left out")
    assert not tree.analysis(runs=("1",)).warnings


def test_files_are_matched_by_meaning_not_by_spelling(tree):
    forms = [f"rec-norm_space-fsaverage5_hemi-{hemi}_bold.func.gii" for hemi in "LR"]
    for run in (10, 2):
        tree.add(f"{RUN}_run-{run}", forms, events=None, confounds=None)
        write(tree.raw(f"{RUN}_run-{run:03}_events.tsv"), EVENTS)
        write(tree.func(f"{RUN}_run-{run:02}_desc-confounds_regressors.tsv"), motion())
    runs = tree.analysis().runs
    assert [run.label for run in runs] == ["run-2", "run-10"]
    assert [run.events[0].name[14:21] for run in runs] == ["run-002", "run-010"]
    assert [run.confounds.name[14:20] for run in runs] == ["run-02", "run-10"]
    assert "hemi-R" in runs[0].series["R"].name
    assert [run.label for run in tree.analysis(runs=("02",)).runs] == ["run-2"]


def test_a_single_run_finds_events_that_name_a_run(tree):
    events = write(tree.add(events=None).raw(f"{RUN}_run-01_events.tsv"), EVENTS)
    assert tree.analysis().runs[0].events == (events,)


def test_events_and_sidecars_are_inherited_and_the_nearest_wins(tree):
    for run in (1, 2):
        tree.add(f"sub-01_ses-x_task-a_run-{run}", events=None, RepetitionTime=None)
    shared = write(tree.root / "task-a_events.tsv", EVENTS)
    own = write(tree.raw("sub-01_ses-x_task-a_run-2_events.tsv"), EVENTS)
    write(tree.root / "task-b_bold.json", {"RepetitionTime": 5})
    write(tree.root / "task-a_bold.json", {"RepetitionTime": 3})
    write(tree.root / "sub-01" / "sub-01_task-a_bold.json", {"RepetitionTime": 2.001})
    assert [(run.events, run.tr) for run in tree.analysis().runs] == [
        ((shared,), 2.001),
        ((own,), 2.001),
    ]


def test_two_events_files_for_one_run_are_refused(tree):
    write(tree.add(f"{RUN}_run-1").raw(f"{RUN}_run-01_events.tsv"), EVENTS)
    with pytest.raises(DataError, match="both apply to one run"):
        tree.analysis()


def test_two_reconstructions_of_a_run_are_not_counted_twice(tree):
    tree.add(f"{RUN}_rec-norm").add(f"{RUN}_rec-plain")
    with pytest.raises(DataError, match="versions of one run"):
        tree.analysis()
    filters = {"bold": {"datatype": "func", "reconstruction": "norm", "run": None}, "fmap": {}}
    analysis = tree.analysis(filter_file=write(tree.root / "filter.json", filters))
    assert "rec-norm" in analysis.runs[0].series["L"].name


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"bold": {"aquisition": "x"}}, "Did you mean 'acquisition'"),
        ({"run": 1}, 'under "bold"'),
        ({"bold": ["run"]}, "must map entities to values"),
        ("{bold}", "not valid JSON"),
    ],
)
def test_a_mistaken_filter_file_is_refused(tree, filters, message):
    with pytest.raises(UsageError, match=message):
        tree.add().find(filter_file=write(tree.root / "filter.json", filters))


def test_labels_select_and_each_task_and_session_is_an_analysis(tree):
    names = [f"sub-{s}_ses-{v}_task-{t}" for s in ("01", "02") for v in "12" for t in "ab"]
    for name in names:
        tree.add(name, confounds=None)
    assert [analysis.name for analysis in tree.find().analyses] == names
    found = tree.find(participants=("02",), sessions=("1", "3"), tasks=("b",))
    assert only(found, "analyses").name == "sub-02_ses-1_task-b"
    assert said(found.warnings, "ses-3 was asked for")
    with pytest.raises(NothingSelectedError, match="task a, b; ses 1, 2"):
        tree.find(tasks=("c",))
    with pytest.raises(NothingSelectedError, match="no participant '2'"):
        tree.find(participants=("2",))


def test_one_participants_failure_does_not_stop_the_others(tree):
    tree.add().add("sub-02_task-a", events=None).add("sub-03_task-a")
    write(tree.func("sub-03_task-a_space-fsLR_den-91k_bold.json"), "{broken")
    write(tree.raw("sub-04_task-a_events.tsv"), EVENTS)
    found = tree.find()
    assert [analysis.participant for analysis in found.analyses] == ["01"]
    codes = {name: error.exit_code for name, error in found.failures}
    assert codes == {"sub-02_task-a": 66, "sub-03_task-a": 65}
    assert said(found.warnings, "sub-04")
    asked = tree.find(participants=("01", "04", "05"))
    assert [(name, error.exit_code) for name, error in asked.failures] == [
        ("sub-04", 66),
        ("sub-05", 18),
    ]


def test_rest_is_skipped_unless_it_is_asked_for_or_all_there_is(tree):
    tree.add("sub-01_task-rest", events=None)
    with pytest.raises(MissingInputError, match=r"has no events.*sub-01_task-rest_events.tsv"):
        tree.analysis()
    assert said(tree.add().find().notes, "rest has no events")
    assert tree.analysis().task == "a"
    assert len(tree.find(tasks=("a", "rest")).failures) == 1


def test_a_run_without_events_is_not_dropped_silently(tree):
    tree.add(f"{RUN}_run-1").add(f"{RUN}_run-2", events=None)
    with pytest.raises(MissingInputError, match=r"run-2_events.tsv.*--run-label"):
        tree.analysis()


def test_with_a_space_only_the_participants_asked_for_are_visited(tree, monkeypatch):
    tree.add().add("sub-02_task-a")
    visited, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: visited.append(str(path)) or listdir(path))
    tree.analysis(participants=("02",), space="fsLR")
    assert said(visited, "sub-02") and not said(visited, "sub-01")


@pytest.mark.parametrize("content", [None, "{", {"Name": "no version"}])
def test_a_bad_description_fails_validation_unless_that_is_skipped(tree, content):
    path = tree.add().root / "dataset_description.json"
    path.unlink() if content is None else write(path, content)
    with pytest.raises(ValidationError, match="--skip-bids-validation"):
        tree.find()
    assert tree.analysis(validate=False).task == "a"


def test_misnamed_events_fail_validation_and_never_apply_to_other_runs(tree):
    tree.add(f"{RUN}_run-2", events=None)
    write(tree.raw(f"{RUN}_run1_events.tsv"), EVENTS)
    with pytest.raises(ValidationError, match=r"run1_events\.tsv is not a valid BIDS name"):
        tree.find()
    write(tree.root / ".bidsignore", "*_run1_*\n")
    with pytest.raises(MissingInputError, match="has no events"):
        tree.analysis()


def test_folders_that_are_absent_are_missing_inputs(tree):
    with pytest.raises(MissingInputError, match="is not a folder"):
        find_analyses(tree.root / "absent", DataSettings())
    with pytest.raises(MissingInputError, match=r"--derivatives .*absent is not a folder"):
        tree.find(derivatives=(tree.root / "absent",))


def test_the_newest_fmriprep_is_used_unless_derivatives_are_given_in_order(tree):
    old = tree.root / "derivatives" / "earlier"
    shutil.copytree(tree.add().prep, old / "fmriprep")
    tree.describe(old / "fmriprep", "20.2.7")
    analysis = tree.analysis()
    assert analysis.runs[0].series["L"].is_relative_to(tree.prep)
    assert said(analysis.warnings, "earlier", "same kind of series")
    assert tree.analysis(derivatives=(old, tree.prep)).runs[0].series["L"].is_relative_to(old)


def test_bids_dir_may_be_the_derivative_itself(tree):
    tree.add(events=None)
    events = write(tree.prep / "sourcedata" / "raw" / "task-a_events.tsv", EVENTS)
    found = find_analyses(tree.prep, DataSettings(validate=False))
    assert only(found, "analyses").runs[0].events == (events,)


def test_hemispheres_of_different_lengths_name_both_files(tree):
    tree.add(forms=gifti("fsaverage5"))
    write_series(tree.func(f"{RUN}_{gifti('fsaverage5')[1]}"), volumes=70)
    with pytest.raises(DataError, match=r"hemi-L.* has 80 volumes, but .*hemi-R.* has 70"):
        tree.analysis()


def test_anatomy_is_the_sessions_then_the_participants_then_the_only_other(tree):
    tree.add("sub-01_ses-2_task-a")
    prefixes = ("sub-01_ses-2", "sub-01", "sub-01_ses-1_acq-mprage")
    for path in tree.anat(*(f"{prefix}_hemi-L_midthickness.surf.gii" for prefix in prefixes)):
        analysis = tree.analysis()
        assert [surface.path for surface in analysis.surfaces] == [path]
        assert said(analysis.notes, str(path.parent))
        path.unlink()


def test_anatomies_in_two_other_sessions_need_a_choice(tree):
    tree.add("sub-01_ses-2_task-a")
    _, last = tree.anat(*(f"sub-01_ses-{v}_hemi-L_midthickness.surf.gii" for v in "13"))
    with pytest.raises(DataError, match="several anatomies"):
        tree.analysis()
    choice = write(tree.root / "filter.json", {"t1w": {"session": "3", "suffix": "T1w"}})
    assert tree.analysis(filter_file=choice).surfaces[0].path == last


def test_each_surface_is_known_by_its_role_in_every_version(tree):
    roles = {
        "smoothwm.surf.gii": ("white", None, None, None),
        "desc-preproc_pial.surf.gii": ("pial", None, None, None),
        "sulc.shape.gii": ("sulc", None, None, None),
        "sphere.surf.gii": ("sphere", None, None, None),
        "desc-reg_sphere.surf.gii": ("sphere", None, None, "fsaverage"),
        "space-fsLR_desc-reg_sphere.surf.gii": ("sphere", None, None, "fsLR"),
        "space-fsLR_desc-msmsulc_sphere.surf.gii": ("sphere", None, None, "msmsulc"),
        "space-fsLR_den-32k_midthickness.surf.gii": ("midthickness", "fsLR", "32k", None),
    }
    tree.add().anat(*(f"sub-01_hemi-L_{name}" for name in (*roles, "thickness.shape.gii")))
    assert roles == {
        found.path.name[14:]: (found.kind, found.space, found.density, found.registration)
        for found in tree.analysis().surfaces
    }


def test_a_whole_anatomy_is_not_mixed_with_another_pipelines(tree):
    own = tree.add("sub-01_ses-1_task-a").anat("sub-01_hemi-L_midthickness.surf.gii")
    for name in ("anat/sub-01_hemi-L_white", "ses-1/anat/sub-01_ses-1_hemi-L_midthickness"):
        write(tree.root / f"derivatives/other/sub-01/{name}.surf.gii", "unread")
    assert [surface.path for surface in tree.analysis().surfaces] == own


def test_a_precomputed_anatomy_and_freesurfers_sphere_complete_the_surfaces(tree):
    (white,) = tree.add().anat("sub-01_hemi-L_desc-preproc_white.surf.gii")
    elsewhere = tree.root / "derivatives" / "smriprep" / "sub-01" / "anat"
    write(elsewhere / "sub-01_hemi-L_white.surf.gii", "unread")
    pial = write(elsewhere / "sub-01_hemi-L_pial.surf.gii", "unread")
    sphere = write(tree.prep / "sourcedata/freesurfer/sub-01/surf/lh.sphere.reg", "unread")
    assert [surface.path for surface in tree.analysis().surfaces] == [white, pial, sphere]


@pytest.mark.parametrize(
    ("name", "kind", "runs", "fields"),
    [("msc01-motor", "cifti", 2, 5), ("forrest-localizer", "volume", 1, 6)],
)
def test_the_real_datasets_are_found_and_designed(real_data, name, kind, runs, fields):
    found = find_analyses(real_data / name, DataSettings())
    design = only(plan_designs(found, DesignSettings()), "designs")
    assert (design.analysis.kind, len(design.runs), len(design.fields)) == (kind, runs, fields)


def test_the_surfaces_among_earlier_results_are_not_the_participants_own(tree):
    tree.add()
    out = tree.root / "derivatives" / "any name"
    write(out / "dataset_description.json", '{"GeneratedBy": [{"Name": "surfbayes"}]}')
    write(out / f"sub-01/func/{RUN}_hemi-L_space-fsLR_den-32k_midthickness.surf.gii", "unread")
    assert tree.analysis().surfaces == ()
