import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.cifti2 import BrainModelAxis, SeriesAxis

from bids_app.derivatives.dataset import check_folders, describe_dataset
from bids_app.derivatives.fingerprint import file_state, fingerprint, large_contents
from bids_app.derivatives.names import Names
from bids_app.derivatives.publish import Publication, publishing
from bids_app.derivatives.results import find_results
from bids_app.errors import MissingInputError, OutputError, UsageError
from bids_app.formats.maps import CiftiLayout, gifti_bytes
from bids_app.formats.text import json_bytes
from bids_app.inputs.discovery.roster import find_task_keys
from tests.stored_results import make_record, typed

NAMES = Names("01", None, "a", "fsLR", "91k")
LABELS = st.sampled_from(["1", "11", "a", "a+b"])
ANY_NAMES = st.builds(Names, LABELS, st.none() | LABELS, LABELS, LABELS, st.none() | LABELS)


def test_entities_come_in_the_order_of_bids():
    name = Names("01", "x", "a", "fsLR", "32k").file("statmap", "run-1", "L", stat="t", desc=None)
    assert name == "sub-01_ses-x_task-a_run-1_hemi-L_space-fsLR_den-32k_stat-t_statmap"


@given(
    ANY_NAMES,
    st.lists(ANY_NAMES),
    st.sampled_from(["", "dir-LR_run-1"]),
    st.sampled_from(["", "L"]),
)
def test_a_file_belongs_to_one_analysis_only(names, others, run, hemi):
    name = names.file("statmap.json", run, hemi, contrast="den")
    near = [Names(**vars(names) | {key: value}) for o in others for key, value in vars(o).items()]
    assert {other for other in (names, *near) if other.owns(name)} == {names}


def publish(folder, names, *suffixes):
    with publishing(folder, names) as files:
        for suffix in suffixes:
            files.add(names.file(suffix), suffix.encode())
        files.add_record(typed(make_record(Task="a", Space="fsLR", Density="91k")))


def listing(folder):
    return sorted(path.name.partition("91k_")[2] for path in (folder / NAMES.folder).iterdir())


def test_publishing_replaces_its_own_files_and_no_others(tmp_path):
    publish(tmp_path, NAMES, "old", "both")
    (tmp_path / NAMES.folder / "sub-01_task-ab_space-fsLR_den-91k_other").touch()
    (tmp_path / NAMES.folder / NAMES.file("mask.nii", desc="myROI")).touch()
    publish(tmp_path, NAMES, "both", "new")
    assert listing(tmp_path) == ["analysis.json", "both", "desc-myROI_mask.nii", "new", "other"]
    assert find_results(tmp_path, "01")[0].is_whole


def test_the_files_of_a_job_that_was_killed_without_a_record_are_still_known(tmp_path, monkeypatch):
    publish(tmp_path, NAMES, "old")
    with monkeypatch.context() as patch:
        patch.setattr(Publication, "_remove", lambda *_: 1 / 0)  # also the clean-up, as if killed
        with pytest.raises(ZeroDivisionError):
            publish(tmp_path, NAMES, "half")
    assert not find_results(tmp_path, "01")
    publish(tmp_path, NAMES, "new")
    assert listing(tmp_path) == ["analysis.json", "new"]


def test_a_failure_while_writing_leaves_the_old_files(tmp_path):
    publish(tmp_path, NAMES, "old")
    with pytest.raises(ZeroDivisionError), publishing(tmp_path, NAMES) as files:
        files.add(NAMES.file("new"), b"")
        raise ZeroDivisionError
    assert listing(tmp_path) == ["analysis.json", "old"]


