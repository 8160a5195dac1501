import numpy as np
import pandas as pd
import pytest

from bids_app.design.confounds import MOTION, Confounds
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.glm.regressors import drift
from bids_app.inputs.analysis import Run
from tests.trees import VOLUMES, Tree, motion, said, stats_model, step, write

TIMES = 2.0 * np.arange(VOLUMES)


def table(**columns):
    """Motion with derivatives, as fMRIPrep writes them, and these columns."""
    moved = motion()
    return moved.join(moved.diff().add_suffix("_derivative1")).assign(**columns)


def series(*names):
    values = np.random.default_rng(1).normal(size=(len(names), VOLUMES))
    return dict(zip(names, values, strict=True))


def used(design):
    return design.description["Runs"][0]["Confounds"]


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)


@pytest.mark.parametrize(
    ("asked", "count"), [(None, 12), ("motion6", 6), ("motion24", 24), ("none", 0)]
)
def test_presets_give_the_same_terms_whether_or_not_the_table_has_the_expansions(
    tree, asked, count
):
    options = {"confounds": asked and (asked,)}
    computed = tree.add().design(**options)
    stored = tree.add(confounds=table()).design(**options)
    assert len(used(stored)) == count
    pd.testing.assert_frame_equal(computed.runs[0].nuisance, stored.runs[0].nuisance)


def test_a_missing_first_row_is_filled_and_said(tree):
    displacement = [np.nan] + [0.1, 0.3] * 39 + [0.2]
    tree.add(confounds=table(framewise_displacement=displacement))
    design = tree.design(confounds=("motion24", "framewise_displacement"))
    first = design.runs[0].nuisance.iloc[0]
    assert first["rot_x_derivative1"] == first["rot_x_derivative1_power2"] == 0
    assert first["framewise_displacement"] == pytest.approx(0.2)
    assert said(design.notes, "first row of derivative") and said(design.notes, "its mean")


@pytest.mark.parametrize("row", [0, 2])
def test_any_other_gap_is_an_error_unless_that_volume_is_censored(tree, row):
    tree.add(confounds=table(csf=np.where(np.arange(VOLUMES) == row, np.nan, np.sin(TIMES))))
    assert len(used(tree.design())) == 12
    with pytest.raises(DataError, match=f"line {row + 2}: csf has no value"):
        tree.design(confounds=("csf",))
    assert used(tree.design(confounds=("csf",), dummy_scans=3)) == ["csf"]


def test_old_column_names_are_understood(tree):
    clean = tree.add(confounds=motion().assign(**series("white_matter", "a_comp_cor_00")))
    asked = ("motion12", "white_matter", "aCompCor00")
    expected = clean.design(confounds=asked).runs[0].nuisance
    old = motion().set_axis(["X", "Y", "Z", "RotX", "RotY", "RotZ"], axis=1)
    design = tree.add(confounds=old.assign(**series("WhiteMatter", "aCompCor00"))).design(
        confounds=asked
    )
    pd.testing.assert_frame_equal(design.runs[0].nuisance, expected)


def test_names_and_globs_choose_columns_and_an_absent_name_is_an_error(tree):
    tree.add(confounds=table(**series("csf", "white_matter")))
    design = tree.design(confounds=("csf,rot_?", "motion_outlier*"))
    assert used(design) == ["csf", "rot_x", "rot_y", "rot_z"]
    assert said(design.warnings, "matches 'motion_outlier*'")
    with pytest.raises(DataError, match=r"no column 'white_mater'.*Did you mean 'white_matter'"):
        tree.design(confounds=("white_mater",))
    with pytest.raises(UsageError, match="none cannot be combined"):
        tree.design(confounds=("none", "csf"))


def test_compcor_takes_what_exists_of_the_combined_mask_with_its_cosines(tree):
    components = series(*(f"a_comp_cor_0{i}" for i in range(4)))
    tree.add(confounds=table(**components, cosine00=drift(TIMES)["drift_1"]))
    masks = {name: {"Mask": "CSF" if name[-1] == "0" else "combined"} for name in components}
    write(tree.func("sub-01_task-a_desc-confounds_timeseries.json"), masks)
    design = tree.design(confounds=("acompcor",))
    assert list(design.runs[0].nuisance) == [*list(components)[1:], "cosine00"]
    assert said(design.warnings, "3 of the 6 components")
    with pytest.raises(UsageError, match="--high-pass cannot be combined"):
        tree.design(confounds=("acompcor",), high_pass=60)


def test_with_no_confounds_file_presets_warn_and_names_fail(tree):
    design = tree.add(confounds=None).design()
    assert said(design.warnings, "has no confounds file") and design.runs[0].motion is None
    with pytest.raises(MissingInputError, match="'csf' was asked for"):
        tree.design(confounds=("csf",))
    with pytest.raises(DataError, match="--fd-threshold needs"):
        tree.design(fd_threshold=0.5)


def test_a_table_of_the_wrong_length_names_the_file_and_both_numbers(tree):
    with pytest.raises(DataError, match=r"timeseries.tsv has 76 rows, but .* has 80 volumes"):
        tree.add(confounds=motion(76)).design()
    assert said(tree.design(confounds=("none",)).warnings, "has 76 rows")


