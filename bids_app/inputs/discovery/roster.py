"""Who took part in which task, judged from file names alone."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bids_app.inputs.discovery.hcp import parse_run_folder

_BIDS = re.compile(r"sub-([^_]+)(?:_ses-([^_]+))?_task-([^_]+)_")

Attendance = tuple[str, str | None, str]  # participant, session and task


def attendances(bids_dir: Path, derivatives: Iterable[Path], output_dir: Path) -> set[Attendance]:
    """Every participant, session and task that has a file among the inputs or the outputs."""
    folders = list(derivatives) or list(bids_dir.glob("derivatives/*"))
    # fMRIPrep before version 21 wrote one folder deeper.
    roots = {bids_dir, output_dir, *folders, *(folder / "fmriprep" for folder in folders)}
    return {found for root in roots for found in _attendances(root)}


def parse_attendance(file_name: str) -> Attendance | None:
    match = _BIDS.match(file_name)
    return (match[1], match[2], match[3]) if match else None


def _attendances(root: Path) -> Iterator[Attendance]:
    for pattern in ("sub-*/func/sub-*", "sub-*/ses-*/func/sub-*"):
        for path in root.glob(pattern):
            if attendance := parse_attendance(path.name):
                yield attendance
    for pattern in ("*/MNINonLinear/Results/tfMRI_*", "MNINonLinear/Results/tfMRI_*"):
        for folder in filter(None, map(parse_run_folder, root.glob(pattern))):
            yield folder.participant, folder.session, folder.task
