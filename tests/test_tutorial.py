"""The tutorial and the paper's recipe, run as they are printed."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from bids_app.cli import demo, main
from tests.commands import succeed
from tests.reports.pages import Page

DOCS = Path(__file__).parents[1] / "docs"
COMMANDS = {"surfbayes": main.main, "surfbayes-demo": demo.main}


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def test_the_tutorial_ends_with_a_figure_a_table_and_a_methods_paragraph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, *words in filter(None, map(shlex.split, blocks("tutorial.md", "sh").splitlines())):
        succeed(*words, entry=COMMANDS[name])
    Path("tutorial.py").write_text(blocks("tutorial.md", "python"), encoding="utf-8")
    names = runpy.run_path("tutorial.py")
    pyplot.close(names["figure"])

    assert Path("figure.png").stat().st_size > 10_000 and Path("table.csv").exists()
    peaks = names["table"][["x", "y", "z"]].to_numpy()
    assert np.linalg.norm(peaks - [(-38, -22, 56), (-8, -8, 58)], axis=1).max() < 8
    assert "Mejia" in Page(Path("results/group.html")).text
