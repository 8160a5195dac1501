"""Groups as people really have them: the whole brain, sessions, a bad run, and F tests."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, SeriesAxis

from bids_app import fit_group
from bids_app.cli import simulate
from bids_app.derivatives.results import find_results
from tests import study
from tests.brains import write_labels
from tests.commands import attempt, succeed
from tests.study import BOTTOM, QUICK, TOP, TRUTH, VERTICES, one, sidecar, values
from tests.trees import later_node, stats_model, step
from tests.workbench import wb

_BLOCK = np.zeros((8, 4, 4), bool)
_BLOCK[:4] = True
AXIS = (
    BrainModelAxis.from_mask(np.ones(VERTICES), "CortexLeft")
    + BrainModelAxis.from_mask(_BLOCK, "PutamenLeft", np.diag([2.0, 2, 2, 1]))
    + BrainModelAxis.from_mask(~_BLOCK, "BrainStem", np.diag([2.0, 2, 2, 1]))
)
PUTAMEN, LOW, LOWEST = slice(VERTICES, VERTICES + 64), slice(-32, -16), slice(-16, None)
ANY = "--f-contrast", "any=left hand; right hand"


def write_whole_brain(bids):
    """Five people. The left hand moves the putamen. One lacks low voxels, and two the lowest."""
    study.write_study(bids, 5)
    design = simulate.design_from_events(simulate.make_events(), 2.0 * np.arange(120))
    for number, path in enumerate(sorted(bids.rglob("*_bold.func.gii"))):
        voxels = np.random.default_rng(number).normal(1000, 10, (120, 128))
        voxels[:, :64] += 15 * design[["left hand"]].to_numpy()
        voxels[:, 128 - 16 * max(2 - number, 0) :] = 0
        series = np.hstack([nib.load(path).agg_data(), voxels]).astype(np.float32)
        name = path.name.replace("hemi-L_", "").replace("func.gii", "dtseries.nii")
        nib.Cifti2Image(series, (SeriesAxis(0, 2, 120), AXIS)).to_filename(path.with_name(name))
        path.unlink()
    return bids


@pytest.fixture(scope="module")
def whole_brain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole_brain")
    folders = write_whole_brain(folder / "bids"), folder / "out"
    keys = np.r_[1 + (TRUTH[0] > 1), [3] * 64, [4] * 64].astype(np.float32)
    labels = {n: (name, (0, 0, 0, 1)) for n, name in enumerate(["???", "rest", "hand", "pu", "bs"])}
    atlas = folder / "atlas.dlabel.nii"
    nib.Cifti2Image(keys[None], (LabelAxis(["atlas"], labels), AXIS)).to_filename(atlas)
    succeed(*folders, "participant", *QUICK, *ANY, "--classical")
    models = "--group-model", "population", "joint", "two-level"
    succeed(*folders, "group", *QUICK, *models, "--classical", "--atlas", atlas)
    return folder


def copied(folder, to):
    return [shutil.copytree(folder / name, to / name) for name in ("bids", "out")]


def test_each_model_covers_the_voxels_that_it_can(whole_brain):
    group = whole_brain / "out" / "group"
    for model in ("population", "joint", "twolevel", "classical"):
        effect = values(group, f"lefthand_stat-effect_desc-{model}")[0]
        assert effect[PUTAMEN].mean() == pytest.approx(1.5, abs=0.2)
        assert np.isnan(effect[LOWEST]).all()
        assert np.isfinite(effect[LOW]).all() == (model in ("population", "classical"))
    for model in ("population", "classical"):
        counts = values(group, f"lefthand_stat-n_desc-{model}")[0]
        assert counts.tolist() == [5] * (len(AXIS) - 32) + [4] * 16 + [3] * 16
    assert values(group, "lefthand_stat-active_desc-joint")[0, PUTAMEN].all()
    assert values(group, "lefthand_stat-prevalence")[0, PUTAMEN].mean() > 0.95
    assert np.isfinite(values(group, "stat-ar")[0, :-16]).all()


def test_workbench_opens_every_map(whole_brain, wb_command):
    paths = sorted((whole_brain / "out" / "group").glob("*.dscalar.nii"))
    merged = whole_brain / "merged.dscalar.nii"
    wb("-cifti-merge", merged, *(word for path in paths for word in ("-cifti", path)))
    assert nib.load(merged).shape == (sum(nib.load(path).shape[0] for path in paths), len(AXIS))


def test_the_atlas_names_regions_and_gives_parcels_their_intervals(whole_brain):
    def table(kind):
        pattern = f"*lefthand_desc-population_{kind}.tsv"
        return pd.read_csv(one(whole_brain / "out" / "group", pattern), sep="\t")

    parcels = table("parcels").set_index("label")
    assert list(parcels.index) == ["rest", "hand", "pu", "bs"]
    assert parcels.effect_low["pu"] < parcels.effect["pu"] < parcels.effect_high["pu"]
    assert parcels.effect["pu"] == pytest.approx(1.5, abs=0.2)
    regions = table("regions")
    assert set(regions.label) == {"hand", "pu"} and (regions.p_fwer <= 0.05).all()


def test_an_atlas_on_another_mesh_is_refused_with_both_files(whole_brain, tmp_path):
    other = write_labels(tmp_path / "hemi-L_other.label.gii", np.ones(50), ["all"])
    write_labels(tmp_path / "hemi-R_other.label.gii", np.ones(50), ["all"], "R")
    outcome = attempt(whole_brain / "bids", whole_brain / "out", "group", "--atlas", other)
    outcome.fails(65, str(other), "sub-01")


def test_the_error_is_held_over_both_structures_in_python_too(whole_brain):
    paths = sorted((whole_brain / "out").glob("sub-*/func/*desc-subcortex_fit.npz"))
    ours = fit_group(paths).contrast("left hand").fwer()
    written = values(whole_brain / "out" / "group", "lefthand_stat-fwer_desc-population")[0]
    np.testing.assert_array_equal(ours, written[VERTICES:])
    assert np.nanmin(ours) >= 1 - (1 - 1 / 2001) ** 2 - 1e-9


def test_the_participants_f_contrast_is_tested_in_the_group(whole_brain):
    group = whole_brain / "out" / "group"
    active = values(group, "any_stat-active_desc-joint")[0]
    assert active[[TOP, BOTTOM]].all() and active[PUTAMEN].all() and not active[-64:-32].any()
    assert np.median(values(group, "any_stat-F_desc-population")[0, PUTAMEN]) > 20
    assert values(group, "any_stat-prevalence")[0, TOP] == 1
    assert "Pillai" in sidecar(group, "any_stat-F_desc-population")["Description"]


def test_fits_with_and_without_the_subcortex_make_a_group_of_the_cortex(whole_brain, tmp_path):
    folders, options = copied(whole_brain, tmp_path), (*QUICK, "--group-model", "population")

    def effect():
        return values(folders[1] / "group", "lefthand_stat-effect_desc-population")[0]

    whole = effect()
    assert "not fitted for" not in succeed(*folders, "group", *options, "--structures", "cortex")
    np.testing.assert_array_equal(effect(), np.r_[whole[:VERTICES], [np.nan] * 128])
    assert not list((folders[1] / "group").glob("*desc-joint*"))  # they had other structures
    only_cortex = "--structures", "cortex", "--participant-label", "03", "--hrf-shift", 1
    succeed(*folders, "participant", *QUICK, *only_cortex)
    text = succeed(*folders, "group", *options)
    assert "subcortex was not fitted for sub-03" in text
    assert "differ in HRFShift: 1.0 for sub-03" in text
    assert np.isnan(effect()[VERTICES:]).all() and effect()[TOP] > 1
    attempt(*folders, "group", "--structures", "all").fails(64, "--structures is not what sub-03")
    attempt(*folders, "group", "--hrf-shift", 1).fails(64, "--hrf-shift is not what sub-01")


def test_one_persons_voxels_in_another_order_give_the_same_group(whole_brain, tmp_path):
    folders = copied(whole_brain, tmp_path)
    path = one(folders[0], "sub-02*_bold.dtseries.nii")
    order = np.r_[:VERTICES, VERTICES + 64 + np.arange(64)[::-1], VERTICES + np.arange(64)[::-1]]
    series = nib.load(path).get_fdata(dtype=np.float32)[:, order]
    nib.Cifti2Image(series, (SeriesAxis(0, 2, 120), AXIS[order])).to_filename(path)
    succeed(*folders, "participant", *QUICK, *ANY, "--classical", "--participant-label", "02")
    succeed(*folders, "group", *QUICK, "--group-model", "population", "--classical")
    for name, tolerance in {
        "effect_desc-population": 0.02,
        "effect_desc-classical": 1e-4,
        "n_desc-population": 0,
        "prevalence": 0,
    }.items():
        now, then = (
            values(out / "group", f"lefthand_stat-{name}")[0]
            for out in (folders[1], whole_brain / "out")
        )
        np.testing.assert_allclose(now, then, atol=tolerance)


def size(effect):
    """Of the left hand's effect, as a multiple of the planted map."""
    return effect @ TRUTH[0] / (TRUTH[0] @ TRUTH[0])


