"""Draw the graph of a small study for the manual: python scripts/draw_graph.py (needs Graphviz)."""

import re
import subprocess
import tempfile
from pathlib import Path

from nipype.pipeline.engine.utils import generate_expanded_graph

from bids_app import init_surfbayes_wf
from bids_app.cli.simulate import write_study
from bids_app.workflows.interfaces.base import Step

TARGET = Path(__file__).resolve().parents[1] / "docs" / "images" / "graph.svg"
_HIDDEN = re.compile(r"sub-0[2-4]|hemi-R")  # their steps are the same


def connections(graph, node):
    """The steps that a node feeds and their ports, looking through the nodes that merge lists."""
    for _, target, edge in graph.out_edges(node, data=True):
        if isinstance(target.interface, Step):
            yield target, "\\n".join(port for _, port in edge["connect"])
        else:
            yield from connections(graph, target)


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), 4)
        workflow = init_surfbayes_wf(folder, Path(folder, "out"), resample=5000)
        graph = generate_expanded_graph(workflow._create_flat_graph())
    steps = [n for n in graph if isinstance(n.interface, Step) and not _HIDDEN.search(n.fullname)]
    lines = [
        'node [shape=box, style="rounded,filled", fillcolor="#e8eef7", fontname=Helvetica]',
        'edge [fontname=Helvetica, fontsize=9, color="#777777"]',
    ]
    for node in sorted(steps, key=str):
        lines.append(f'"{node}" [label={type(node.interface).__name__}]')
        shown = ((other, ports) for other, ports in connections(graph, node) if other in steps)
        lines += sorted(f'"{node}" -> "{other}" [label=" {ports}"]' for other, ports in shown)
    text = "digraph {\n" + "\n".join(lines) + "\n}"
    subprocess.run(["dot", "-Tsvg", "-o", TARGET], input=text, text=True, check=True)


if __name__ == "__main__":
    main()
