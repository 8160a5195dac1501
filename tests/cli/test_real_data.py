"""The command on public data, against the places that each data set's SOURCE.txt names."""

import subprocess

import nibabel as nib
import numpy as np
import pytest

from bids_app.derivatives.results import find_results
from bids_app.derivatives.store import load_fit
from tests.commands import succeed
from tests.study import one


def distance_to_active(result, contrast, hemi, place):
    """From ``place`` to the nearest vertex whose effect is surely above 0, in mm."""
    maps = next(m for m in result.maps if (m.contrast, m.method) == (contrast, "bayesian"))
    active = result.read(maps, "active", hemi)[0] == 1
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


@pytest.mark.parametrize(
    ("contrast", "place"),
    [("faces", (44, -65, -10)), ("images", (24, -96, -11)), ("house", (27, -60, -7))],
)
def test_a_volume_gives_the_visual_and_face_regions(forrest_output, contrast, place):
    (result,) = find_results(forrest_output, "02")
    assert distance_to_active(result, contrast, "R", place) < 4