def write_visits(bids, visits):
    """``visits`` has each participant's sessions, and the size of the effects in each."""
    study.write_study(bids, len(visits))
    for folder in list(bids.rglob("func")):
        shutil.rmtree(folder)
    for number, sessions in enumerate(visits, 1):
        for session, multiple in sessions.items():
            study.write_run(bids, f"sub-{number:02d}", "L", multiple * TRUTH, session)
    return bids


def test_people_with_a_session_label_each_are_one_group(tmp_path):
    folders = (
        write_visits(tmp_path / "bids", [{f"2024030{day}": 1} for day in range(1, 6)]),
        tmp_path / "out",
    )
    succeed(*folders, "participant", *QUICK)
    assert "taken together whatever their labels, since" in succeed(*folders, "group", *QUICK)
    (result,) = find_results(folders[1], None)
    assert (result.record.session, len(result.record.participants)) == (None, 5)
    effect = values(folders[1], "lefthand_stat-effect_desc-population")[0]
    assert size(effect) == pytest.approx(1, abs=0.1)
    shutil.rmtree(folders[1] / "sub-04")
    attempt(*folders, "group").fails(66, "no finished fit", "sub-04")


def test_pooled_sessions_come_from_one_fit_or_from_the_mean_of_each(tmp_path):
    visits = [{"1": 0.5, "2": 1.5}, {"1": 1}]
    folders = write_visits(tmp_path / "bids", visits), tmp_path / "out"

    def joint(*options):
        text = succeed(*folders, "group", *QUICK, *options)
        name = "task-motor_hemi-L*lefthand_stat-effect_desc-joint_statmap.func.gii"
        return size(nib.load(one(folders[1] / "group", name)).agg_data()), text

    succeed(*folders, "participant", *QUICK)
    mean, text = joint("--pool-sessions")
    assert mean == pytest.approx(1, abs=0.2) and "sub-01 were fitted apart" in text
    assert joint("--pool-sessions", "--session-label", "2")[0] == pytest.approx(1.5, abs=0.2)
    succeed(*folders, "participant", *QUICK, "--pool-sessions")
    mean, text = joint("--pool-sessions", "--session-label", "1", "2")
    assert mean == pytest.approx(1, abs=0.2) and "fitted apart" not in text


