import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bids_app import load_fit
from bids_app.derivatives import store
from bids_app.derivatives.results import find_results
from bids_app.inference.posterior import draw_posterior
from bids_app.inference.unsmoothed import Unsmoothed
from tests import study
from tests.brains import write_gifti, write_mesh
from tests.commands import attempt, succeed
from tests.study import BOTTOM, QUICK, SPACE, TOP, TRUTH, one, sidecar, values, write_study


def test_the_outputs_are_the_documented_files(finished):
    out, stem = finished / "out", "sub-01_task-motor"
    expected = {
        f"{stem}_{SPACE}_{end}" for end in ("analysis.json", "checks.json", "design.npz", "wb.spec")
    }
    expected |= {f"{stem}_run-{run}_{SPACE}_design.tsv" for run in (1, 2)}
    for contrast in ("lefthand", "righthand"):
        for table in ("regions.tsv", "regions.json", "peaks.tsv", "peaks.json"):
            expected.add(f"{stem}_{SPACE}_contrast-{contrast}_{table}")
        for hemi in "LR":
            side = f"{stem}_hemi-{hemi}_{SPACE}"
            expected |= {f"{side}_fit.npz", f"{side}_surface.npz", f"{side}_sulc.shape.gii"}
            expected |= {f"{side}_{kind}.surf.gii" for kind in ("midthickness", "inflated")}
            expected |= {
                f"{side}_contrast-{contrast}_stat-{statistic}_statmap.{end}"
                for statistic in ("effect", "variance", "ppm", "excursion", "z", "fwer", "active")
                for end in ("func.gii", "json")
            }
    assert {path.name for path in (out / "sub-01" / "func").iterdir()} == expected
    top = {".bidsignore", "dataset_description.json", "logs", "sub-01", "sub-01.html"}
    assert {path.name for path in out.iterdir()} == top
    assert "fit, hemi-R" in one(out / "logs", "*.log").read_text()


def test_each_planted_patch_is_found_under_its_own_name(finished):
    fit = store.load_fit(one(finished / "out", "*hemi-R*_fit.npz"))
    stationary = draw_posterior(fit.under(replace(fit.settings, prior="stationary")))
    for contrast, truth, weights in zip(("lefthand", "righthand"), TRUTH, np.eye(2), strict=True):
        stem = f"hemi-R_{SPACE}_contrast-{contrast}"
        effect = values(finished / "out", f"{stem}_stat-effect")[0]
        active = values(finished / "out", f"{stem}_stat-active")
        # The adaptive prior smooths little inside a patch, so a noisy vertex there stays noisy.
        errors = np.abs([effect - truth, Unsmoothed.of(fit).estimate(weights)[0] - truth])
        assert errors[0].max() < errors[1].max()
        assert np.linalg.norm(errors[0]) < 0.5 * np.linalg.norm(errors[1])
        assert np.abs(stationary.combine(weights).mean - truth).max() < 0.6
        assert active[:, truth.argmax()].all()
        assert not active[1, truth < 0.4].any()


def test_a_sidecar_records_how_its_map_was_made(finished):
    found = sidecar(finished / "out", f"hemi-L_{SPACE}_contrast-lefthand_stat-active")
    assert found["Contrast"] == "left hand"
    assert found["MapNames"] == ["above 0", "above 0.5", "above 1"]
    assert found["Settings"]["Draws"] == 100
    assert found["Geometry"]["L"]["Origin"] == "participant"
    assert found["Convergence"]["L"]["Converged"]
    assert found["Hyperparameters"]["L"]["left hand"]["range_mm"] > 0
    assert sum(source.endswith("_events.tsv") for source in found["Sources"]) == 2


def test_python_gets_the_same_map_from_the_stored_fit(finished):
    effect = load_fit(one(finished / "out", "*hemi-L*_fit.npz")).contrast("left hand")
    written = values(finished / "out", f"hemi-L_{SPACE}_contrast-lefthand_stat-effect")[0]
    np.testing.assert_allclose(effect.mean, written, atol=1e-6)


def test_two_processes_give_the_maps_of_one(finished, tmp_path):
    succeed(finished / "bids", tmp_path, "participant", *QUICK, "--nprocs", 2)
    assert study.all_maps(tmp_path) == study.all_maps(finished / "out")


def test_a_dry_run_describes_the_work_and_writes_nothing(finished, tmp_path):
    text = succeed(finished / "bids", tmp_path / "out", "participant", "--dry-run")
    assert "run-2_hemi-R" in text
    assert "Fields: left hand, right hand; hemi-L on 300 vertices" in text
    assert not (tmp_path / "out").exists()


