"""The tutorial and the paper's recipe, taken from their pages as they are printed."""

import re
import runpy
import shlex
from pathlib import Path

from matplotlib import pyplot
from scipy.spatial.distance import cdist

from bids_app.cli import demo, main
from bids_app.cli.arguments import make_request
from bids_app.cli.parser import build_parser
from bids_app.cli.simulate import true_effects
from bids_app.inputs.anatomy.templates import load_template
from tests.commands import succeed
from tests.reports.pages import Page
from tests.shipping.shell import run
from tests.trees import write

DOCS = Path(__file__).parents[1] / "docs"
COMMANDS = {"surfbayes": main.main, "surfbayes-demo": demo.main}


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def test_the_tutorial_ends_with_a_figure_a_table_and_a_methods_paragraph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, *words in filter(None, map(shlex.split, blocks("tutorial.md", "sh").splitlines())):
        succeed(*words, entry=COMMANDS[name], reports=True)
    Path("tutorial.py").write_text(blocks("tutorial.md", "python"), encoding="utf-8")
    names = runpy.run_path("tutorial.py")
    pyplot.close(names["figure"])

    assert Path("figure.png").stat().st_size > 10_000 and Path("table.csv").exists()
    peaks = names["table"][["x", "y", "z"]].to_numpy()
    distances = cdist(peaks, [(-38, -22, 56), (-8, -8, 58)])
    assert distances.min(axis=0).max() < 8
    truth = true_effects(load_template("fsaverage5", None, "L", "midthickness")).sum(axis=0)
    regions = names["regions"]
    assert (truth[regions.loc[names["table"].index, "peak_vertex"]] > 0.5).all()
    assert (names["table"]["p_fwer"] <= 0.05).all()
    assert "Mejia" in Page(Path("results/group.html")).text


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
