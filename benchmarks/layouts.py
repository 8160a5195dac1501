"""Run the command with no options on full-size fMRIPrep and HCP trees with a planted activation.

SURFBAYES_TEST_DATA=DIR python -m benchmarks.layouts [--hcp-tasks EMOTION MOTOR]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bids_app.inputs.discovery.hcp import CONDITIONS
from tests import planted


def check(name: str, build: Callable[[Path], dict]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        root, output = Path(folder, "input"), Path(folder, "output")
        truth = build(root)
        subprocess.run(["surfbayes", root, output, "participant"], check=True, capture_output=True)
        passed = True
        for result in planted.participant_results(output):
            task = result.names.task
            contrast = CONDITIONS[task][0] if task in CONDITIONS else "move"
            size, found, false = planted.recovery(result, contrast, truth)
            print(
                f"{name}, {task}, {result.names.space}: effect {size:.3f} of the truth; "
                f"{found:.1%} of planted and {false:.2%} of empty vertices active",
                flush=True,
            )
            passed &= abs(size - 1) < 0.1 and found > 0.95 and false < 0.05
        return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hcp-tasks", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    tasks = parser.parse_args().hcp_tasks
    if "SURFBAYES_TEST_DATA" not in os.environ:
        parser.error("SURFBAYES_TEST_DATA must name the folder of real data")
    data = Path(os.environ["SURFBAYES_TEST_DATA"])
    builders = {
        name: partial(planted.fmriprep_tree, layouts=data / "fmriprep-layouts", name=name)
        for name in planted.FILE_LISTS
    }
    builders["HCP"] = partial(planted.hcp_tree, text=data / "hcp-task-text", tasks=tasks)
    failed = [name for name, build in builders.items() if not check(name, build)]
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
