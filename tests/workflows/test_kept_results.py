"""A later job keeps what earlier ones made, and publishes nothing from inputs that have changed."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from bids_app import load_fit
from bids_app.workflows.interfaces import write_participant
from tests import study
from tests.brains import write_labels
from tests.commands import attempt, succeed
from tests.study import QUICK, TRUTH, VERTICES, all_maps, one, values

OLD, NEW = ("--contrast", "old=left hand - right hand"), ("--contrast", "new=2 * left hand")


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    bids = study.write_study(folder / "bids", runs=(1, 2))
    succeed(bids, folder / "out", "participant", *QUICK, *OLD, "--classical")
    return folder


@pytest.fixture
def folders(analysed, tmp_path):
    return [shutil.copytree(analysed / name, tmp_path / name) for name in ("bids", "out")]


def names(out):
    return {path.name for path in (out / "sub-01" / "func").iterdir()}


def test_maps_of_runs_and_tables_of_parcels_are_kept_current(folders, tmp_path):
    atlas = tmp_path / "halves_hemi-L_dseg.label.gii"
    write_labels(atlas, 1 + (np.arange(VERTICES) < 150), ["one", "two"], "L")
    combined = names(folders[1])
    succeed(*folders, "participant", *QUICK, "--per-run", "--atlas", atlas)
    before = names(folders[1])
    assert combined < before
    succeed(*folders, "participant", *QUICK, *NEW)
    after = names(folders[1])
    assert before < after
    assert any("run-2" in name and "contrast-new_parcels.tsv" in name for name in after)


def test_another_number_of_draws_redoes_only_the_draws(folders, tmp_path):
    options = "participant", "--nprocs", 1, "--draws", 60
    text = succeed(*folders, *options)
    assert ": fit," not in text and ": noise," not in text and "classical fit" not in text
    succeed(folders[0], tmp_path / "fresh", *options, *OLD, "--classical")
    assert all_maps(folders[1]) == all_maps(tmp_path / "fresh")
    effect = load_fit(one(folders[1], "*den-300_fit.npz")).contrast("left hand")
    variance = values(folders[1], "lefthand_stat-variance")[0]
    np.testing.assert_allclose(effect.sd**2, variance, rtol=1e-5)
    assert "up to date" in succeed(*folders, *options)


def test_a_kill_while_files_are_replaced_loses_nothing(folders, tmp_path, monkeypatch):
    undisturbed = shutil.copytree(folders[1], tmp_path / "undisturbed")
    succeed(folders[0], undisturbed, "participant", *QUICK, *NEW)
    move = Path.replace

    def move_or_die(source, target):
        if "contrast-old_stat-variance" in Path(target).name:
            os.killpg(0, signal.SIGKILL)  # the command's own process group
        return move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", move_or_die)
        assert attempt(*folders, "participant", *QUICK, *NEW).code == -signal.SIGKILL
    assert not list(folders[1].glob("sub-01/func/sub-*_analysis.json"))
    succeed(*folders, "participant", *QUICK, *NEW)
    assert names(folders[1]) == names(undisturbed)
    assert all_maps(folders[1]) == all_maps(undisturbed)


def test_a_series_that_is_replaced_during_the_job_publishes_nothing(tmp_path, monkeypatch):
    bids, out = study.write_study(tmp_path / "bids"), tmp_path / "out"
    add_spec = write_participant.add_spec

    def replace_series_late(*arguments):
        study.write_run(bids, "sub-01", "L", -TRUTH)
        add_spec(*arguments)

    monkeypatch.setattr(write_participant, "add_spec", replace_series_late)
    attempt(bids, out, "participant", *QUICK).fails(75, "_bold.func.gii has changed", "again")
    assert not names(out)


def test_pooled_results_are_marked_when_corrected_events_are_fitted_apart(tmp_path):
    bids, out = study.write_study(tmp_path / "bids", sizes=lambda *_: 1), tmp_path / "out"
    succeed(bids, out, "participant", *QUICK, "--pool-sessions")
    events = one(bids, "*ses-pre*_events.tsv")
    events.write_text("".join(events.read_text().splitlines(keepends=True)[:-1]))
    text = succeed(bids, out, "participant", *QUICK)
    note = one(out, "*OUTDATED.txt")
    assert note.parent == out / "sub-01" / "func" and note.read_text().strip() in text
    assert "--space fsLR --pool-sessions" in text and "delete sub-01/func/sub-01_task" in text
    advice = "--participant-label", "01", "--space", "fsLR", "--pool-sessions"
    succeed(bids, out, "participant", *QUICK, *advice)
    assert not list(out.rglob("*OUTDATED*"))


def test_results_in_another_space_are_marked_when_the_events_are_corrected(tmp_path):
    bids, out = study.write_study(tmp_path / "bids"), tmp_path / "out"
    for path in list(bids.rglob(f"*{study.SPACE}*")):
        shutil.copy(path, path.with_name(path.name.replace("fsLR", "fsaverage")))
    succeed(bids, out, "participant", *QUICK, "--space", "fsaverage")
    events = one(bids, "*_events.tsv")
    events.write_text("".join(events.read_text().splitlines(keepends=True)[:-1]))
    succeed(bids, out, "participant", *QUICK, "--space", "fsLR")
    note = one(out, "*OUTDATED.txt")
    assert "space-fsaverage" in note.name and "--space fsaverage." in note.read_text()