def test_per_run_maps_come_with_a_combined_fit_for_the_group(tmp_path):
    bids, out = write_study(tmp_path / "bids", runs=(1, 2)), tmp_path / "out"
    study.write_run(bids, "sub-01", "L", -TRUTH, run=2)
    succeed(bids, out, "participant", *QUICK, "--per-run", "--classical", "--direction", "both")
    for desc in ("", "_desc-classical"):
        first, second = (values(out, f"run-{run}*lefthand_stat-effect{desc}") for run in (1, 2))
        assert first[0, TOP] > 1 and second[0, TOP] < -1
    assert list(values(out, "run-2*lefthand_stat-active")[:, TOP]) == [0, 0, 0, 1, 1, 1]
    assert not list(out.rglob("*motor_hemi-L*statmap*"))
    succeed(bids, out, "group", *QUICK)
    assert abs(values(out / "group", "lefthand_stat-effect_desc-joint")[0, TOP]) < 0.5


def test_a_coarse_fit_on_a_sphere_comes_back_on_the_inputs_mesh(tmp_path):
    bids, out = write_study(tmp_path / "bids"), tmp_path / "out"
    succeed(bids, out, "participant", *QUICK, "--resample", 150, "--geometry", "sphere")
    succeed(bids, out, "group", *QUICK)
    for folder, desc in ((out / "sub-01", ""), (out / "group", "_desc-joint")):
        effect = values(folder, f"righthand_stat-effect{desc}")[0]
        assert effect.shape == (study.VERTICES,) and TRUTH[1, effect.argmax()] > 1.5
        assert set(values(folder, f"righthand_stat-active{desc}").ravel()) == {0, 1}
    assert sidecar(out / "sub-01", "righthand_stat-effect")["Geometry"]["L"]["Vertices"] == 150


def test_a_native_mesh_is_also_fitted_on_a_common_one_for_the_group(tmp_path):
    bids, out = write_study(tmp_path / "bids", hemispheres=""), tmp_path / "out"
    study.write_run(bids, "sub-01", "L", TRUTH, space="space-fsnative")
    anatomy = study.anatomy(bids, "sub-01")
    write_mesh(anatomy / "sub-01_hemi-L_midthickness.surf.gii", study.cortex("L"), "L")
    write_mesh(anatomy / "sub-01_hemi-L_desc-reg_sphere.surf.gii", study.SPHERE, "L")
    succeed(bids, out, "participant", *QUICK, "--resample", 200)
    assert values(out, "space-fsnative_contrast-righthand_stat-effect")[0, BOTTOM] > 1.3
    succeed(bids, out, "group", *QUICK)
    (group,) = find_results(out, None)
    assert group.names.space != "fsnative"
    effect = values(out / "group", "righthand_stat-effect_desc-joint")[0]
    height = group.anatomy("L").midthickness.vertices[:, 2]
    assert height[np.nanargmax(effect)] < -20


def test_a_given_ar_map_is_used_for_each_hemisphere(copy, tmp_path):
    for hemi, coefficient in (("L", 0.1), ("R", 0.4)):
        path = tmp_path / f"task-motor_hemi-{hemi}_stat-ar_statmap.func.gii"
        write_gifti(path, np.full((1, study.VERTICES), coefficient, np.float32), hemi)
    succeed(*copy, "participant", *QUICK, "--ar-map", path)
    (result,) = find_results(copy[1], "01")
    np.testing.assert_allclose(result.diagnostics("L")["ar"], 0.1, atol=1e-6)
    np.testing.assert_allclose(result.diagnostics("R")["ar"], 0.4, atol=1e-6)
    attempt(*copy, "participant", "--ar-map", path, "--ar-order", 3).fails(65, "has order 1")
    other = one(copy[1], "*hemi-L*lefthand_stat-effect_statmap.func.gii")
    attempt(*copy, "participant", "--ar-map", other).fails(65, "not a map of AR coefficients")


def _remove_events(bids):
    for path in bids.rglob("*_events.tsv"):
        path.unlink()


def _shrink_mesh(bids):
    write_mesh(one(bids, "*hemi-L*midthickness*"), study.coarse_sphere(100), "L")


def _duplicate_condition(bids):
    for path in bids.rglob("*_events.tsv"):
        path.write_text("onset\tduration\ttrial_type\n20\t10\ta\n20\t10\tb\n")


