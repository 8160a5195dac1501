import shutil

import pytest

from tests.commands import succeed
from tests.study import QUICK, write_study


@pytest.fixture(scope="session")
def finished(made_once):
    """A participant with two runs and both hemispheres: the study in bids, its results in out."""

    def fill(folder):
        write_study(folder / "bids", hemispheres="LR", runs=(1, 2))
        succeed(folder / "bids", folder / "out", "participant", *QUICK, reports=True)

    return made_once("participant", fill)


@pytest.fixture
def copy(finished, tmp_path):
    """A copy of that study and its results, to change."""
    return [shutil.copytree(finished / name, tmp_path / name) for name in ("bids", "out")]
