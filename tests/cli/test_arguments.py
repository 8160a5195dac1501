import subprocess
import sys

import pytest

from bids_app.cli.arguments import make_execution, make_request
from bids_app.cli.main import main
from bids_app.cli.parser import build_parser
from bids_app.workflows.request import Request


def request(*options):
    return make_request(build_parser().parse_args(["in", "out", "participant", *options]), "")


def test_no_options_give_the_default_settings():
    made = request()
    assert made == Request(made.bids_dir, made.output_dir, given=made.given)


def test_every_long_option_has_its_underscore_spelling():
    for action in build_parser()._actions:
        for flag in action.option_strings:
            assert flag[:2] + flag[2:].replace("-", "_") in action.option_strings
    assert not request("--skip_bids_validator").data.validate


def test_labels_lose_their_prefix_and_repeats_and_add_up():
    made = request("--participant_label", "sub-01/", "02", "--participant-label", "01", "03")
    assert made.data.participants == ("01", "02", "03")


def test_only_the_first_equals_sign_ends_a_contrasts_name():
    assert request("--contrast", " a b = x=1 - y").design.contrasts == (("a b", "x=1 - y"),)


def test_an_option_given_as_zero_counts_as_given():
    made = request("--high-pass", "0", "--classical", "--classical-fwhm", "0")
    assert (made.design.high_pass, made.fwhm) == (0, 0)
    assert "--high-pass" in made.given and "--hrf" not in made.given


def test_only_a_work_directory_that_the_user_named_is_kept():
    default, named = (
        make_execution(build_parser().parse_args(["in", "/out", "group", *more]))
        for more in ([], ["-w", "/scratch"])
    )
    assert (default.work_dir.parts[-2:], default.keep_work) == (("out", "work"), False)
    assert (named.work_dir.name, named.keep_work) == ("scratch", True)


@pytest.mark.parametrize(
    ("words", "code", "phrase"),
    [
        ("", 64, "required"),
        ("in out session", 17, "participant, group"),
        ("in out group --frobnicate", 64, "--frobnicate"),
        ("in out group --thresh 1", 64, "--thresh"),
        ("in out group --alpha 1", 64, "between 0 and 1"),
        ("in out group --alpha nan", 64, "between 0 and 1"),
        ("in out group --threshold -1", 64, "at least 0"),
        ("in out group --nprocs 0", 64, "above 0"),
        ("in out group --draws 5", 64, "from 20"),
        ("in out group --contrast a-b", 64, "NAME=EXPRESSION"),
        ("in out group --participant-label ../x", 64, "not a label"),
        ("in out group --paired a a", 64, "two different"),
        ("in out group --classical-fwhm 4", 64, "Give both"),
        ("in out group --classical --classical-fwhm -4", 64, "at least 0"),
        ("in out group --ar-map a --noise-model global", 64, "Choose one"),
        ("in out group --dry-run --reports-only", 64, "Choose one"),
    ],
)
def test_a_wrong_command_line_has_its_exit_code(words, code, phrase, capsys):
    assert main(words.split()) == code
    assert phrase in capsys.readouterr().err


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "bids_app", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"numpy", "nipype", "rich", "pandas"}
    assert "--participant-label" in done.stdout
