"""Jobs that are killed, interrupted or out of space. The faults are patched in before the fork."""

import errno
import os
import signal
import time
from pathlib import Path

import pytest

from bids_app.cli.main import main
from bids_app.workflows.interfaces.base import Step
from tests.commands import attempt, succeed
from tests.study import QUICK, all_maps, litter


def kill_job():
    os.killpg(0, signal.SIGKILL)  # the command's own process group


def before_step(monkeypatch, name, fault):
    computed = Step._computed

    def faulty(step, folder):
        if f"{step.title}, {step.inputs.about}" == name:
            fault()
        return computed(step, folder)

    monkeypatch.setattr(Step, "_computed", faulty)


def before_call(monkeypatch, method, pattern, fault):
    """Put a fault before each call of a Path method that involves a path like ``pattern``."""
    original = getattr(Path, method)

    def faulty(*arguments):
        if any(isinstance(path, Path) and path.match(pattern) for path in arguments):
            fault()
        return original(*arguments)

    monkeypatch.setattr(Path, method, faulty)


def fitted_again(monkeypatch, tmp_path):
    """A file that will list each hemisphere that gets fitted from now on."""
    from bids_app.workflows.interfaces import fitting

    calls, fit_spatial = tmp_path / "calls", fitting.fit_spatial
    calls.touch()

    def noting(runs, mesh, settings, streams):
        calls.write_text(calls.read_text() + streams[0][-1])
        return fit_spatial(runs, mesh, settings, streams)

    monkeypatch.setattr(fitting, "fit_spatial", noting)
    return calls


def test_a_job_killed_again_and_again_ends_with_the_same_maps(finished, tmp_path, monkeypatch):
    out = tmp_path / "out"
    command = finished / "bids", out, "participant", *QUICK
    calls = fitted_again(monkeypatch, tmp_path)
    for patch, *where in (
        (before_step, "noise, run-2, hemi-L"),
        (before_call, "replace", "FitSpatialModel-*/fit.npz"),
        (before_step, "fit, hemi-R"),
        (before_call, "write_bytes", ".partial-*/12"),
        (before_call, "replace", "*righthand_stat-ppm*"),
    ):
        with monkeypatch.context() as patches:
            patch(patches, *where, kill_job)
            assert attempt(*command).code == -signal.SIGKILL
        assert not list(out.rglob("*_analysis.json"))
    attempt(finished / "bids", out, "group").fails(66, "no stored fit")
    succeed(*command)
    assert calls.read_text() == "LLR"  # the left's first fit was killed while it was being saved
    assert all_maps(out) == all_maps(finished / "out")
    assert not litter(out) and not (out / "work").exists()


@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")]
)
def test_a_signal_stops_the_job_and_leaves_the_old_maps_whole(
    copy, finished, monkeypatch, number, name
):
    def interrupt():
        os.killpg(0, number)
        time.sleep(600)

    before_call(monkeypatch, "write_bytes", ".partial-*/12", interrupt)
    outcome = attempt(*copy, "participant", *QUICK, "--threshold", 2)
    outcome.fails(75, f"Stopped by {name}")
    assert all_maps(copy[1]) == all_maps(finished / "out")
    assert not litter(copy[1]) and list(copy[1].rglob("*OUTDATED.txt"))


def test_a_signal_that_comes_while_a_worker_is_forked_stops_the_job(finished, tmp_path):
    def command(words):
        os.register_at_fork(after_in_parent=lambda: signal.raise_signal(signal.SIGTERM))
        return main(words)

    outcome = attempt(finished / "bids", tmp_path, "participant", *QUICK, entry=command)
    outcome.fails(75, "Stopped by SIGTERM")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_worker_that_dies_fails_its_participant_with_advice(
    finished, tmp_path, monkeypatch, number
):
    before_step(monkeypatch, "fit, hemi-L", lambda: os.kill(os.getpid(), number))
    attempt(finished / "bids", tmp_path, "participant", *QUICK).fails(75, "lack of memory")
    assert not all_maps(tmp_path)


@pytest.mark.parametrize(
    ("method", "pattern"), [("replace", "evidence.npz"), ("write_bytes", ".partial-*/12")]
)
def test_a_full_disk_ends_the_job_with_no_half_written_output(
    finished, tmp_path, monkeypatch, method, pattern
):
    def no_space():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before_call(monkeypatch, method, pattern, no_space)
    attempt(finished / "bids", tmp_path, "participant", *QUICK).fails(74, "No space left")
    assert not list(tmp_path.glob("sub-01/func/*")) and not litter(tmp_path)


def test_an_unforeseen_error_points_to_the_log_which_has_the_traceback(
    finished, tmp_path, monkeypatch
):
    before_step(monkeypatch, "surface, hemi-L", lambda: 1 / 0)
    attempt(finished / "bids", tmp_path, "participant").fails(1, "ZeroDivisionError", "logs")
    assert "test_interruptions.py" in next(tmp_path.glob("logs/*.log")).read_text()
