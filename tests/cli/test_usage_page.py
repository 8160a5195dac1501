"""docs/usage.md against the command."""

import re
import shlex
import shutil
from pathlib import Path

from bids_app import errors
from bids_app.cli.parser import build_parser
from tests.commands import succeed

PAGE = (Path(__file__).parents[2] / "docs" / "usage.md").read_text(encoding="utf-8")


def test_the_option_tables_list_the_parsers_options_and_choices():
    tables = PAGE[PAGE.index("## Options") : PAGE.index("## Who is in a group")]
    rows = {
        flag: row
        for row in re.findall(r"^\| `-.*", tables, re.MULTILINE)
        for flag in re.findall(r"`(-[-a-z]+)", row.split("|")[1])
    }
    flags = {flag: one for one in build_parser()._actions for flag in one.option_strings}
    assert rows.keys() == {flag for flag in flags if "_" not in flag}
    for flag, row in rows.items():
        assert all(str(choice) in row for choice in flags[flag].choices or ()), row


def test_the_exit_codes_are_those_of_the_errors():
    listed = set(map(int, re.findall(r"^\| (\d+) \|", PAGE, re.MULTILINE)))
    kinds = errors.SurfbayesError.__subclasses__()
    assert listed == {0, *(kind.exit_code for kind in kinds)}


def test_every_example_runs_on_the_demo(demo_output, tmp_path, monkeypatch):
    shutil.copytree(demo_output.parents[1], tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"^    surfbayes (demo .*)", PAGE, re.MULTILINE)
    said = []
    for words in map(shlex.split, examples):
        # One participant shows as much as five.
        said.append(succeed(*words, *["--participant-label", "01"] * (words[2] == "participant")))
    assert list(Path("results").rglob("*contrast-both_stat-active*"))
    assert list(Path("demo").rglob("*term-decade_stat-effect*"))
    assert list(Path("results").rglob("*contrast-either_stat-F*"))
    assert len(said) == 5 and "it is not fitted again" in said[2]