def test_flagged_volumes_are_dummy_scans_unless_a_number_is_given(tree):
    flags = {f"non_steady_state_outlier0{i}": np.eye(VOLUMES)[i] for i in range(2)}
    tree.add(confounds=table(**flags))
    for asked, dropped in ((None, 2), (5, 5), (0, 0)):
        design = tree.design(dummy_scans=asked)
        assert np.flatnonzero(~design.runs[0].keep).tolist() == list(range(dropped))
        assert design.runs[0].times[0] == 1 and len(design.runs[0].fields) == VOLUMES
    with pytest.raises(DataError, match="No volume"):
        tree.design(dummy_scans=VOLUMES)


@pytest.mark.parametrize(("term", "jump"), [("trans_y", 1.0), ("rot_z", 1 / 50)])
def test_volumes_that_moved_are_censored_by_a_displacement_computed_if_need_be(tree, term, jump):
    moved = pd.DataFrame(0.0, range(VOLUMES), MOTION)
    moved.loc[30:, term] = jump
    run = tree.add(confounds=moved).design(fd_threshold=0.9).runs[0]
    assert np.flatnonzero(~run.keep).tolist() == [30]
    assert run.motion["framewise_displacement"][30] == pytest.approx(1)


@pytest.mark.parametrize(
    "name",
    [
        "nilearn/test-v21_desc-confounds_timeseries.tsv",
        "nilearn/test_desc-confounds_regressors.tsv",
        "ciftify/sub-50005_task-rest_bold_confounds.tsv",
    ],
)
def test_real_tables_give_the_presets_and_fmripreps_own_displacement(tmp_path, real_data, name):
    path = real_data / "confounds" / name
    theirs = pd.read_csv(path, sep="\t")
    keep = np.ones(len(theirs), bool)

    def read(path):
        return Confounds(Run("", {"L": path}, len(theirs), 2, 0, (), path), "bids")

    confounds = read(path)
    names = confounds.select(["motion24", "acompcor"])
    assert len(names) >= 29 and np.isfinite([confounds.column(n, keep) for n in names]).all()
    bare = tmp_path / "bare.tsv"
    write(bare, theirs.drop(columns=theirs.filter(regex="(?i)framewise").columns))
    # In one of nilearn's samples, two displacements do not follow from its motion columns.
    assert (abs(read(bare).motion() - confounds.motion()) > 1e-4).sum(axis=None) <= 2


AROMA = pd.DataFrame(
    np.random.default_rng(5).normal(size=(80, 2)), columns=["aroma_motion_01", "aroma_motion_02"]
)


def other_table(tree, name="sub-01_task-a_desc-aroma", table=AROMA, folder="aroma"):
    func = tree.root / "derivatives" / folder / "sub-01" / "func"
    return write(func / f"{name}_timeseries.tsv", table)


@pytest.mark.parametrize("has_confounds", [True, False])
@pytest.mark.parametrize("asked", [("aroma_motion_*",), tuple(AROMA), None])
def test_another_derivatives_table_offers_its_columns(tmp_path, asked, has_confounds):
    tree = Tree(tmp_path).add("sub-01_task-a_run-1", confounds="motion" if has_confounds else None)
    path = other_table(tree, "sub-01_task-a_run-01_space-MNI152NLin6Asym_res-2_desc-aroma")
    for name in ("task-a_run-2_desc-aroma", "task-b_run-1", "task-a_run-1_seg-Glasser_stat-mean"):
        other_table(tree, f"sub-01_{name}", AROMA + 1)
    steps, x = [step("Convolve", "trial_type.*")], ["trial_type.*", "aroma_motion_*"]
    model = None if asked else stats_model(tmp_path / "model.json", steps, x)
    design = tree.design(confounds=asked, stats_model=model)
    pd.testing.assert_frame_equal(design.runs[0].nuisance.filter(like="aroma"), AROMA)
    assert path in design.sources and not design.warnings


def test_a_fault_in_another_table_matters_only_when_it_is_used(tmp_path):
    tree = Tree(tmp_path).add()
    path = other_table(tree, table=AROMA[:70])
    assert path not in tree.design(confounds=("motion24", "rot_*")).sources
    with pytest.raises(DataError, match=r"aroma_timeseries\.tsv has 70 rows.*80 volumes"):
        tree.design(confounds=("aroma*",))
    write(path, "/annex/objects/MD5E-s1")
    assert not tree.design().warnings
    assert said(tree.design(confounds=("aroma*",)).warnings, path.name, "datalad get")
    with pytest.raises(DataError, match=r"no column 'aroma_motion_01'.*datalad get"):
        tree.design(confounds=("aroma_motion_01",))


def test_columns_of_rival_tables_are_never_mixed(tmp_path):
    tree = Tree(tmp_path).add()
    older = motion(seed=1).assign(motion_outlier00=np.eye(80)[3])
    other_table(tree, "sub-01_task-a_desc-confounds", older, "older")
    tree.describe(tmp_path / "derivatives/older", "22.0.0")
    assert said(tree.design(confounds=("motion_outlier*",)).warnings, "No column")
    other_table(tree)
    other_table(tree, table=AROMA + 1, folder="again")
    with pytest.raises(DataError, match="different columns named 'aroma_motion_01'"):
        tree.design(confounds=("aroma*",))
