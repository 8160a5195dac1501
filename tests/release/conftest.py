"""The files in tests/data/release-* were written by those releases, and are never made again.

Their studies and options are those of ``tests.release.study``.
"""

import io
import json
import lzma
import zipfile
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="session", params=sorted(path.name for path in DATA.glob("release-*")))
def pinned(request):
    """Each release's flags, signatures, output names, sidecar keys and table columns."""
    return json.loads((DATA / request.param / "interface.json").read_text())


@pytest.fixture
def released(tmp_path):
    """A folder with release 0.1's OUTPUT_DIR in ``out``, and its group's maps in ``expected``."""
    with zipfile.ZipFile(DATA / "release-0.1.0" / "stored.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def stored_brains(tmp_path_factory):
    """Release 0.2's OUTPUT_DIR for the study with a subcortex. Tests only read it."""
    folder = tmp_path_factory.mktemp("stored")
    for path in (DATA / "release-0.2.0").glob("*.zip.xz"):
        with zipfile.ZipFile(io.BytesIO(lzma.decompress(path.read_bytes()))) as archive:
            archive.extractall(folder)
    return folder / "out"