@pytest.mark.parametrize("order", [1, -1])
def test_nibabel_reads_a_cifti_map_back_on_the_axis_of_its_series(tmp_path, order):
    axis = (
        BrainModelAxis.from_surface([3, 0], 4, "CortexRight")
        + BrainModelAxis.from_mask(np.ones((1, 1, 2)), "ThalamusLeft", np.eye(4))
        + BrainModelAxis.from_surface([1], 2, "CortexLeft")
    )
    maps = {"R": np.arange(8.0).reshape(2, 4), "L": np.array([[8.0, 9], [10, 11]])}
    path = tmp_path / "map.dscalar.nii"
    like, axes = tmp_path / "bold.dtseries.nii", (SeriesAxis(0, 1, 3), axis)[::order]
    nib.Cifti2Image(np.ones([len(one) for one in axes], np.float32), axes).to_filename(like)
    path.write_bytes(CiftiLayout(like).to_bytes(maps, ["<a> & é", "b"]))
    image, nan = nib.load(path), np.nan
    assert image.header.get_axis(1) == axis
    assert list(image.header.get_axis(0).name) == ["<a> & é", "b"]
    np.testing.assert_array_equal(image.get_fdata(), [[3, 0, nan, nan, 9], [7, 4, nan, nan, 11]])


def test_a_gifti_map_names_its_side_and_its_maps():
    image = nib.GiftiImage.from_bytes(gifti_bytes(np.array([[1, np.nan]]), ["<a>"], "R"))
    assert image.meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert image.darrays[0].meta["Name"] == "<a>"
    np.testing.assert_array_equal(image.darrays[0].data, [1, np.nan])


def test_json_is_strict():
    content = {"a": np.array([np.nan, 1]), "b": np.float32(np.inf), "c": Path("x")}
    assert json.loads(json_bytes(content)) == {"a": [None, 1], "b": None, "c": "x"}


def test_a_fingerprint_follows_values_names_and_shapes():
    table = pd.DataFrame({"a": [1.0, 2.0]})
    parts = table, table + 1e-12, table.add_prefix("b"), np.zeros((2, 3)), np.zeros((3, 2))
    assert len({fingerprint(part) for part in parts}) == len(parts)
    assert fingerprint(table) == fingerprint(table.copy())


def test_a_copy_of_a_large_file_keeps_its_state_and_a_changed_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_app.derivatives.fingerprint._READ_WHOLE", 2)
    original, copy, changed = (tmp_path / name for name in "abc")
    for time, (path, text) in enumerate(((original, "abc"), (copy, "abc"), (changed, "abd"))):
        path.write_text(text)
        os.utime(path, (time, time))
    state = file_state(original)
    known = large_contents({str(original): state})
    assert file_state(copy) != state == file_state(copy, known) != file_state(changed, known)
    changed.replace(original)
    assert file_state(original, known) != state
    assert large_contents({str(original): state}) == {}


def test_outputs_are_kept_out_of_the_inputs_and_of_other_datasets(tmp_path):
    other, ours = tmp_path / "derivatives" / "fmriprep", tmp_path / "derivatives" / "surfbayes"
    other.mkdir(parents=True)
    (other / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    describe_dataset(ours, tmp_path)
    check_folders(tmp_path, ours, ours / "work")
    for bids_dir, output_dir, error in (
        (tmp_path, tmp_path, UsageError),
        (tmp_path, tmp_path / "sub-01" / "out", UsageError),
        (tmp_path, other, UsageError),
        (tmp_path, other / "dataset_description.json", OutputError),
        (tmp_path / "absent", ours, MissingInputError),
    ):
        with pytest.raises(error):
            check_folders(bids_dir, output_dir, ours / "work")


def test_who_has_which_task_is_read_from_raw_derived_and_hcp_names(tmp_path):
    for name in (
        "sub-1/func/sub-1_task-a_events.tsv",
        "derivatives/x/fmriprep/sub-2/ses-b/func/sub-2_ses-b_task-a_run-1_bold.json",
        "3/MNINonLinear/Results/tfMRI_WM_LR",
        "3/MNINonLinear/Results/tfMRI_MOTOR",
    ):
        (tmp_path / name).mkdir(parents=True)
    found = find_task_keys(tmp_path, (), tmp_path / "out")
    assert found == {("1", None, "a"), ("2", "b", "a"), ("3", None, "WM")}
