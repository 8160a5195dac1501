import json
import shutil

import numpy as np
import pandas as pd
import pytest

from bids_app.derivatives.results import find_results
from bids_app.formats.maps import gifti_bytes
from bids_app.glm.regressors import event_peak
from bids_app.workflows.interfaces import group as group_steps
from bids_app.workflows.interfaces import write_group
from tests import study
from tests.commands import Command, attempt, succeed
from tests.study import QUICK, TOP, TRUTH, all_maps, one, sidecar, values
from tests.trees import stats_model, step

PARTICIPANTS, SLOPE = 8, 0.5
PRE = ("--session-label", "pre")


def size(number, session):
    """The left hand's effect grows from pre to post, and the right's with each ten years.

    The slope is far above the noise, since the prior rightly shrinks a weak one.
    """
    return np.array([[1 + 0.5 * (session == "post")], [SLOPE * number]])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Everyone's first visit and two participants' second, with the first visit's group maps."""
    folder = tmp_path_factory.mktemp("group")
    folders = study.write_study(folder / "bids", PARTICIPANTS, sizes=size), folder / "out"
    succeed(*folders, "participant", *QUICK, *PRE, "--classical")
    succeed(*folders, "participant", *QUICK, "--participant-label", "01", "02", "--classical")
    succeed(*folders, "group", *QUICK, *PRE, "--classical", reports=True)
    return folder


@pytest.fixture
def folders(fitted, tmp_path):
    """A copy with no series, which the group level must not need."""
    ignore = shutil.ignore_patterns("*_bold.func.gii")
    return [shutil.copytree(fitted / n, tmp_path / n, ignore=ignore) for n in ("bids", "out")]


def test_the_default_models_recover_the_mean_and_say_what_they_mean(fitted):
    group = fitted / "out" / "group"
    for model in ("population", "joint", "classical"):
        effect = values(group, f"lefthand_stat-effect_desc-{model}")[0]
        assert np.abs(effect - TRUTH[0]).max() < 0.5
    for model in ("population", "joint"):
        assert values(group, f"lefthand_stat-active_desc-{model}")[1, TOP] == 1
    assert values(group, "lefthand_stat-fwer_desc-classical")[0, TOP] < 0.05
    found = sidecar(group, "lefthand_stat-effect_desc-joint")
    assert "these participants only" in found["Interpretation"]
    assert len(found["Participants"]["L"]) == PARTICIPANTS
    assert (fitted / "out" / "group.html").exists()


def test_prevalence_is_the_mean_of_the_participants_active_maps(fitted):
    out = fitted / "out"
    own = [values(folder, "lefthand_stat-active") for folder in out.glob("sub-*/ses-pre")]
    shares = values(out / "group", "lefthand_stat-prevalence")
    np.testing.assert_allclose(shares, np.mean(own, axis=0))
    assert ((shares > 0) & (shares < 1)).any()


def test_the_ar_map_is_the_participants_mean(fitted):
    out = fitted / "out"
    own = [
        find_results(out, f"{n + 1:02d}")[-1].diagnostics("L")["ar"] for n in range(PARTICIPANTS)
    ]
    np.testing.assert_allclose(values(out / "group", "stat-ar"), np.mean(own, 0).T, atol=1e-6)


def test_eight_jobs_at_once_then_the_group_give_the_maps_of_one_job(fitted, tmp_path):
    command = fitted / "bids", tmp_path, "participant", *QUICK, *PRE, "--classical"
    labels = [f"{number + 1:02d}" for number in range(PARTICIPANTS)]
    jobs = [Command(*command, "--participant-label", label) for label in (*labels, "01")]
    outcomes = [job.wait() for job in jobs]
    assert [outcome.text for outcome in outcomes if outcome.code] == []
    succeed(fitted / "bids", tmp_path, "group", *QUICK, *PRE, "--classical")
    expected = {name: maps for name, maps in all_maps(fitted / "out").items() if "post" not in name}
    assert all_maps(tmp_path) == expected
    assert json.loads((tmp_path / "dataset_description.json").read_text())["GeneratedBy"]
    assert not study.litter(tmp_path) and len(list(tmp_path.glob("logs/*.log"))) == len(jobs) + 1


