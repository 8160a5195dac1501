"""Regions of interest and parcels at both levels of the command, and from Python."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_app import fit_group, init_surfbayes_wf, load_fit
from bids_app.cli.arguments import make_request
from bids_app.cli.parser import build_parser
from bids_app.geometry.mesh import vertex_areas
from bids_app.glm.regressors import event_peak, regressor
from bids_app.workflows.participant.plan import plan_participants
from bids_app.workflows.rois import with_participant_rois
from tests import grayordinates, study
from tests.brains import write_gifti, write_mesh
from tests.commands import succeed
from tests.grayordinates import BLOB, write_atlas
from tests.reports.pages import Page
from tests.study import one, values
from tests.volumes import add_volumes, write_labels

TOP, EQUATOR = study.TRUTH[0] > 1, study.TRUTH.sum(axis=0) < 0.01
TRUE_TOP = np.average(study.TRUTH[0][TOP], weights=vertex_areas(study.cortex("L"))[TOP])
QUICK = "--draws", 20, "--nprocs", 1, "--fwer", 1
REGIONS = {"top": "L_top", "both": "top + =blob", "quiet": "equator", "best": "CORTEX_LEFT"}
NUMBERS = ["effect", "effect_low", "effect_high", "t", "dof", "p"]


def table(folder, pattern):
    return pd.read_table(one(folder, f"*{pattern}.tsv"))


def rows(folder, pattern, contrast="left hand"):
    return table(folder, pattern).query("contrast == @contrast").set_index("roi")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    bids = grayordinates.write_study(folder / "bids", 4, runs=(1, 2))
    keys = np.concatenate([TOP + 2 * EQUATOR, TOP, 3 * (BLOB > 1)])
    atlas = write_atlas(folder / "atlas.dlabel.nii", keys, ["top", "equator", "=blob"])
    regions = [f"--roi={name}={place}" for name, place in REGIONS.items()]
    options = "--localizer", "best=left hand", "--localizer-top", 2, "--negligible", 0.3
    succeed(bids, folder / "out", "participant", *QUICK, "--atlas", atlas, *regions, *options)
    group = "--group-model", "population", "joint", "--atlas", atlas
    succeed(bids, folder / "out", "group", *QUICK, *group, reports=True)
    return folder / "out"


def test_a_participants_table_has_the_true_effects_and_their_verdicts(out):
    found = rows(out / "sub-01", "_rois")
    assert list(table(out / "sub-01", "_rois")) == [
        *("contrast", "roi", "locations", *NUMBERS, "p_holm", "verdict", "data_needed")
    ]
    sizes = [TOP.sum(), 2 * TOP.sum() + np.sum(BLOB > 1), EQUATOR.sum(), 6]
    assert found["locations"].tolist() == sizes
    assert found.loc["top", "effect"] == pytest.approx(TRUE_TOP, abs=0.2)
    assert found.loc["best", "effect"] > found.loc["top", "effect"]
    assert found["verdict"].tolist() == ["present", "present", "negligible", "present"]


def test_parcels_regions_and_python_give_the_same_numbers(out):
    fits = [one(out / f"sub-0{n}", "*hemi-L*_fit.npz") for n in (1, 2, 3, 4)]
    for folder, desc, effect in (
        (out / "sub-01", "", load_fit(fits[0]).contrast("left hand")),
        (out / "group", "_desc-population", fit_group(fits).contrast("left hand")),
    ):
        region = rows(folder, f"{desc}_rois").loc["top", NUMBERS].astype(float)
        parcels = table(folder, f"lefthand{desc}_parcels")
        np.testing.assert_allclose(parcels.loc[0, NUMBERS].astype(float), region, rtol=1e-3)
        np.testing.assert_allclose(effect.roi(TOP)[NUMBERS], region, rtol=1e-3)
        assert parcels["p_holm"].min() == pytest.approx(4 * parcels["p"].min(), rel=1e-2)


def test_the_group_tests_its_participants_means(out):
    people = rows(out / "group", "desc-participants_rois")
    own = people[people["participant_id"] == "sub-01"].drop(columns=["participant_id", "session"])
    pd.testing.assert_frame_equal(own, rows(out / "sub-01", "_rois"), check_dtype=False)
    for name, row in rows(out / "group", "desc-population_rois").iterrows():
        effects = people.loc[name, "effect"]
        assert (row["term"], row["dof"]) == ("mean", 3)
        assert row["effect"] == pytest.approx(effects.mean(), abs=stats.sem(effects))
    joint = table(out / "group", "lefthand_desc-joint_parcels")
    assert joint["effect"][0] == pytest.approx(people.loc["top", "effect"].mean(), rel=1e-3)


@pytest.mark.parametrize("level", ["sub-01", "group"])
def test_time_courses_follow_the_true_response(out, level):
    courses = table(out / level, "_timecourses").query("roi == 'top'").set_index("condition")
    for condition, size in (("left hand", TRUE_TOP), ("right hand", 0)):
        own = courses.loc[condition]
        truth = size * regressor(0, 14, own["time"]) / event_peak(14)
        assert own["time"].max() > 20
        assert np.abs(own["effect"] - truth).max() < 0.4


def test_the_chosen_locations_are_written(out):
    own, shares = (values(out / level, "stat-roi") for level in ("sub-01", "group"))
    np.testing.assert_array_equal(own[0, : study.VERTICES], TOP)
    assert own[3].sum() == shares[3].sum() == 6
    assert study.TRUTH[0][np.flatnonzero(shares[3])].min() > 0.5
    assert 0 < shares[3][shares[3] > 0].min() < 1


def test_the_report_shows_each_region(out):
    page = Page(out / "group.html")
    assert "Region best" in page.summary and "could not show" not in page.text
    assert "The effect is present" in page.text and "lies within ±0.3%" in page.text
    assert "2% of CORTEX_LEFT with the highest z for left hand" in page.text
    assert page.tags.count("circle") >= 4 * 2 * 4 and page.tags.count("polygon") >= 4 * 2


def test_a_groups_own_regions_need_no_model_and_one_that_is_wrong_spares_the_others(out, tmp_path):
    copy, bids = shutil.copytree(out, tmp_path / "out"), out.parent / "bids"
    for number in range(1, 5):
        write_gifti(tmp_path / f"0{number}.func.gii", [TOP * (number > 1)], "R")
    regions = "--roi", "putamen=PUTAMEN_LEFT", "--roi", f"own={tmp_path}/{{sub}}.func.gii"
    options = "--group-model", "population", "joint", "--atlas", out.parent / "atlas.dlabel.nii"
    said = succeed(bids, copy, "group", *QUICK, *options, *regions)
    assert "'own' is not measured in sub-01" in said and "is empty" in said
    found = rows(copy / "group", "desc-population_rois")
    expected = BLOB[grayordinates.BOX.parts == 0].mean()
    assert found.loc["putamen", "effect"] == pytest.approx(expected, abs=0.05)
    assert found.loc["own", NUMBERS].isna().all()
    assert set(table(copy / "group", "_timecourses")["roi"]) == {"putamen"}
    effect = "*lefthand_stat-effect_desc-population_statmap.dscalar.nii"
    assert one(copy, effect).stat().st_mtime_ns == one(out, effect).stat().st_mtime_ns


def test_a_slope_has_its_rows_and_a_warning_that_it_is_judged_per_unit(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    options = "--group-model", "joint", "--group-formula", "1 + age"
    said = succeed(out.parent / "bids", copy, "group", *QUICK, *options)
    assert "'age' is a slope" in said and "span 30 steps" in said
    effects = rows(copy / "group", "desc-participants_rois").loc["top", "effect"]
    found = rows(copy / "group", "desc-population_rois").loc["top"].set_index("term")
    plain = stats.linregress([20, 30, 40, 50], effects)
    assert found.loc["age", "effect"] == pytest.approx(plain.slope, abs=plain.stderr)
    assert found["dof"].tolist() == [2, 2]


def test_regions_stay_current_when_a_contrast_is_added(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    words = out.parent / "bids", copy, "participant", *QUICK, "--participant-label", "01"
    succeed(*words, "--contrast", "d=left hand - right hand")
    assert list(rows(copy / "sub-01", "_rois", "d").index) == list(REGIONS)
    written = one(copy / "sub-01", "*_rois.tsv").stat().st_mtime_ns
    succeed(*words)
    assert one(copy / "sub-01", "*_rois.tsv").stat().st_mtime_ns == written
    record = json.loads(one(copy / "sub-01", "*_analysis.json").read_text())
    assert len(record["Files"]) + 1 == len(list((copy / "sub-01" / "func").iterdir()))


def with_localizer_task(folder):
    """One run of the task motor, and one of the task loc in which the hands are swapped."""
    study.write_study(folder)
    study.write_run(folder, "sub-01", "L", study.TRUTH[::-1], run=9)
    for path in list(folder.rglob("*run-9*")):
        path.rename(path.with_name(path.name.replace("motor_run-9", "loc")))
    for path in list(folder.rglob("task-motor_bold.json")):
        shutil.copy(path, path.with_name("task-loc_bold.json"))
    return folder


def test_another_task_localizes_a_coarser_fit(tmp_path):
    bids, out = with_localizer_task(tmp_path / "bids"), tmp_path / "out"
    options = "--roi", "a=CORTEX_LEFT", "--localizer", "a=loc:right hand", "--localizer-top", 3
    said = succeed(bids, out, "participant", *QUICK, "--resample", 200, *options)
    chosen = values(out, "task-motor*stat-roi")[0] == 1
    assert chosen.sum() == 9 and study.TRUTH[0][chosen].min() > 0.7
    found = rows(out, "task-motor*_rois").loc["a"]
    assert found["effect"] == pytest.approx(study.TRUTH[0][chosen].mean(), abs=0.45)
    courses = table(out, "task-motor*_timecourses").query("condition == 'left hand'")
    assert courses["effect"].max() == pytest.approx(found["effect"], abs=0.6)
    assert "'a' is not measured in sub-01_task-loc" in said


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--localizer=a=left hand"], 65, "the one run that is measured"),
        (["--localizer=a=motor:left hand"], 65, "the one run that is measured"),
        (["--localizer=a=left hnad"], 64, "Did you mean 'left hand'"),
        (["--localizer=a=faces:face"], 66, "needs a fit of the task 'faces'"),
        (["--roi=b=CORTEX_LFET"], 64, "--roi b: 'CORTEX_LFET' is neither"),
        (["--localizer-top=5"], 64, "Give both"),
    ],
)
def test_a_wrong_region_is_refused_before_the_fit(tmp_path, options, code, words):
    folders = study.write_study(tmp_path / "bids"), tmp_path / "out"
    args = [*map(str, folders), "participant", "--roi=a=CORTEX_LEFT", *options]
    plans, failures = plan_participants(make_request(build_parser().parse_args(args), ""))
    assert with_participant_rois(plans, failures) == []
    (failure,) = failures
    assert failure.error.exit_code == code and words in str(failure.error)


@pytest.mark.slow
def test_the_nipype_graph_measures_a_subcortex_from_volumes(tmp_path):
    bids, labels = study.write_study(tmp_path / "bids"), write_labels(tmp_path / "labels.nii.gz")
    _, brain = add_volumes(bids, labels, size=3)
    options = {"subcortex_labels": labels, "atlas": labels, "draws": 20, "fwer": 1}
    workflow = init_surfbayes_wf(
        bids, tmp_path / "out", "participant", roi={"a": "AMYGDALA_LEFT"}, **options
    )
    workflow.base_dir = str(tmp_path / "work")
    workflow.run("Linear")
    truth = brain.effects()[0][brain.part("AMYGDALA_LEFT")].mean()
    found = rows(tmp_path / "out", "_rois").loc["a"]
    assert found["effect"] == pytest.approx(truth, rel=0.25)
    courses = table(tmp_path / "out", "_timecourses").query("condition == 'left hand'")
    assert courses["effect"].max() == pytest.approx(truth, rel=0.4)
    assert 18 in table(tmp_path / "out", "lefthand_parcels")["label"].tolist()
    page = Page(tmp_path / "out" / "sub-01.html")
    assert "Region a" in page.summary and "could not show" not in page.text


@pytest.mark.slow
def test_a_native_mesh_keeps_its_own_regions_and_takes_the_groups_on_the_common_one(tmp_path):
    bids, out = study.write_study(tmp_path / "bids", hemispheres=""), tmp_path / "out"
    study.write_run(bids, "sub-01", "L", study.TRUTH, space="space-fsnative")
    anatomy = study.anatomy(bids, "sub-01")
    write_mesh(anatomy / "sub-01_hemi-L_midthickness.surf.gii", study.cortex("L"), "L")
    write_mesh(anatomy / "sub-01_hemi-L_desc-reg_sphere.surf.gii", study.SPHERE, "L")
    mask = write_gifti(tmp_path / "top.func.gii", [TOP], "L")
    succeed(bids, out, "participant", *QUICK, "--resample", 200, "--roi", f"top={mask}")
    own = rows(out / "sub-01", "_rois").loc["top"]
    succeed(bids, out, "group", *QUICK)
    assert rows(out / "group", "desc-participants_rois").loc["top", "t"] == own["t"]
    assert np.mean(values(out / "group", "stat-roi")) == pytest.approx(TOP.mean(), rel=0.25)
    said = succeed(bids, out, "group", *QUICK, "--roi", "cap=sphere(-30, 0, 25, 10)")
    common = rows(out / "group", "desc-participants_rois").loc["cap"]
    assert common["effect"] == pytest.approx(own["effect"], abs=0.3)
    assert "has no time courses" not in said


def test_new_names_beside_a_nifti_atlas_renew_the_tables_at_both_levels(tmp_path):
    bids, box = grayordinates.write_study(tmp_path / "bids", 1, ("subcortex",)), grayordinates.BOX
    keys = np.zeros((10, 6, 6), np.int16)
    keys[tuple(box.voxels.T)] = 1 + (BLOB > 0.3)
    nib.Nifti1Image(keys, box.affine).to_filename(atlas := tmp_path / "atlas.nii.gz")
    options = *QUICK, "--atlas", atlas, "--work-dir", tmp_path / "work", "--group-model", "joint"
    for name in ("first", "second"):
        (tmp_path / "atlas.tsv").write_text(f"index\tname\n1\trest\n2\t{name}\n")
        for level, folder in ("participant", "sub-01"), ("group", "group"):
            succeed(bids, tmp_path / "out", level, *options)
            for kind in ("regions", "parcels"):
                labels = table(tmp_path / "out" / folder, f"lefthand*_{kind}")["label"]
                assert name in set(labels)
