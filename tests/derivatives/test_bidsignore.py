import codecs
import os
import subprocess
from importlib.resources import files

import pytest

from bids_app.derivatives.dataset import describe_dataset
from tests import study
from tests.commands import succeed

RELEASED = (
    "*.html\nlogs/\nwork/\ngroup/\n*_statmap.*\n*_regions.*\n*_design.tsv\n*_analysis.json\n"
    "*_OUTDATED.txt\n*.npz\n"
)


def validate(folder):
    """Run the BIDS validator as its own command does, but with no permission to use a network."""
    from deno import find_deno_bin

    bundle = files("bids_validator_deno") / "bids-validator.js"
    permissions = ("--allow-read", "--allow-env", "--deny-net", "--no-prompt")
    settings = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(folder.parent / "deno")}
    command = [find_deno_bin(), "run", *permissions, str(bundle), str(folder)]
    return subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, check=False
    )


def assert_valid(folder):
    done = validate(folder)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_validator_accepts_both_levels_and_a_mended_folder(tmp_path):
    bids_dir, out = study.write_study(tmp_path / "bids", 3), tmp_path / "out"
    for level in ("participant", "group"):
        succeed(bids_dir, out, level, "--classical", *study.QUICK)
        assert_valid(out)

    (out / "notes.txt").write_text("mine")
    (out / ".bidsignore").write_text(f"{RELEASED}notes.txt\n")
    assert "NOT_INCLUDED" in validate(out).stdout
    for end in ("parcels.tsv", "parcels.json", "checks.json", "maps.spec", "inflated.surf.gii"):
        (out / "sub-01" / "func" / f"sub-01_task-motor_contrast-a_{end}").write_text("{}")
    succeed(bids_dir, out, "group", "--reports-only")
    assert_valid(out)


@pytest.mark.parametrize(
    ("saved", "kept"),
    [
        (f"{RELEASED}# mine\n!a_regions.tsv".encode(), b"\n# mine\n!a_regions.tsv"),
        (f"{RELEASED}mine/\n".replace("\n", "\r\n").encode(), b"\nmine/\r\n"),
        (codecs.BOM_UTF8 + b"logs/\nmine\n", b"\nmine\n"),
        (f"{RELEASED}café\n".encode("utf-16"), "\ncafé\n".encode()),
        (b"caf\xe9\n", b"\ncaf\xe9\n"),
    ],
)
def test_mending_keeps_the_users_lines_last_and_happens_once(tmp_path, saved, kept):
    describe_dataset(tmp_path, tmp_path)
    path = tmp_path / ".bidsignore"
    ours = path.read_bytes().split()
    path.write_bytes(saved)
    describe_dataset(tmp_path, tmp_path)
    mended = path.read_bytes()
    assert mended.endswith(kept)
    assert sorted(mended.removesuffix(kept).split()) == sorted(ours)
    describe_dataset(tmp_path, tmp_path)
    assert path.read_bytes() == mended
