"""Sessions, aborted runs, cut series and other things that real studies hold."""

import re
import shlex
import shutil
import subprocess
import zipfile

import pytest

from bids_app.errors import DataError, MissingInputError, ValidationError
from bids_app.inputs.discovery.find import find_analyses
from bids_app.settings import DataSettings
from tests.trees import CIFTI, Tree, motion, said, write, write_series

FSAVERAGE5 = [f"hemi-{hemi}_space-fsaverage5_bold.func.gii" for hemi in "LR"]
FSNATIVE = [f"hemi-{hemi}_space-fsnative_bold.func.gii" for hemi in "LR"]
MNI = "space-MNI152NLin6Asym_desc-preproc_bold.nii.gz"
DENOISED = "space-fsLR_den-91k_desc-denoised_bold.dtseries.nii"


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)


def test_pooled_sessions_are_one_analysis_whose_runs_keep_their_own_files(tree):
    names = ["ses-1_task-a_run-1", "ses-1_task-a_run-2", "ses-2_task-a_run-1", "ses-10_task-a"]
    for name in names:
        tree.add(f"sub-01_{name}")
    assert len(tree.find().analyses) == 3
    pooled = tree.analysis(pool_sessions=True)
    assert (pooled.name, pooled.warnings) == ("sub-01_task-a", ())
    assert [run.label for run in pooled.runs] == [name.replace("_task-a", "") for name in names]
    assert [run.session for run in pooled.runs] == ["1", "1", "2", "10"]
    for run, name in zip(pooled.runs, names, strict=True):
        assert name in run.events[0].name and name in run.confounds.name
    chosen = tree.find(pool_sessions=True, sessions=("2", "10"))
    assert len(chosen.analyses[0].runs) == 2 and not chosen.warnings


def test_pooled_sessions_take_a_space_that_all_have_or_name_the_one_left_out(tree):
    tree.add("sub-01_ses-1_task-a", [CIFTI, *FSAVERAGE5]).add("sub-01_ses-2_task-a", FSAVERAGE5)
    assert tree.analysis(pool_sessions=True).space == "fsaverage5"
    assert said(
        tree.analysis(pool_sessions=True, space="fsLR").warnings, "ses-2_task-a is left out"
    )


def test_sessions_with_anatomies_of_their_own_are_pooled_only_on_a_standard_mesh(tree):
    for session in "12":
        tree.add(f"sub-01_ses-{session}_task-a", FSNATIVE)
        tree.anat(f"sub-01_ses-{session}_hemi-L_midthickness.surf.gii")
    with pytest.raises(DataError, match="another anatomy in each session"):
        tree.analysis(pool_sessions=True)
    for session in "12":
        tree.add(f"sub-01_ses-{session}_task-a")
    pooled = tree.analysis(pool_sessions=True)
    assert pooled.space == "fsLR" and "ses-1" in pooled.surfaces[0].path.name


@pytest.mark.parametrize("other", [FSAVERAGE5, [*FSAVERAGE5, MNI]])
def test_each_job_of_a_cluster_takes_the_mesh_that_everybody_has(tree, other):
    tree.add("sub-01_task-a", [CIFTI, *FSAVERAGE5]).add("sub-02_task-a", other)
    first, second = (tree.analysis(participants=(label,)) for label in ("01", "02"))
    assert first.space == second.space == "fsaverage5"
    assert said(first.warnings, "sub-02 has no CIFTI")


def test_a_participant_with_only_volumes_costs_nobody_their_cifti(tree):
    tree.add("sub-01_task-a", [CIFTI, MNI]).add("sub-02_task-a", [MNI])
    first = tree.analysis(participants=("01",))
    assert (first.kind, first.warnings) == ("cifti", ())


def test_participants_with_no_mesh_in_common_are_warned_of(tree):
    tree.add().add("sub-02_task-a", FSAVERAGE5)
    assert all(said(one.warnings, "on one mesh") for one in tree.find().analyses)


@pytest.mark.parametrize("pipeline", ["fmriprep", "denoise"])
def test_a_series_with_volumes_cut_is_refused_with_both_lengths(tree, pipeline):
    folder = tree.add().root / "derivatives" / pipeline / "sub-01" / "func"
    chosen = write(tree.root / "filter.json", {"bold": {"desc": "denoised"}})
    write_series(folder / f"sub-01_task-a_{DENOISED}", 70)
    with pytest.raises(DataError, match=r"has 70 volumes, but .* has 80.*onsets .* no longer fit"):
        tree.analysis(filter_file=chosen)
    write_series(folder / f"sub-01_task-a_{DENOISED}")
    assert said(tree.analysis(filter_file=chosen).warnings, "desc-denoised")


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        (f"func/sub-01_task-a_{DENOISED}", '"desc": "denoised"'),
        ("func/sub-01_task-a_run-1_bold_timeseries.dtseries.nii", "link it under such a name"),
        ("func/sub-01_task-a_space-fsLR_bold.ptseries.nii", "Give a dense series"),
        ("func/sub-01_task-a_hemi-L_space-fsaverage_bold.mgz", "Give a dense series"),
        (f"func/cifti/sub-01_task-a_{CIFTI}", "Move or link it"),
    ],
)
def test_a_series_that_is_not_read_is_named_with_a_remedy(tree, name, remedy):
    path = write(tree.prep / "sub-01" / name, "unread")
    with pytest.raises(MissingInputError, match=f"{path.name} was passed over.*{remedy}"):
        tree.find()
    assert said(tree.add("sub-02_task-a").find().warnings, path.name, remedy)


