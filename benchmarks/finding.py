"""Time finding and designing one participant in a dataset of 10, and in one of 1,000.

python -m benchmarks.finding
"""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from bids_app.io.design.designs import plan_designs
from bids_app.settings import DesignSettings
from tests.trees import Tree

LARGEST_RATIO = 2
REPEATS = 15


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


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        trees = [study(Path(folder, str(size)), size) for size in (10, 1000)]
        # The least of several leaves out imports, which would hide any difference.
        few, many = (min(cpu_seconds(tree) for _ in range(REPEATS)) for tree in trees)
    print(f"1 of 10: {few * 1000:.0f} ms; 1 of 1,000: {many * 1000:.0f} ms; ratio {many / few:.2f}")
    return 0 if many <= LARGEST_RATIO * few else 1


if __name__ == "__main__":
    sys.exit(main())
