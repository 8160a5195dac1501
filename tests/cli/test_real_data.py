"""The command on public data, against the places that each data set's SOURCE.txt names."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_app import api
from bids_app.derivatives.results import find_results
from bids_app.derivatives.store import load_fit
from tests.commands import succeed
from tests.study import one, values


def distance_to_active(result, contrast, hemi, place, statistic="active"):
    """From ``place`` to the nearest vertex whose effect is surely above the threshold, in mm."""
    maps = next(m for m in result.maps if (m.contrast, m.method) == (contrast, "bayesian"))
    active = result.read(maps, statistic, hemi)[0] >= 0.99
    assert active.mean() < 0.25
    return np.linalg.norm(result.anatomy(hemi).midthickness.vertices[active] - place, axis=1).min()


@pytest.mark.parametrize(
    ("contrast", "place"),
    [("Tongue", (-57, -9, 28)), ("RHand", (-38, -24, 47)), ("RFoot", (-7, -19, 73))],
)
def test_each_movement_is_active_in_its_own_place(msc_output, contrast, place):
    (result,) = find_results(msc_output, "MSC01")
    assert distance_to_active(result, contrast, "L", place) < 2


def test_the_maps_lie_on_the_inputs_brain_models(msc_output, real_data):
    series = nib.load(one(real_data / "msc01-motor", "*run-01*dtseries.nii"))
    maps = nib.load(one(msc_output, "*Tongue_stat-ppm_statmap.dscalar.nii"))
    assert maps.header.get_axis(1) == series.header.get_axis(1)


def test_workbench_accepts_the_maps(msc_output, wb_command):
    for path in msc_output.rglob("*Tongue*_statmap.dscalar.nii"):
        done = subprocess.run([wb_command, "-file-information", path], capture_output=True)
        assert done.returncode == 0 and b"Dense Scalar" in done.stdout and not done.stderr


def test_each_runs_maps_predict_the_other_better_than_its_own_estimates(
    msc_output, real_data, tmp_path
):
    """The bound is on the mean of both directions, where smoothing by 6 mm reaches 0.81."""
    both = load_fit(one(msc_output, "*3k_fit.npz"))
    estimates = [
        np.linalg.solve(run.precision[both.mask], run.score[both.mask, :, None])[..., 0].T
        for run in both.runs
    ]
    ratios = []
    for run, held_out in zip((1, 2), estimates[::-1], strict=True):
        succeed(real_data / "msc01-motor", tmp_path, "participant", "--run-label", run)
        (result,) = find_results(tmp_path, "MSC01")
        effects = {maps.contrast: result.read(maps, "effect", "L")[0] for maps in result.maps}
        ours = np.array([effects[field][both.mask] for field in both.fields])
        ratios.append(np.mean((ours - held_out) ** 2) / np.mean(np.subtract(*estimates) ** 2))
    assert max(ratios) < 1 and np.mean(ratios) <= 0.78


def test_msc_has_unsteady_first_volumes_and_no_fault_in_its_timing(msc_output):
    (result,) = find_results(msc_output, "MSC01")
    assert [run.unsteady for run in result.record.runs] == [[0], [0, 1, 2]]
    # Its response is within 1 s of a design at the volumes' starts, and we model their middles.
    assert abs(result.record.timing.best - 2.2 / 2) <= 1
    assert not any("--hrf-shift" in warning for warning in result.record.warnings)


@pytest.mark.parametrize("error", [-6, 6])
def test_onsets_that_are_off_get_a_warning_and_auto_mends_them(
    msc_output, real_data, tmp_path, error
):
    bids = shutil.copytree(
        real_data / "msc01-motor", tmp_path / "in", copy_function=shutil.copyfile
    )
    for path in bids.rglob("*events.tsv"):
        events = pd.read_table(path)
        events.assign(onset=events["onset"] + error).to_csv(path, sep="\t", index=False)
    said = succeed(bids, tmp_path / "wrong", "participant")
    assert "another clock" in said and "--hrf-shift auto" in said
    succeed(bids, tmp_path / "auto", "participant", "--hrf-shift", "auto")
    true, mended = (
        find_results(folder, "MSC01")[0].record.timing for folder in (msc_output, tmp_path / "auto")
    )
    assert mended.applied == pytest.approx(true.best - error, abs=0.5)
    # This participant responds late, so the effect to recover is that at their own best shift.
    succeed(real_data / "msc01-motor", tmp_path / "right", "participant", "--hrf-shift", true.best)
    for name in ("Tongue", "RHand", "RFoot"):
        active = values(msc_output, f"{name}_stat-active")[0] == 1
        right, wrong, auto = (
            values(tmp_path / folder, f"{name}_stat-effect")[0, active].mean()
            for folder in ("right", "wrong", "auto")
        )
        assert wrong < 0.8 * right and auto == pytest.approx(right, rel=0.1)


VISUAL = (24, -96, -11)


@pytest.mark.parametrize(("contrast", "place"), [("images", VISUAL), ("house", (27, -60, -7))])
def test_a_volume_gives_the_visual_and_place_regions(forrest_output, contrast, place):
    (result,) = find_results(forrest_output, "02")
    assert distance_to_active(result, contrast, "R", place) < 4


def test_the_face_area_is_active(forrest_output):
    """It is small, and passes the test of regions by its height."""
    (result,) = find_results(forrest_output, "02")
    assert distance_to_active(result, "faces", "R", (44, -65, -10)) < 4


def test_faces_alone_are_active_in_visual_cortex_above_a_fifth_of_a_percent(forrest_output):
    (result,) = find_results(forrest_output, "02")
    effect = api.load_fit(one(forrest_output, "*hemi-R*_fit.npz")).contrast("face")
    places = result.anatomy("R").midthickness.vertices[effect.active(0.2) == 1]
    assert np.linalg.norm(places - VISUAL, axis=1).min() < 10
