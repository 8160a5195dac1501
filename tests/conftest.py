"""Keeps every test off the network, and finds the optional data and tools."""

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
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
