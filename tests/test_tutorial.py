"""The tutorial and the paper's recipe, taken from their pages as they are printed."""

import contextlib
import io
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from bids_app.cli import demo, figure, main
from bids_app.cli.arguments import make_request
from bids_app.cli.parser import build_parser
from bids_app.cli.simulate import true_effects, write_descriptions
from bids_app.cli.simulate_groups import GROUPS
from bids_app.inputs.anatomy.templates import load_template
from tests.commands import attempt, succeed
from tests.reports.pages import Page
from tests.shipping.shell import run
from tests.trees import write

DOCS = Path(__file__).parents[1] / "docs"
COMMANDS = {"surfbayes": main.main, "surfbayes-demo": demo.main, "surfbayes-figure": figure.main}


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Its folder, and the names that its Python leaves. Only the group's report is drawn."""
    folder = tmp_path_factory.mktemp("tutorial")
    lines = blocks("tutorial.md", "sh").replace("\\\n", "").splitlines()
    with contextlib.chdir(folder):
        for name, *words in filter(None, map(shlex.split, lines)):
            succeed(*words, entry=COMMANDS[name], reports="group" in words)
        Path("tutorial.py").write_text(blocks("tutorial.md", "python"), encoding="utf-8")
        return folder, runpy.run_path("tutorial.py")


@pytest.mark.slow
def test_the_tutorial_ends_with_a_figure_a_table_and_a_methods_paragraph(tutorial):
    folder, names = tutorial
    assert (folder / "figure.png").stat().st_size > 10_000 and (folder / "table.csv").exists()
    peaks = names["table"][["x", "y", "z"]].to_numpy()
    distances = cdist(peaks, [(-38, -22, 56), (-26, 0, 2)])
    assert distances.min(axis=0).max() < 8 and distances.min(axis=1).max() < 16
    assert (names["table"]["p_fwer"] <= 0.05).all()
    assert "Mejia" in Page(folder / "results/group.html").text


@pytest.mark.slow
def test_the_tutorials_regions_are_as_printed_and_hold_the_simulated_difference(tutorial):
    found = tutorial[1]["deficit"].set_index("roi")
    text = blocks("tutorial.md", "text")
    printed = pd.read_csv(
        io.StringIO(text[text.index("      roi") :]), sep=r"\s{2,}", engine="python"
    )
    printed = printed.set_index("roi")
    assert found["verdict"].to_dict() == printed.pop("verdict").to_dict()
    np.testing.assert_allclose(found[printed.columns], printed, atol=0.06)
    mesh = load_template("fsaverage5", None, "L", "midthickness")
    inside = np.linalg.norm(mesh.vertices - (-38, -22, 56), axis=1) <= 8
    deficit = (GROUPS["control"] - GROUPS["patient"]) * true_effects(mesh)[1, inside].mean()
    for (_, row), truth in zip(found.iterrows(), (deficit, 0, 0), strict=True):
        assert row["effect_low"] < truth < row["effect_high"]


def test_one_demo_study_is_not_written_over_the_other(tmp_path):
    write_descriptions(tmp_path)
    write(tmp_path / "sub-01/func/sub-01_task-motor_events.tsv")
    attempt(tmp_path, "--two-groups", entry=demo.main).fails(64, "the other demo study")


def test_the_papers_recipe_asks_for_the_papers_model(tmp_path):
    """Its fits take minutes, so the shell only expands the commands."""
    ar_map = write(tmp_path / "first/group/task-MOTOR_stat-ar_statmap.dscalar.nii")
    echo = 'surfbayes() { echo "$@"; }\n'
    lines = run("bash", "-ec", echo + blocks("other-tools.md", "sh"), cwd=tmp_path).stdout
    commands = [build_parser().parse_args(line.split()) for line in lines.splitlines()]
    assert [args.level for args in commands] == ["participant", "group"] * 2
    assert commands[2].ar_map.name == ar_map.name
    for request in (make_request(args, "") for args in commands):
        assert (request.model.prior, request.activation.fwer) == ("stationary", 1)
