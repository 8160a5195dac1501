import os
import subprocess
import sys
import tempfile

import pytest

from bids_app.cli import environment


@pytest.fixture
def read_only_machine(tmp_path, monkeypatch):
    """Nothing can be written but the work directory, and an image holds a compiled kernel."""
    kernel = tmp_path / "image" / "spatial" / "sweep.nbi"
    kernel.parent.mkdir(parents=True)
    kernel.write_text("index")
    monkeypatch.setattr(os, "environ", {"NUMBA_CACHE_DIR": str(tmp_path / "image")})
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    monkeypatch.setattr(tempfile, "tempdir", None)
    return tmp_path / "out" / "work"


def test_libraries_write_under_the_work_directory_when_they_cannot_elsewhere(read_only_machine):
    with environment.job_environment(read_only_machine):
        for name in ("TMPDIR", "MPLCONFIGDIR", "NUMBA_CACHE_DIR"):
            assert os.environ[name].startswith(str(read_only_machine))
        assert os.environ["NIPYPE_NO_ET"] == os.environ["OMP_THREAD_LIMIT"] == "1"
    assert next(read_only_machine.rglob("spatial/sweep.nbi")).read_text() == "index"


def test_a_dry_run_leaves_no_cache_behind(read_only_machine):
    with environment.job_environment(read_only_machine, leave_nothing=True):
        assert read_only_machine.is_dir()
    assert not read_only_machine.parent.exists()


@pytest.mark.parametrize(
    ("module", "words"), [("main", ["in", "out", "participant"]), ("demo", ["out"])]
)
def test_windows_gets_a_message_and_no_traceback(tmp_path, module, words):
    # The standard library is loaded first, since it would look for the rest of Windows.
    script = (
        "import os, shutil, signal, sys, tempfile, uuid\n"
        "sys.platform, sys.modules['fcntl'] = 'win32', None\n"
        "del signal.SIGHUP, os.sysconf\n"
        f"from bids_app.cli.{module} import main\n"
        "sys.exit(main())"
    )
    command = [sys.executable, "-c", script, *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: surfbayes cannot run its workflows on Windows")
    assert not list(tmp_path.iterdir())
