"""Small helpers that the builders share."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces import utility
from nipype.pipeline.engine import Node, Workflow

from bids_app.workflows.interfaces.base import Step
from bids_app.workflows.memory import BASE_GB

# A node or a workflow, and its port. As in nipype, the port may come with a function to apply.
Source = tuple[Node | Workflow, str | tuple[Any, ...]]


def identifier(*parts: str) -> str:
    """A name that nipype accepts. Labels that differ keep names that differ."""
    text = "_".join(filter(None, parts))
    return re.sub(r"[^0-9a-zA-Z-]+", "_", text.replace("+", "-plus-"))


def step_node(step: Step, name: str, mem_gb: float = BASE_GB) -> Node:
    return Node(step, name, mem_gb=mem_gb, n_procs=1)


def ports(name: str, *fields: str) -> Node:
    """An inputnode or an outputnode."""
    return Node(utility.IdentityInterface(fields=list(fields)), name)


def gather(workflow: Workflow, name: str, sources: Sequence[Source | Path]) -> Node:
    """A node whose ``out`` is one list of the sources' files. A path is a file that exists."""
    merge = Node(utility.Merge(max(len(sources), 1)), name, run_without_submitting=True)
    merge.inputs.in1 = []
    workflow.add_nodes([merge])
    for number, source in enumerate(sources, 1):
        feed(workflow, source, merge, f"in{number}")
    return merge


def gather_into(
    workflow: Workflow, inner: Iterable[Workflow], output: str, node: Node, port: str
) -> None:
    """Connect one output of several inner workflows, as one list, to a node's port."""
    merge = gather(
        workflow, f"{node.name}_{port}", [(own, f"outputnode.{output}") for own in inner]
    )
    workflow.connect(merge, "out", node, port)


def feed(workflow: Workflow, source: Source | Path, node: Node, port: str) -> None:
    """Connect a node's port to a source, or set it to a file that exists."""
    if isinstance(source, Path):
        setattr(node.inputs, port, str(source))
    else:
        workflow.connect(*source, node, port)


def nth(files: list[str], index: int) -> str:
    """For connections that take one file of a list. nipype runs it from its source."""
    return files[index]
