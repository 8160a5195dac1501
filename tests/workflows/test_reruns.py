"""What a second job takes from the first, and what it must not."""

import os

import numpy as np

from tests import study
from tests.commands import attempt, succeed
from tests.study import QUICK, TOP, TRUTH, all_maps, one, values

LEFT_HAND = "hemi-L*lefthand_stat-effect"


def test_the_same_command_again_fits_nothing(copy):
    text = succeed(*copy, "participant", *QUICK)
    assert "up to date" in text and "hemi-L (" not in text


def test_new_contrasts_and_thresholds_do_not_refit_and_match_a_fresh_job(copy, tmp_path):
    first, second = ("--contrast", "d=left hand - right hand"), ("--contrast", "e=2 * left hand")
    options = "participant", *QUICK, "--threshold", 0.3
    text = succeed(*copy, "participant", *QUICK, *first, "--classical")
    text += succeed(*copy, *options, *second)
    assert ": fit," not in text and ": noise," not in text
    succeed(copy[0], tmp_path / "fresh", *options, *first, *second, "--classical")
    assert all_maps(copy[1]) == all_maps(tmp_path / "fresh")


def test_large_series_are_refitted_when_changed_and_not_when_touched(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_app.derivatives.fingerprint._READ_WHOLE", 1000)
    bids, out = study.write_study(tmp_path / "bids"), tmp_path / "out"
    command = bids, out, "participant", *QUICK, "-w", tmp_path / "work"
    succeed(*command, "--contrast", "old=2 * left hand")
    series = one(bids, "*_bold.func.gii")
    series.touch()
    assert "up to date" in succeed(*command)
    before = series.stat()
    study.write_run(bids, "sub-01", "L", -TRUTH)
    os.utime(series, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert series.stat().st_size == before.st_size
    succeed(*command)
    assert values(out, LEFT_HAND)[0, TOP] < -1
    assert not list(out.rglob("*contrast-old*"))


def test_changed_events_and_settings_are_refitted(tmp_path):
    bids, out = study.write_study(tmp_path / "bids"), tmp_path / "out"
    command = bids, out, "participant", *QUICK, "-w", tmp_path / "work"
    succeed(*command)
    percent = values(out, LEFT_HAND)[0, TOP]
    succeed(*command, "--no-scaling")
    np.testing.assert_allclose(values(out, LEFT_HAND)[0, TOP], 10 * percent, rtol=0.05)
    events = one(bids, "*_events.tsv")
    text = events.read_text()
    events.write_text(text.replace("left", "?").replace("right", "left").replace("?", "right"))
    succeed(*command)
    assert abs(values(out, LEFT_HAND)[0, TOP]) < 0.5


def test_a_missing_map_and_a_damaged_fit_are_made_again(copy, finished):
    one(copy[1], f"*{LEFT_HAND}_statmap.func.gii").unlink()
    fit = one(copy[1], "*hemi-R*_fit.npz")
    content = bytearray(fit.read_bytes())
    content[len(content) // 2] ^= 0xFF
    fit.write_bytes(content)
    text = succeed(*copy, "participant", *QUICK)
    assert "fit, hemi-R" in text and "fit, hemi-L" not in text
    assert all_maps(copy[1]) == all_maps(finished / "out")


def test_results_of_inputs_that_have_changed_are_marked_until_a_job_finishes(tmp_path):
    folders = study.write_study(tmp_path / "bids"), tmp_path / "out"
    succeed(*folders, "participant", *QUICK)
    events = one(folders[0], "*_events.tsv")
    text = events.read_text()
    events.write_text("onset\tduration\ttrial_type\nsoon\t10\tleft hand\n")
    attempt(*folders, "participant", *QUICK).fails(65, "now out of date")
    attempt(*folders, "group").fails(65, "sub-01", "out of date")
    events.write_text(text)
    succeed(*folders, "participant", *QUICK)
    assert not list(folders[1].rglob("*OUTDATED*"))


def test_group_maps_are_marked_when_a_participant_is_fitted_anew(tmp_path):
    folders = study.write_study(tmp_path / "bids"), tmp_path / "out"
    succeed(*folders, "participant", *QUICK)
    succeed(*folders, "group", *QUICK)
    succeed(*folders, "participant", *QUICK, "--hrf", "glover")
    assert "Run the group level again" in one(folders[1] / "group", "*OUTDATED.txt").read_text()
    succeed(*folders, "group", *QUICK)
    assert not list(folders[1].rglob("*OUTDATED*"))
