"""Datasets of many participants, and the time that it takes to start on one of them."""

import os
import shutil
import time
from pathlib import Path

from bids_app.design.designs import plan_designs
from bids_app.settings import DesignSettings
from tests.trees import Tree


def study(root: Path, participants: int) -> Tree:
    tree = Tree(root)
    for run in (1, 2):
        tree.add(f"sub-0000_task-a_run-{run}")
    for first in (tree.root / "sub-0000", tree.prep / "sub-0000"):
        for number in range(1, participants):
            shutil.copytree(
                first,
                first.with_name(f"sub-{number:04}"),
                copy_function=lambda old, new, n=number: os.link(
                    old, Path(new).with_name(Path(new).name.replace("0000", f"{n:04}"))
                ),
            )
    return tree


def cpu_seconds(tree: Tree) -> float:
    start = time.process_time()
    assert plan_designs(tree.find(participants=("0007",)), DesignSettings()).designs
    return time.process_time() - start