def _truncate_series(bids):
    path = one(bids, "*run-2_hemi-R*.gii")
    path.write_bytes(path.read_bytes()[:50_000])


@pytest.mark.parametrize(
    ("spoil", "options", "code", "phrase"),
    [
        (_remove_events, (), 66, "events"),
        (_shrink_mesh, (), 65, "midthickness.surf.gii"),
        (_duplicate_condition, (), 65, "collinear"),
        (_truncate_series, (), 65, "run-2_hemi-R"),
        (lambda bids: shutil.rmtree(bids / "derivatives"), (), 66, "derivatives"),
        (lambda bids: None, ("--contrast", "x=left hnad"), 64, "Did you mean 'left hand'"),
        (lambda bids: None, ("--participant-label", "02"), 18, "02"),
    ],
)
def test_bad_input_is_refused_before_any_step_and_nothing_is_lost(
    copy, spoil, options, code, phrase
):
    before = study.all_maps(copy[1])
    spoil(copy[0])
    outcome = attempt(*copy, "participant", *options)
    outcome.fails(code, phrase)
    assert not re.search(r"\[\d+/\d+\]", outcome.text)
    assert study.all_maps(copy[1]) == before


def test_a_participant_who_fails_leaves_no_maps_and_does_not_stop_the_next(tmp_path):
    bids, out = write_study(tmp_path / "bids", 2), tmp_path / "out"
    centred = np.random.default_rng(0).normal(size=(120, study.VERTICES)).astype(np.float32)
    write_gifti(one(bids, "sub-01*bold.func.gii"), centred, "L")
    outcome = attempt(bids, out, "participant", *QUICK, reports=True)
    outcome.fails(65, "sub-01_task-motor_hemi-L", "--no-scaling", "No new results for sub-01")
    assert not list(out.glob("sub-01*"))
    assert (out / "sub-02.html").exists()
    attempt(bids, out, "group").fails(66, "no finished fit of task-motor for sub-01")


def test_a_report_that_fails_costs_no_result(copy, monkeypatch):
    monkeypatch.setattr("bids_app.reports.participant.write_participant_report", lambda *_: 1 / 0)
    outcome = attempt(*copy, "participant", *QUICK, "--threshold", 0.7, reports=True)
    outcome.fails(0, "sub-01 has no new report")
    assert values(copy[1], "hemi-L*lefthand_stat-active").shape == (1, study.VERTICES)
    assert not (copy[1] / "sub-01.html").exists()


def test_reports_only_needs_nothing_but_the_outputs(copy):
    bids, out = copy
    shutil.rmtree(bids / "derivatives")
    (out / "sub-01.html").unlink()
    succeed(bids, out, "participant", "--reports-only")
    assert (out / "sub-01.html").exists()
    attempt(bids, out, "group", "--reports-only").fails(66, "Run the group level")


def test_a_condition_named_like_a_formula_stays_text_in_the_tables(tmp_path):
    bids, out = write_study(tmp_path / "bids"), tmp_path / "out"
    events = one(bids, "*_events.tsv")
    events.write_text(events.read_text().replace("left hand", "=1+1"))
    succeed(bids, out, "participant", *QUICK)
    assert one(out, "*_design.tsv").read_text().startswith("'=1+1\t")
    assert one(out, "*contrast-11_regions.tsv").read_text().splitlines()[1].startswith("'=1+1\t")
    assert json.loads(one(out, "*contrast-11_stat-ppm*.json").read_text())["Contrast"] == "=1+1"
    assert list(find_results(out, "01")[0].runs()[0].design) == ["=1+1", "right hand"]


@pytest.mark.parametrize("error", [-6, 6])
def test_auto_recovers_a_known_effect_from_onsets_that_are_off(copy, error):
    bids, out = copy
    for path in bids.rglob("*events.tsv"):
        events = pd.read_table(path)
        events.assign(onset=events["onset"] + error).to_csv(path, sep="\t", index=False)
    succeed(bids, out, "participant", *QUICK, "--hrf-shift", "auto")
    assert find_results(out, "01")[0].record.timing.applied == pytest.approx(-error, abs=0.5)
    effects = [
        values(out, f"hemi-{hemi}_{SPACE}_contrast-{hand}hand_stat-effect")[0, truth > 1]
        for hemi in "LR"
        for hand, truth in zip(("left", "right"), TRUTH, strict=True)
    ]
    assert np.concatenate(effects).mean() == pytest.approx(TRUTH[TRUTH > 1].mean(), rel=0.1)
