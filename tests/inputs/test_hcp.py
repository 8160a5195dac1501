import shutil

import numpy as np
import pytest

from bids_app.design.contrasts import file_label
from bids_app.design.designs import plan_designs
from bids_app.errors import DataError, MissingInputError, NothingSelectedError
from bids_app.inputs.anatomy.surfaces import choose_surfaces
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.discovery.find import find_analyses
from bids_app.inputs.discovery.hcp import CONDITIONS
from bids_app.inputs.discovery.roster import find_task_keys
from bids_app.settings import DataSettings, DesignSettings
from tests.trees import motion, only, said, stats_model, step, write, write_hcp_text, write_series

VOLUMES = 176


def add(root, task="EMOTION", versions=("_Atlas",), sides=("LR", "RL")):
    for side in sides:
        folder = root / "100307" / "MNINonLinear" / "Results" / f"tfMRI_{task}_{side}"
        for version in versions:
            write_series(folder / f"{folder.name}{version}.dtseries.nii", VOLUMES, tr=0.72)
        write_hcp_text(folder, task, VOLUMES)
    return folder


def analysis(root, **options):
    return only(find_analyses(root, DataSettings(**options)), "analyses")


def design(root, **options):
    return only(
        plan_designs(find_analyses(root, DataSettings()), DesignSettings(**options)), "designs"
    )


def test_all_seven_tasks_are_found_with_their_conditions_and_standard_contrasts(tmp_path):
    for task in CONDITIONS:
        add(tmp_path, task)
    plan = plan_designs(find_analyses(tmp_path, DataSettings()), DesignSettings())
    designs = {design.analysis.task: design for design in plan.designs}
    assert {task: set(own.fields) for task, own in designs.items()} == {
        task: set(names) for task, names in CONDITIONS.items()
    }
    assert [(run.label, run.tr) for run in designs["WM"].analysis.runs] == [
        ("dir-LR", 0.72),
        ("dir-RL", 0.72),
    ]
    weights = {file_label(c.name): c.weights for own in designs.values() for c in own.contrasts}
    assert weights["FACESSHAPES"] == {"fear": 1, "neut": -1}
    assert weights["RHAVG"] == pytest.approx(
        dict.fromkeys(["lf", "lh", "rf", "t"], -0.25) | {"rh": 1}
    )
    for name, kind in (("BODY", "body"), ("FACE", "faces"), ("PLACE", "places"), ("TOOL", "tools")):
        expected = {n: 0.5 if kind in n else -1 / 6 for n in CONDITIONS["WM"]}
        assert weights[f"{name}AVG"] == weights[f"{kind.upper()}AVG"] == pytest.approx(expected)
    assert designs["WM"].analysis.runs[0].start_time == 0.36
    assert weights["2BK0BK"] == {n: 0.25 if n[0] == "2" else -0.25 for n in CONDITIONS["WM"]}


def test_msmall_comes_first_with_its_own_surfaces_and_smoothed_series_never(tmp_path):
    add(tmp_path, versions=("_Atlas", "_Atlas_MSMAll", "_Atlas_MSMAll_hp0_clean", "_Atlas_s4"))
    surfaces = {
        (frame, tag): write(
            tmp_path
            / f"100307/{frame}/fsaverage_LR32k/100307.L.midthickness{tag}.32k_fs_LR.surf.gii"
        )
        for frame, tag in (("T1w", "_MSMAll"), ("MNINonLinear", "_MSMAll"), ("MNINonLinear", ""))
    }
    first, other = analysis(tmp_path), analysis(tmp_path, space="MSMSulc")
    assert first.runs[0].series["L"].name == "tfMRI_EMOTION_LR_Atlas_MSMAll.dtseries.nii"
    assert [surface.path for surface in first.surfaces] == [surfaces["T1w", "_MSMAll"]]
    assert [surface.path for surface in other.surfaces] == [surfaces["MNINonLinear", ""]]
    assert (first.registration, other.registration) == ("MSMAll", "MSMSulc")
    assert said(first.notes, "Also found", "hp0_clean") and not said(first.notes, "_s4")
    with pytest.raises(NothingSelectedError, match="MSMAll, MSMSulc"):
        analysis(tmp_path, space="fsaverage5")


def test_a_task_with_only_volumes_is_taken_as_mni(tmp_path):
    folder = add(tmp_path, versions=(), sides=("LR",))
    write_series(folder / f"{folder.name}.nii.gz", VOLUMES, tr=0.72)
    assert (analysis(tmp_path).kind, analysis(tmp_path).space) == ("volume", "MNI152NLin6Asym")


def test_volumes_are_sampled_between_the_participants_own_warped_surfaces(tmp_path):
    folder = add(tmp_path, versions=(), sides=("LR",))
    write_series(folder / f"{folder.name}.nii.gz", VOLUMES, tr=0.72)
    name = "100307/{}/fsaverage_LR32k/100307.L.{}.32k_fs_LR.surf.gii"
    for kind in ("white", "midthickness", "pial"):
        write(tmp_path / name.format("T1w", kind), "unread")
        path = write(tmp_path / name.format("MNINonLinear", kind))
        path.write_bytes(Template("fsLR", "32k", "L").require(kind)[0].read_bytes())
    surfaces = choose_surfaces(analysis(tmp_path), "L")
    assert (surfaces.origin, surfaces.warnings) == ("participant", ())
    assert surfaces.ribbon[1].files == (path,)