@pytest.mark.parametrize(("volumes", "has_events"), [(8, True), (8, False), (32, True)])
def test_an_aborted_run_is_left_out_with_a_warning(tree, volumes, has_events):
    whole = tree.add("sub-01_task-a_run-2").design()
    tree.add(
        "sub-01_task-a_run-1", confounds=motion(volumes), **{} if has_events else {"events": None}
    )
    write_series(tree.func(f"sub-01_task-a_run-1_{CIFTI}"), volumes)
    found = tree.design()
    assert [run.label for run in found.analysis.runs] == ["run-2"]
    assert len(found.runs) == 1 and found.runs[0].fields.equals(whole.runs[0].fields)
    assert said(found.warnings + found.analysis.warnings, "run-1", "left out", f"has {volumes}")


@pytest.mark.parametrize(
    ("version", "warning"),
    [
        ("20.0.1", "resampled CIFTI series wrongly"),
        ("1.5.8", "knows the outputs of 20.2 to 25.2"),
        ("26.0.0rc1", "knows the outputs of"),
        ("20.1.3", "can misplace series in a standard space"),
        ("20.2.0", "can misplace series in a standard space"),
        ("20.2.1", "can misplace series in a standard space"),
        ("25.1.0", "copies the voxels at the edge of the scan"),
        ("25.1.4", "copies the voxels at the edge of the scan"),
        ("20.2.2", None),
        ("25.0.0", None),
        ("25.2.5", None),
    ],
)
def test_a_version_of_fmriprep_that_is_wrong_or_unknown_is_named(tmp_path, version, warning):
    warnings = Tree(tmp_path, version).add().analysis().warnings
    assert said(warnings, version.removesuffix("rc1"), warning) if warning else not warnings


def test_raw_images_are_not_said_to_be_passed_over(tree):
    write(tree.raw("sub-01_task-a_part-phase_bold.nii.gz"), "unread")
    with pytest.raises(MissingInputError, match=r"no preprocessed series.*--derivatives"):
        tree.find()


def pack(tree, name, kind="zip"):
    """Move fMRIPrep's output into an archive, with its own folder at the top."""
    archive = shutil.make_archive(tree.root / name, kind, tree.prep.parent, tree.prep.name)
    shutil.rmtree(tree.prep)
    return archive


def follow(advice):
    words = shlex.split(re.search("`(.*)`", str(advice))[1])
    if words[0] == "unzip":  # which not every machine has
        with zipfile.ZipFile(words[2]) as archive:
            archive.extractall(words[4])
    else:
        subprocess.run(words, check=True)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("derivatives/my babs/sub-01_fmriprep-24-1-1", "zip"),
        ("derivatives/a/b/c/sub-01_ses-1_fmriprep", "zip"),
        ("derivatives/everybody", "gztar"),
    ],
)
def test_an_archive_is_named_with_advice_that_works(tree, name, kind):
    archive = pack(tree.add(), name, kind)
    if kind == "zip":
        write(tree.root / "derivatives/my babs/sub-01_anat-24-1-1.zip")
    with pytest.raises(MissingInputError, match=re.escape(f"{archive} is an archive")) as caught:
        tree.find()
    follow(caught.value)
    assert tree.analysis().name == "sub-01_task-a"


def test_an_archive_is_named_wherever_it_was_looked_for(tree, tmp_path):
    archive = pack(tree.add(), "elsewhere/sub-01_fmriprep")
    for given in (tmp_path / "elsewhere", tmp_path / "elsewhere/sub-01_fmriprep.zip"):
        with pytest.raises(MissingInputError, match=re.escape(f"{archive} is an archive")):
            tree.find(derivatives=(given,))
    with pytest.raises(ValidationError, match=re.escape(f"{archive} is an archive")):
        find_analyses(tmp_path / "elsewhere", DataSettings())


def test_a_participant_who_is_still_packed_is_named_among_the_others(tree):
    archive = pack(tree.add("sub-011_task-a"), "derivatives/x/sub-011_fmriprep")
    write(tree.root / "derivatives/x/sub-01_fmriprep.zip")
    assert said(tree.add().find().warnings, "sub-011", archive)


def test_a_derivative_that_lies_too_deep_is_named(tree):
    deep = tree.add().root / "derivatives/a/b/fmriprep"
    shutil.move(tree.prep, deep)
    with pytest.raises(MissingInputError, match=re.escape(f"Give --derivatives {deep}")):
        tree.find()
    assert tree.analysis(derivatives=(deep,)).name == "sub-01_task-a"
