"""The settled design through the command: what is fitted is what is written, and is fit_glm's."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_app import Mesh, fit_glm, load_fit
from bids_app.derivatives.designs import load_design
from bids_app.derivatives.results import find_results
from bids_app.derivatives.store import load_fit as load_stored_fit
from bids_app.formats.images import read_series
from tests.brains import write_gifti
from tests.commands import attempt, succeed
from tests.study import QUICK, all_maps, one, sidecar, values, write_study

LEFT_HAND = "hemi-L*lefthand_stat-effect"


def rewrite_series(path, change):
    bold = np.array([array.data for array in nib.load(path).darrays])
    change(bold)
    write_gifti(path, bold, path.name.split("hemi-")[1][0])


def spoil(bold):
    bold[30] *= 3
    bold[61] = np.nan
    bold[90] = 0


@pytest.mark.parametrize("options", [("--classical",), ("--resample", 150)])
def test_wild_volumes_are_left_out_named_and_recorded(tmp_path, options):
    bids = write_study(tmp_path / "bids", runs=(1, 2))
    succeed(bids, tmp_path / "clean", "participant", *QUICK, *options)
    rewrite_series(one(bids, "*run-2*_bold.func.gii"), spoil)
    out = tmp_path / "out"
    text = succeed(bids, out, "participant", *QUICK, *options)
    assert "run-2, 3 volumes are" in text and "volumes 30, 61 and 90" in text
    for name in [LEFT_HAND] + [f"{LEFT_HAND}_desc-classical"] * ("--classical" in options):
        np.testing.assert_allclose(values(out, name), values(tmp_path / "clean", name), atol=0.15)
    (result,) = find_results(out, "01")
    assert [run.wild for run in result.record.runs] == [[], [30, 61, 90]]
    about = sidecar(out, LEFT_HAND)
    assert [run["VolumesUsed"] for run in about["Regressors"]["Runs"]] == [120, 117]
    assert any("volumes 30, 61 and 90" in warning for warning in about["Warnings"])
    stored = load_design(result.file(result.record.design))
    for table, run in zip(result.runs(), stored.runs, strict=True):
        np.testing.assert_allclose(table.design, run.fields, atol=1e-7)
        np.testing.assert_array_equal(table.keep, run.keep)


def test_the_option_keeps_a_wild_volume(tmp_path):
    bids, out = write_study(tmp_path / "bids"), tmp_path / "out"
    rewrite_series(one(bids, "*_bold.func.gii"), lambda bold: bold[60].__imul__(3))
    assert "as wild" not in succeed(bids, out, "participant", *QUICK, "--keep-wild-volumes")
    assert json.loads(one(out, "*_analysis.json").read_text())["Runs"][0]["Censored"] == []


def test_noise_components_and_a_fitted_shift_are_written_and_reach_the_group(tmp_path):
    bids, out = write_study(tmp_path / "bids", 2, runs=(1, 2)), tmp_path / "out"
    options = "--denoise", 3, "--hrf-shift", "fit", "--resample", 200, "--classical"
    succeed(bids, out, "participant", *QUICK, *options)
    (result,) = find_results(out, "01")
    for run in result.runs():
        assert list(run.nuisance)[-3:] == [f"noise_component_0{n}" for n in (1, 2, 3)]
    about = sidecar(out / "sub-01", LEFT_HAND)["Regressors"]
    assert about["NoiseComponents"] == 3 and abs(about["HRFShift"]) < 0.5
    assert about["HRFShift"] == result.record.timing.applied
    assert "up to date" in succeed(bids, out, "participant", *QUICK, *options)
    succeed(bids, out, "group", *QUICK, "--group-model", "joint")
    refused = attempt(bids, out, "participant", "--denoise", "auto", "--run-label", 1, "--dry-run")
    refused.fails(65, "Give a number of components")


def test_an_impulse_in_two_runs_and_a_lasting_event_in_the_third_are_refused(tmp_path):
    bids = write_study(tmp_path / "bids", runs=(1, 2, 3))
    for run, seconds in ((1, 0), (2, 0), (3, 1)):
        path = one(bids, f"*run-{run}_events.tsv")
        pd.read_table(path).assign(duration=seconds).to_csv(path, sep="\t", index=False)
    outcome = attempt(bids, tmp_path / "out", "participant", "--dry-run")
    outcome.fails(65, "'left hand'", "run-1_events.tsv", "run-3_events.tsv", "no common scale")


def test_a_hemisphere_that_cannot_be_fitted_costs_the_other_nothing(tmp_path):
    bids, out = write_study(tmp_path / "bids", hemispheres="LR", runs=(1, 2)), tmp_path / "out"
    options = "participant", *QUICK, "--classical", "--per-run"
    succeed(bids, tmp_path / "clean", *options)
    rewrite_series(one(bids, "*run-2*hemi-R*_bold.func.gii"), lambda bold: bold.fill(0))
    text = succeed(bids, out, *options)
    assert "The right cortex cannot be fitted" in text and "run-2_hemi-R" in text
    for name in all_maps(out):  # their palettes differ, since the structures share one
        ending = name.partition("_statmap")[0]
        np.testing.assert_array_equal(values(out, ending), values(tmp_path / "clean", ending))
    assert len(all_maps(out)) == len(all_maps(tmp_path / "clean")) / 2
    assert not list(out.glob("sub-01/func/*hemi-R*"))
    rewrite_series(one(bids, "*run-1*hemi-L*_bold.func.gii"), lambda bold: bold.fill(0))
    attempt(bids, out, *options).fails(65, "No vertex has a series")


def test_fit_glm_with_events_gives_the_commands_maps_on_msc(msc_output, real_data):
    (result,) = find_results(msc_output, next(msc_output.glob("sub-*/")).name[4:])
    record, path = result.record, result.file(result.record.structures["L"].fit)
    stored, command = load_stored_fit(path), load_fit(path)
    sources = [name for name in record.sources if name.endswith("_events.tsv")]
    fit = fit_glm(
        [read_series(real_data / run.series["L"], "L") for run in record.runs],
        [pd.read_table(name) for name in sources],
        Mesh(stored.structure.shape.vertices, stored.structure.shape.faces),
        nuisance=[run.nuisance.filter(regex="^(?!drift)") for run in result.runs()],
        mask=stored.mask,
        ar_order=None,
        tr=record.runs[0].repetition_time,
        start_time=record.runs[0].start_time,
    )
    for name in (*record.fields, " - ".join(record.fields[:2])):
        ours, theirs = fit.contrast(name), command.contrast(name)
        # Only the random numbers differ: the command seeds them by the runs' names.
        gap = np.sqrt(np.nanmean(((ours.mean - theirs.mean) / theirs.sd) ** 2))
        assert gap < 0.05
        assert np.nanmedian(ours.sd / theirs.sd) == pytest.approx(1, abs=0.02)
