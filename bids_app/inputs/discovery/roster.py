"""Who took part in which task, judged from file names alone."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bids_app.inputs.discovery.hcp import parse_run_folder
from bids_app.inputs.discovery.tasks import joined_parts

_BIDS = re.compile(r"sub-([^_]+)(?:_ses-([^_]+))?_task-([^_]+)_")

TaskKey = tuple[str, str | None, str]  # participant, session and task


def find_task_keys(bids_dir: Path, derivatives: Iterable[Path], output_dir: Path) -> set[TaskKey]:
    """Every participant, session and task that has a file among the inputs or the outputs."""
    folders = list(derivatives) or list(bids_dir.glob("derivatives/*"))
    # fMRIPrep before version 21 wrote one folder deeper.
    roots = {bids_dir, output_dir, *folders, *(folder / "fmriprep" for folder in folders)}
    keys = {found for root in roots for found in _task_keys(root)}
    # Whoever did one of the tasks that a Stats Model joined belongs in that analysis too.
    for label in {task for _, _, task in keys}:
        parts = joined_parts(label)
        keys |= {(who, session, label) for who, session, task in keys if task in parts}
    return keys


def parse_task_key(file_name: str) -> TaskKey | None:
    match = _BIDS.match(file_name)
    return (match[1], match[2], match[3]) if match else None


def _task_keys(root: Path) -> Iterator[TaskKey]:
    for pattern in ("sub-*/func/sub-*", "sub-*/ses-*/func/sub-*"):
        for path in root.glob(pattern):
            if key := parse_task_key(path.name):
                yield key
    for pattern in ("*/MNINonLinear/Results/tfMRI_*", "MNINonLinear/Results/tfMRI_*"):
        for folder in filter(None, map(parse_run_folder, root.glob(pattern))):
            yield folder.participant, folder.session, folder.task
