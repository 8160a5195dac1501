"""Keeps every test off the network, finds the optional data and tools, and shares long runs."""

import fcntl
import os
import shutil
import socket
from pathlib import Path

import pytest
from hypothesis import settings

# Inherited by the commands that tests start.
os.environ.update(
    NIPYPE_NO_ET="1",
    SURFBAYES_OFFLINE="1",
    TEMPLATEFLOW_AUTOUPDATE="off",
    MPLBACKEND="Agg",
    OPENBLAS_NUM_THREADS="1",
    OMP_NUM_THREADS="1",
    OMP_THREAD_LIMIT="1",  # OpenMP's threads would hang the commands that tests fork
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs a whole run on real data is slow."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        names = {*item.fixturenames, *(value for value in parameters if isinstance(value, str))}
        if names & {"msc_output", "forrest_output"}:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host not in ("localhost", "127.0.0.1", "::1"):
            pytest.fail(f"The test tried to reach {host}.")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture(scope="session", autouse=True)
def empty_templateflow(tmp_path_factory):
    os.environ["TEMPLATEFLOW_HOME"] = str(tmp_path_factory.mktemp("templateflow"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SURFBAYES_TEST_DATA")
    if not folder:
        pytest.skip("SURFBAYES_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def wb_command():
    return shutil.which("wb_command") or pytest.skip("wb_command is not installed")


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Fills a named folder once, however many processes run the tests. Tests only read it."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def folder(name, fill):
        with (root / f"{name}.lock").open("w") as lock:
            fcntl.lockf(lock, fcntl.LOCK_EX)
            if not (root / f"{name}.done").exists():
                fill(root / name)
                (root / f"{name}.done").touch()
        return root / name

    return folder


@pytest.fixture(scope="session")
def demo_output(made_once):
    """OUTPUT_DIR of surfbayes-demo."""
    from bids_app.cli.demo import main
    from tests.commands import succeed

    return made_once("demo", lambda out: succeed(out, entry=main)) / "derivatives" / "surfbayes"


def _participant_level(dataset, *options):
    from tests.commands import succeed

    return lambda out: succeed(dataset, out, "participant", *options, reports=True)


@pytest.fixture(scope="session")
def msc_output(made_once, real_data):
    return made_once("msc", _participant_level(real_data / "msc01-motor", "--classical"))


@pytest.fixture(scope="session")
def forrest_output(made_once, real_data):
    images = "images=(body + face + house + object + scene + scramble) / 6"
    options = "--contrast", "faces=face - house", "--contrast", images
    return made_once("forrest", _participant_level(real_data / "forrest-localizer", *options))