def test_other_models_and_contrasts_are_added_to_the_earlier_maps(folders):
    group = folders[1] / "group"
    before = all_maps(group)
    options = "--group-model", "two-level", "--contrast", "same=left hand"
    succeed(*folders, "group", *QUICK, *PRE, *options)
    assert all_maps(group).items() > before.items()
    assert values(group, "same_stat-effect_desc-twolevel")[0, TOP] > 1
    methods = {maps.method for maps in find_results(folders[1], None)[0].maps}
    assert methods == {"two-level", "population", "joint", "classical", "prevalence"}


def test_prevalence_at_a_new_threshold_comes_from_the_stored_fits(folders):
    group = folders[1] / "group"
    before = values(group, "lefthand_stat-prevalence")
    succeed(*folders, "group", *QUICK, *PRE, "--threshold", 1, "--group-model", "joint")
    np.testing.assert_array_equal(values(group, "lefthand_stat-prevalence"), before[2:])
    assert not list(group.glob("*desc-population*"))  # they were of other thresholds


def test_a_formula_recovers_the_planted_slope(folders):
    options = "--group-formula", "1 + age", "--group-contrast", "per decade=10 * age"
    options += "--group-f-contrast", "any age=age"
    succeed(*folders, "group", *QUICK, *PRE, *options, "--group-model", "population")
    slope = values(folders[1] / "group", "righthand_term-perdecade_stat-effect_desc-population")[0]
    patch = TRUTH[1] > 1
    assert slope[patch].mean() == pytest.approx(SLOPE * TRUTH[1, patch].mean(), rel=0.1)
    active = values(folders[1] / "group", "righthand_term-anyage_stat-active_desc-population")[0]
    assert active[patch].all() and not active[TRUTH[0] > 1].any()


def test_paired_is_the_first_visit_minus_the_second_and_too_few_is_said(folders):
    options = "--paired", "post", "pre", *QUICK
    attempt(*folders, "group", *options).fails(66, "ses-post_task-motor for sub-03, sub-04")
    text = succeed(*folders, "group", *options, "--participant-label", "01", "02")
    assert "The population model needs at least 4 participants" in text
    stem = "ses-postMinuspre_task-motor*lefthand_stat-"
    assert values(folders[1], f"{stem}effect_desc-joint")[0, TOP] == pytest.approx(1, abs=0.4)
    assert values(folders[1], f"{stem}prevalence")[2].max() == 0


def _fit(out):
    return one(out / "sub-03", f"*{study.SPACE}_fit.npz")


def _edit_record(out, change):
    path = one(out / "sub-03", "*_analysis.json")
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


def _newer_fit(out):
    with np.load(_fit(out)) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes()) | {"format_version": 99}
    np.savez(_fit(out), **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("spoil", "code", "phrase"),
    [
        (lambda out: shutil.rmtree(out / "sub-03"), 66, "no finished fit"),
        (lambda out: _fit(out).unlink(), 66, "_fit.npz"),
        (lambda out: _fit(out).write_bytes(_fit(out).read_bytes()[:9999]), 65, "truncated"),
        (lambda out: one(out / "sub-03", "*_analysis.json").write_text("{"), 65, "truncated"),
        (_newer_fit, 65, "Upgrade"),
        (lambda out: _edit_record(out, lambda r: r.update(FormatVersion=99)), 65, "Upgrade"),
        (lambda out: _edit_record(out, lambda r: r["Settings"].update(HRF="glover")), 65, "HRF"),
        (lambda out: _edit_record(out, lambda r: r.update(Density="32k")), 65, "has no fit in"),
        (
            lambda out: shutil.copy(one(out / "sub-04", "*300_fit.npz"), _fit(out)),
            65,
            "not the fit",
        ),
    ],
)
def test_a_fit_that_cannot_be_used_is_an_error_that_names_the_participant(
    folders, spoil, code, phrase
):
    spoil(folders[1])
    attempt(*folders, "group", *PRE).fails(code, "sub-03", phrase)


def test_a_contrast_of_an_impulse_and_a_block_gets_a_warning(folders):
    for path in folders[1].glob("sub-*/ses-pre/func/*_analysis.json"):
        record = json.loads(path.read_text())
        record["RegressorPeaks"]["left hand"] = event_peak(0, "spm")
        path.write_text(json.dumps(record))
    options = "--contrast", "gap=left hand - right hand", "--dry-run"
    assert "'gap' mixes impulses" in succeed(*folders, "group", *PRE, *options)


