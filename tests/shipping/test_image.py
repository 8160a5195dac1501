"""What can be checked without a container. scripts/check-image builds and runs the image."""

import configparser
import re

import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from scripts import compare_maps
from tests.brains import write_gifti
from tests.shipping.shell import ROOT, VERSION, Recorder, run

SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg")


def test_the_lock_file_meets_every_requirement():
    text = (ROOT / "container/requirements.txt").read_text()
    pins = dict(re.findall(r"^(\S+)==(\S+)", text, re.MULTILINE))
    extras = SETUP["options.extras_require"]
    lines = SETUP["options"]["install_requires"] + extras["cholmod"] + extras["hcp"]
    for wanted in map(Requirement, lines.split()):
        pin = pins.get(canonicalize_name(wanted.name))
        assert pin and pin in wanted.specifier, f"{wanted} is not locked: run scripts/lock"
    assert "://" not in text


def test_circleci_calls_only_scripts_that_exist():
    jobs = yaml.safe_load((ROOT / ".circleci/config.yml").read_text())["jobs"]
    called = set(re.findall(r"(?:scripts|\.ci)/[\w-]+", str(jobs)))
    assert {".ci/run", "scripts/check-image", "scripts/publish-image"} <= called
    assert all((ROOT / name).stat().st_mode & 0o100 for name in called)


def test_only_the_tag_of_this_version_is_published(tmp_path):
    podman, script = Recorder(tmp_path, "podman"), ROOT / "scripts/publish-image"
    setting = {"cwd": tmp_path, "path": podman.path, "DOCKER_USER": "u", "DOCKER_TOKEN": "t"}
    assert run(script, "v999", **setting).returncode == 1
    assert not podman.commands
    assert run(script, f"v{VERSION}", **setting).returncode == 0
    assert podman.commands[1][-1].endswith(f"/bids/surfbayes:{VERSION}")


@pytest.mark.parametrize(
    ("statistic", "value", "exact", "rounded"),
    [
        ("effect", 1, 0, 0),
        ("effect", 1.00001, 1, 0),
        ("effect", 1.01, 1, 1),
        ("effect", np.nan, 1, 1),
        ("active", 0, 1, 1),
    ],
)
def test_the_comparison_of_maps_notices_a_change(tmp_path, statistic, value, exact, rounded):
    folders = [str(tmp_path / name) for name in "ab"]
    assert compare_maps.main(folders) == 1
    for name, last in zip("ab", (1, value), strict=True):
        path = tmp_path / name / f"sub-1/func/sub-1_stat-{statistic}_statmap.func.gii"
        write_gifti(path, [[np.nan, 1, last]])
    assert compare_maps.main(folders) == exact
    assert compare_maps.main([*folders, "--rounding"]) == rounded
