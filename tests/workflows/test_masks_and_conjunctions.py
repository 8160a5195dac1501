"""--mask and --conjunction in the command, at both levels, and the table of peaks."""

import shutil

import numpy as np
import pandas as pd
import pytest

from bids_app import init_surfbayes_wf, load_fit
from bids_app.derivatives.results import find_results
from tests import grayordinates, study
from tests.brains import write_gifti
from tests.commands import attempt, succeed
from tests.study import QUICK, SPACE, TOP, TRUTH, one, sidecar, values

CAP = TRUTH[0] > 1
LEFT, RIGHT = (f"hemi-{hemi}_{SPACE}_contrast-" for hemi in "LR")
CONTRAST = "--contrast", "difference=left hand - right hand"
CONJUNCTION = "--conjunction", "only left=left hand; difference"


def fit_times(out):
    return {path.name: path.stat().st_mtime_ns for path in out.rglob("*_fit.npz")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Fitted without a mask; then sub-01 and the group get one, and a conjunction."""
    folder = tmp_path_factory.mktemp("masks")
    places = study.write_study(folder / "bids", 5, hemispheres="LR"), folder / "out"
    write_gifti(folder / "hemi-L_cap.func.gii", CAP[None].astype(np.float32), "L")
    succeed(*places, "participant", *QUICK, *CONTRAST)
    shutil.copytree(folder / "out", folder / "whole")
    fitted, mask = fit_times(folder / "out"), ("--mask", folder / "hemi-L_cap.func.gii")
    one_person = "--participant-label", "01"
    succeed(*places, "participant", *QUICK, *one_person, *CONTRAST, *CONJUNCTION, *mask)
    succeed(*places, "group", *QUICK, *CONJUNCTION, *mask)
    assert fit_times(folder / "out") == fitted
    return folder


def test_a_mask_narrows_the_sets_and_the_family_and_nothing_else(folder):
    masked, whole = (folder / name / "sub-01" for name in ("out", "whole"))
    for statistic in ("effect", "variance", "ppm", "z"):
        name = f"{LEFT}lefthand_stat-{statistic}"
        np.testing.assert_array_equal(values(masked, name), values(whole, name))
    np.testing.assert_array_equal(values(masked, f"{LEFT}lefthand_stat-mask")[0], CAP)
    now, before = (values(own, f"{LEFT}lefthand_stat-active")[0] == 1 for own in (masked, whole))
    assert now[before & CAP].all() and before[~CAP].any() and not now[~CAP].any()
    for statistic in ("mask", "active"):
        assert not values(masked, f"{RIGHT}lefthand_stat-{statistic}").any()
    p = [values(own, f"{LEFT}lefthand_stat-fwer")[0, TOP] for own in (masked, whole)]
    np.testing.assert_allclose(p, [1 / 2001, 2 / 2001], rtol=1e-3)
    about = sidecar(masked, f"{LEFT}lefthand_stat-active")
    assert about["Settings"]["Mask"].endswith("cap.func.gii") and "mask" in about["Description"]
    assert about["LeastP"]["L"] == pytest.approx(p[0])


def test_python_gives_the_commands_masked_maps(folder):
    own = folder / "out" / "sub-01"
    effect = load_fit(one(own, "*hemi-L*_fit.npz")).contrast("left hand")
    np.testing.assert_array_equal(
        effect.fwer(mask=CAP), values(own, f"{LEFT}lefthand_stat-fwer")[0]
    )


def test_the_peaks_of_both_hemispheres_share_a_table(folder):
    own = folder / "whole" / "sub-01"
    peaks, regions = (
        pd.read_csv(one(own, f"*lefthand_{kind}.tsv"), sep="\t") for kind in ("peaks", "regions")
    )
    assert set(peaks["hemisphere"]) == {"L", "R"} and peaks["z"].is_monotonic_decreasing
    first = peaks.iloc[0]
    z = values(own, f"hemi-{first.hemisphere}_{SPACE}_contrast-lefthand_stat-z")[0]
    assert first.vertex == z.argmax() and first.z == pytest.approx(z.max(), abs=0.005)
    region = regions.iloc[int(first.region) - 1]
    assert (region["map"], region.hemisphere, region.peak_z) == (
        "above 0",
        first.hemisphere,
        first.z,
    )


@pytest.mark.parametrize(("label", "desc"), [("01", ""), (None, "_desc-population")])
def test_a_conjunction_has_sets_but_no_effect(folder, label, desc):
    (result,) = find_results(folder / "out", label)
    found = {maps.method: maps for maps in result.maps if maps.contrast == "only left"}
    assert set(found) == ({"bayesian"} if label else {"population", "prevalence"})
    maps = found["bayesian" if label else "population"]
    assert maps.definition.test == "conjunction" and "effect" not in maps.files
    active = result.read(maps, "active", "L")[0] == 1
    assert active[TOP] and not active[~CAP].any()
    p = [
        values(result.path.parent, f"{LEFT}{name}_stat-fwer{desc}")
        for name in ("onlyleft", "lefthand", "difference")
    ]
    np.testing.assert_array_equal(p[0], np.maximum(*p[1:]))


def test_prevalence_follows_the_groups_mask_and_not_a_participants(folder, tmp_path):
    masked = values(folder / "out" / "group", f"{LEFT}lefthand_stat-prevalence")[0]
    assert masked[TOP] == 1 and not masked[~CAP].any()
    out = shutil.copytree(folder / "out", tmp_path / "out")
    succeed(folder / "bids", out, "group", *QUICK, "--group-model", "population")
    assert values(out / "group", f"{RIGHT}lefthand_stat-prevalence")[0, TOP] == 1
    assert not list((out / "group").glob("*stat-mask*"))


def test_a_mask_that_changes_under_its_name_makes_new_maps(folder, tmp_path):
    out, path = shutil.copytree(folder / "whole", tmp_path / "out"), tmp_path / "hemi-L.func.gii"
    for inside in (CAP, ~CAP):
        write_gifti(path, inside[None].astype(np.float32), "L")
        options = *QUICK, "--participant-label", "01", "--mask", path
        assert "not fitted again" in succeed(folder / "bids", out, "participant", *options)
        np.testing.assert_array_equal(
            values(out / "sub-01", f"{LEFT}lefthand_stat-mask")[0], inside
        )


def test_a_mask_from_the_same_data_is_warned_of(folder):
    own = one(folder / "whole" / "sub-01", f"*{LEFT}lefthand_stat-active*.gii")
    options = *QUICK, "--participant-label", "01", "--mask", own, "--dry-run"
    assert "same data" in succeed(folder / "bids", folder / "whole", "participant", *options)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_an_empty_mask_is_refused_before_any_work(folder, level):
    said = attempt(folder / "bids", folder / "whole", level, *QUICK, "--mask", "sphere(0,0,99,5)")
    assert said.code and "is empty" in said.text and "Traceback" not in said.text
    assert not list((folder / "whole").rglob("*OUTDATED*"))


def test_one_graph_of_both_levels_finds_the_groups_mask_before_any_fit(folder, tmp_path):
    workflow = init_surfbayes_wf(
        folder / "bids", tmp_path, ["participant", "group"], mask=folder / "hemi-L_cap.func.gii"
    )
    names = [name for name in workflow.list_node_names() if name.endswith(".population")]
    np.testing.assert_array_equal(workflow.get_node(names[0]).inputs.mask.locations["L"], CAP)


def test_a_mask_over_cortex_and_voxels_holds_with_a_coarser_fit_of_two_runs(tmp_path):
    bids, out = grayordinates.write_study(tmp_path / "bids", runs=(1, 2)), tmp_path / "out"
    options = "--resample", 150, "--mask", "CORTEX_LEFT + PUTAMEN_LEFT", *CONTRAST, *CONJUNCTION
    succeed(bids, out, "participant", *QUICK, *options, reports=True)
    inside = np.r_[np.ones(study.VERTICES), np.zeros(study.VERTICES), grayordinates.BOX.parts == 0]
    peak = 2 * study.VERTICES + grayordinates.BLOB.argmax()
    for name in ("lefthand", "onlyleft"):
        np.testing.assert_array_equal(values(out, f"{name}_stat-mask")[0], inside)
        active = values(out, f"{name}_stat-active")[0]
        assert active[[TOP, peak]].all() and not active[inside == 0].any()