def test_a_condition_that_is_an_impulse_in_one_participant_only_is_refused(folders):
    _edit_record(
        folders[1], lambda r: r["RegressorPeaks"].update({"left hand": event_peak(0, "spm")})
    )
    events = "sub-03_ses-pre_task-motor_events.tsv", "sub-01_ses-pre_task-motor_events.tsv"
    attempt(*folders, "group", *PRE).fails(65, "'left hand' is an impulse", *events)


def test_far_shorter_events_another_release_and_denoising_in_one_fit_get_warnings(folders):
    def change(record):
        record["RegressorPeaks"]["left hand"] /= 50
        record["SoftwareVersion"] = "0.1.0"
        record["Settings"]["Denoise"] = 5

    _edit_record(folders[1], change)
    text = succeed(*folders, "group", *PRE, "--dry-run")
    assert "multiplies the effects of sub-03_ses-pre_task-motor" in text and "by 50" in text
    assert 'the release that made them: "0.1" for sub-03' in text
    assert "Only the fits of sub-03 were made with --denoise" in text


def test_shifts_that_were_fitted_to_each_participant_get_no_warning(folders):
    for number, path in enumerate(folders[1].glob("sub-*/ses-pre/func/*_analysis.json")):
        record = json.loads(path.read_text())
        record["Settings"]["HRFShift"], record["Timing"]["Applied"] = "fit", number / 10
        path.write_text(json.dumps(record))
    assert "HRFShift" not in succeed(*folders, "group", *PRE, "--dry-run")


def test_a_condition_that_one_participant_spells_differently_is_refused(folders):
    path = one(folders[1] / "sub-03", "*_analysis.json")
    path.write_text(path.read_text().replace("left hand", "Left_Hand"))
    attempt(*folders, "group", *PRE).fails(65, "'left hand'", "'Left_Hand'", "sub-03")


@pytest.mark.parametrize("moment", ["fit_group_model", "add_quality"])
def test_nothing_is_published_if_a_participant_is_refitted_meanwhile(
    folders, fitted, tmp_path, monkeypatch, moment
):
    """While the models read the fits, and once only the last files remain to be written."""
    bids, refit = fitted / "bids", tmp_path / "refit"
    succeed(bids, refit, "participant", *QUICK, *PRE, "--participant-label", "03", "--ar-order", 1)
    module = group_steps if moment == "fit_group_model" else write_group
    proceed = getattr(module, moment)

    def refit_first(*arguments):
        shutil.copytree(refit / "sub-03", folders[1] / "sub-03", dirs_exist_ok=True)
        return proceed(*arguments)

    monkeypatch.setattr(module, moment, refit_first)
    before = all_maps(folders[1] / "group")
    outcome = attempt(*folders, "group", *QUICK, *PRE, "--seed", 1, "--group-model", "population")
    outcome.fails(75, "sub-03", "was fitted again while the group job ran", "group level again")
    assert all_maps(folders[1] / "group") == before
    assert find_results(folders[1], None)[0].outdated


def test_the_same_command_again_keeps_the_results_and_fits_nothing(folders, monkeypatch):
    monkeypatch.delattr(group_steps, "gather_study")
    before = all_maps(folders[1] / "group")
    succeed(*folders, "group", *QUICK, *PRE, "--classical")
    assert all_maps(folders[1] / "group") == before


def test_prevalence_is_the_same_whether_maps_are_read_or_drawn_in_batches(folders):
    before = values(folders[1] / "group", "lefthand_stat-prevalence")
    for path in folders[1].glob("sub-0[2-7]/ses-pre/func/*_analysis.json"):
        path.write_text(path.read_text().replace('"Alpha": 0.01', '"Alpha": 0.02'))
    for path in folders[1].glob("sub-0[2-7]/ses-pre/func/*stat-active_statmap.func.gii"):
        shutil.copy(one(folders[1] / "sub-03", "*righthand_stat-ppm_statmap.func.gii"), path)
    succeed(*folders, "group", *QUICK, *PRE, "--group-model", "population")
    np.testing.assert_array_equal(values(folders[1] / "group", "lefthand_stat-prevalence"), before)


