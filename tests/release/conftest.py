"""The files in tests/data/release were written by release 0.1, and are never made again.

Their study and options are those of ``tests.release.study``.
"""

import json
import zipfile
from pathlib import Path

import pytest

PINS = Path(__file__).parents[1] / "data" / "release"


@pytest.fixture(scope="session")
def pinned():
    """The release's flags, signatures, output names, sidecar keys and table columns."""
    return json.loads((PINS / "interface.json").read_text())


@pytest.fixture
def released(tmp_path):
    """A folder with the release's OUTPUT_DIR in ``out``, and its group's maps in ``expected``."""
    with zipfile.ZipFile(PINS / "stored.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path