def test_the_advice_for_a_stale_fit_of_pooled_sessions_works(tmp_path):
    folders = write_visits(tmp_path / "bids", [{"1": 1, "2": 1}]), tmp_path / "out"
    succeed(*folders, "participant", *QUICK, "--pool-sessions")
    events = one(folders[0], "*ses-2*_events.tsv")
    simulate.write_table(events, simulate.make_events()[:-1])
    outcome = attempt(*folders, "group", "--pool-sessions", "--dry-run")
    advice = "--participant-label 01 --space fsLR --pool-sessions"
    outcome.fails(65, events.name, advice, "delete sub-01/func/")
    succeed(*folders, "participant", *QUICK, *advice.split())
    succeed(*folders, "group", "--pool-sessions", "--dry-run")


def test_a_stats_model_pools_sessions_and_has_an_f_test_of_groups(tmp_path):
    visits = [{"1": own, "2": own} for own in (0.5, 0.5, 2, 2)]
    folders = write_visits(tmp_path / "bids", visits), tmp_path / "out"
    table = pd.DataFrame({"participant_id": range(1, 5), "arm": [*"aabb"]})
    simulate.write_table(folders[0] / "participants.tsv", table)
    x = ["trial_type.left hand", "trial_type.right hand"]
    gap = {"Name": "gap", "ConditionList": ["arm.a", "arm.b"], "Weights": [[1, -1]], "Test": "F"}
    subject = later_node("Subject", "subject", ["subject", "contrast"])
    arms = later_node("Dataset", "arms", model={"X": ["arm.*"]}, Contrasts=[gap])
    model = stats_model(tmp_path / "model.json", [step("Convolve", x)], [1, *x], subject, arms)
    for level in ("participant", "group"):
        succeed(*folders, level, *QUICK, "--model", model)
    active = values(folders[1], "lefthand_term-gap_stat-active_desc-joint")[0]
    assert (active[TOP], active[BOTTOM]) == (1, 0)
    record = json.loads(one(folders[1] / "group", "task-motor*_analysis.json").read_text())
    assert record["FTerms"] == {"gap": [[1, -1]]}


def test_one_event_at_the_end_of_one_run_does_not_decide_the_group(tmp_path):
    folders = study.write_study(tmp_path / "bids", 10), tmp_path / "out"
    events = simulate.make_events().query("trial_type == 'right hand'")
    events.loc[99] = [237, 12.5, "left hand"]
    simulate.write_table(Path(one(folders[0] / "sub-10", "*_events.tsv")), events)
    succeed(*folders, "participant", *QUICK)
    options, name = (*QUICK, "--group-model", "population"), "lefthand_stat-{}_desc-population"
    assert "leaves out sub-10" in succeed(*folders, "group", *options)
    effect = values(folders[1], name.format("effect"))
    assert size(effect[0]) == pytest.approx(1, abs=0.1)
    assert values(folders[1], name.format("active"))[1, TOP] == 1
    succeed(*folders, "group", *options, "--participant-label", *(f"0{n}" for n in range(1, 10)))
    np.testing.assert_allclose(values(folders[1], name.format("effect")), effect, atol=1e-3)