def test_prevalence_reads_masked_maps_only_while_the_mask_is_the_same(folders, fitted, tmp_path):
    def write_mask(inside):
        path.write_bytes(gifti_bytes(inside[None].astype(np.float32), ["mask"], "L"))

    def shares():
        succeed(*folders, "group", *options, "--group-model", "joint")
        return values(folders[1] / "group", "lefthand_stat-prevalence")[0]

    path = tmp_path / "mask.func.gii"
    options = *QUICK, *PRE, "--participant-label", "03", "--mask", path
    write_mask(TRUTH[0] > 1)
    succeed(fitted / "bids", folders[1], "participant", *options)
    # Only a map that is read can show this.
    own = one(folders[1] / "sub-03", "*lefthand_stat-active_statmap.func.gii")
    own.write_bytes(gifti_bytes(np.ones((3, study.VERTICES), np.float32), [*"abc"], "L"))
    assert shares().all()
    write_mask(TRUTH[0] > 1.5)
    np.testing.assert_array_equal(shares(), TRUTH[0] > 1.5)


def test_the_quality_table_has_each_participants_motion_noise_and_score(fitted):
    out = fitted / "out"
    table = pd.read_csv(one(out / "group", "*_quality.tsv"), sep="\t", index_col=0)
    assert list(table.index) == [f"sub-{number + 1:02d}" for number in range(PARTICIPANTS)]
    own, (result,) = table.loc["sub-03"], find_results(out, "03")
    confounds = one(fitted / "bids", "sub-03_ses-pre*_timeseries.tsv")
    moved = pd.read_csv(confounds, sep="\t").framewise_displacement
    assert [own.motion_mean, own.motion_max] == pytest.approx([moved.mean(), moved.max()], abs=1e-3)
    variance = result.diagnostics("L")["noise_variance"]
    assert own.noise == pytest.approx(np.median(variance) ** 0.5, rel=1e-3)
    assert (own.sessions, own.runs, own.volumes, own.coverage) == ("ses-pre", 1, 120, 1)
    scores = [
        sidecar(out / "group", f"{hand}hand_stat-effect_desc-population")["Outliers"]["L"]["sub-03"]
        for hand in ("left", "right")
    ]
    assert own.outlier_score == pytest.approx(max(scores), abs=0.01)
    assert list(json.loads(one(out / "group", "*_quality.json").read_text()))[1:] == list(table)


def test_a_missing_covariate_names_the_participant(folders):
    table = folders[0] / "participants.tsv"
    table.write_text(table.read_text().replace("40", "n/a"))
    attempt(*folders, "group", *PRE, "--group-formula", "1 + age").fails(65, "no age for sub-03")


def test_someone_without_the_task_is_left_out_aloud(folders):
    (folders[0] / "sub-09" / "anat").mkdir(parents=True)
    assert "sub-09" in succeed(*folders, "group", *PRE, "--dry-run")


@pytest.mark.parametrize(
    ("options", "code", "phrase"),
    [
        (("--hrf", "glover"), 64, "--hrf is not what"),
        (("--denoise", "5"), 64, "--denoise is not what"),
        (("--task-label", "rest"), 18, "task-rest"),
        (("--participant-label", "01", "99"), 66, "sub-99"),
        (("--participant-label", "01", "--group-model", "population"), 65, "at least 4"),
        (("--contrast", "x=foot"), 64, "'foot'"),
    ],
)
def test_options_that_the_stored_fits_cannot_meet_are_refused(fitted, options, code, phrase):
    attempt(fitted / "bids", fitted / "out", "group", "--dry-run", *PRE, *options).fails(
        code, phrase
    )


def test_classical_group_maps_need_classical_participant_fits(copy):
    attempt(*copy, "group", "--classical").fails(66, "sub-01", "with --classical")


def test_a_stats_model_must_be_the_one_that_was_fitted_and_may_gain_contrasts(tmp_path):
    folders = study.write_study(tmp_path / "bids", 2), tmp_path / "out"
    left, right = "trial_type.left hand", "trial_type.right hand"

    def model(*x, **run):
        steps = [step("Factor", ["trial_type"]), step("Convolve", list(x))]
        path = stats_model(tmp_path / "model.json", steps, [1, *x], **run)
        path.write_text(json.dumps(json.loads(path.read_text()) | {"Input": {"subject": ["01"]}}))
        return *QUICK, "--model", path

    succeed(*folders, "participant", *model(left, right))
    attempt(*folders, "group", *model(left)).fails(64, "not fitted with the Run node")
    minus = {"Name": "minus", "ConditionList": [left], "Weights": [-1], "Test": "t"}
    succeed(*folders, "group", *model(left, right, Contrasts=[minus]))
    assert values(folders[1], "minus_stat-effect_desc-joint")[0, TOP] < -1