def test_labels_select_tasks_and_directions_from_a_participants_own_folder(tmp_path):
    add(tmp_path), add(tmp_path, "MOTOR")
    found = analysis(tmp_path / "100307", tasks=("motor",), runs=("RL",))
    assert (found.name, [run.label for run in found.runs]) == ("sub-100307_task-MOTOR", ["dir-RL"])
    with pytest.raises(NothingSelectedError, match="run LR, RL"):
        analysis(tmp_path, runs=("1",))


def test_rotations_are_read_in_degrees(tmp_path):
    add(tmp_path)
    run = design(tmp_path).runs[0]
    np.testing.assert_allclose(run.motion.iloc[:, :6], motion(VOLUMES), atol=1e-6)
    assert run.nuisance.filter(regex="^(trans|rot)_").shape[1] == 12


@pytest.mark.parametrize("content", ["", "0 0 0\n"])
def test_an_empty_ev_file_is_a_condition_that_the_run_lacks(tmp_path, content):
    write(add(tmp_path) / "EVs" / "fear.txt", content)
    found = design(tmp_path)
    assert found.runs[0].fields["fear"].any() and not found.runs[1].fields["fear"].any()
    assert said(found.warnings, "'fear' does not occur in", "dir-RL")


def test_ev_files_that_are_absent_or_damaged_are_named(tmp_path):
    path = write(add(tmp_path) / "EVs" / "fear.txt", "10\t18\t1\n50\t18\n")
    with pytest.raises(DataError, match=r"fear\.txt, line 2"):
        design(tmp_path)
    path.unlink()
    with pytest.raises(MissingInputError, match=r"EVs lacks fear\.txt"):
        design(tmp_path)


def test_a_stats_model_sees_ev_files_as_trial_types(tmp_path):
    add(tmp_path)
    steps = [step("Factor", "trial_type"), step("Convolve", "trial_type.*")]
    model = stats_model(tmp_path / "model.json", steps, [1, "trial_type.*"])
    np.testing.assert_allclose(
        design(tmp_path, stats_model=model).runs[1].fields, design(tmp_path).runs[1].fields
    )


def test_real_ev_files_and_motion_regressors_are_read(tmp_path, real_data):
    results = add(tmp_path).parent
    shutil.copytree(
        real_data / "hcp-task-text" / "100307",
        results,
        dirs_exist_ok=True,
        copy_function=shutil.copyfile,
    )
    found = design(tmp_path)
    events = found.runs[0].events
    assert events.loc[events["condition"] == "fear", "onset"].tolist() == [32.053, 74.196, 116.338]
    assert found.runs[0].motion["rot_x"][0] == pytest.approx(np.deg2rad(-0.034607))
    assert not found.warnings


def test_the_cleaned_volumes_of_the_2025_release_are_read(tmp_path):
    folder = add(tmp_path, "MOTOR", versions=(), sides=("LR",))
    path = write_series(folder / "tfMRI_MOTOR_LR_hp0_clean_rclean_tclean.nii.gz", VOLUMES, tr=0.72)
    write_series(folder / "tfMRI_MOTOR_LR_SBRef.nii.gz", 1)
    assert analysis(tmp_path).runs[0].series["L"] == path


def test_a_tree_of_smoothed_series_says_what_was_passed_over(tmp_path):
    add(tmp_path, versions=("_Atlas_s4",))
    with pytest.raises(MissingInputError, match=r"_Atlas_s4\.dtseries\.nii was passed over"):
        analysis(tmp_path)


def test_lifespan_visits_are_sessions_which_can_be_pooled(tmp_path):
    for visit in ("V1", "V2"):
        folder = tmp_path / f"HCD0001_{visit}_MR/MNINonLinear/Results/tfMRI_EMOTION_PA"
        write_series(folder / "tfMRI_EMOTION_PA_Atlas_MSMAll_hp0_clean.dtseries.nii", VOLUMES, 0.8)
        write(folder / "EVs" / "faces.txt", "10 18 1\n70 18 1\n")
        write(folder / "EVs" / "shapes.txt", "40 18 1\n100 18 1\n")
    first = analysis(tmp_path, participants=("HCD0001",), sessions=("V1",))
    assert (first.name, first.runs[0].tr) == ("sub-HCD0001_ses-V1_task-EMOTION", 0.8)
    assert design(tmp_path / "HCD0001_V2_MR").fields == ("faces", "shapes")
    pooled = analysis(tmp_path, pool_sessions=True)
    assert pooled.session is None and said(pooled.warnings, "faces, shapes")
    assert [(run.session, run.label) for run in pooled.runs] == [
        ("V1", "ses-V1_dir-PA"),
        ("V2", "ses-V2_dir-PA"),
    ]
    assert find_task_keys(tmp_path, (), tmp_path / "out") == {
        ("HCD0001", visit, "EMOTION") for visit in ("V1", "V2")
    }
