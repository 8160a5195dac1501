"""OUTPUT_DIR as a BIDS derivative dataset."""

import json
from contextlib import suppress
from pathlib import Path

from bids_app.errors import MissingInputError, OutputError, UsageError
from bids_app.formats.atomic import write_bytes
from bids_app.formats.text import json_bytes
from bids_app.version import __version__

DEMO_NAME = "A study simulated by surfbayes-demo"
_NAME = "surfbayes"
_DESCRIPTION = "dataset_description.json"
# BIDS has no names yet for statistical maps and what goes with them.
_IGNORED = (
    "*.html",
    "logs/",
    "work/",
    "group/",
    "*_statmap.*",
    "*_regions.*",
    "*_design.tsv",
    "*_analysis.json",
    "*_OUTDATED.txt",
    "*.npz",
)


def check_folders(bids_dir: Path, output_dir: Path, work_dir: Path) -> None:
    """Refuse folders that are missing, or where writing would alter another dataset."""
    if not bids_dir.is_dir():
        raise MissingInputError(f"BIDS_DIR {bids_dir} is not a folder. Check the path.")
    for role, folder in (("OUTPUT_DIR", output_dir), ("The work directory", work_dir)):
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"{role} {folder} is a file. Name a folder.")
        within = folder.relative_to(bids_dir).parts if folder.is_relative_to(bids_dir) else None
        if within is not None and (not within or within[0].startswith("sub-")):
            raise UsageError(
                f"{role} {folder} would put files among the inputs. Choose another folder, such "
                f"as {bids_dir / 'derivatives' / _NAME}."
            )
    if (output_dir / _DESCRIPTION).exists() and not _is_ours(output_dir / _DESCRIPTION):
        raise UsageError(
            f"OUTPUT_DIR {output_dir} holds another dataset, whose {_DESCRIPTION} would be "
            "overwritten. Choose a folder for surfbayes alone."
        )


def _is_ours(description: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads(description.read_bytes())["GeneratedBy"][0]["Name"] == _NAME)
    return False


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Write the files that all jobs share. Each job writes the same, so they cannot clash."""
    description = {
        "Name": "Task activation on the cortical surface, by surfbayes",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": bids_dir.as_uri()}],
        "HowToAcknowledge": "Cite the references in the methods paragraph of the reports.",
    }
    write_bytes(output_dir / _DESCRIPTION, json_bytes(description))
    if not (output_dir / ".bidsignore").exists():
        write_bytes(output_dir / ".bidsignore", "".join(f"{line}\n" for line in _IGNORED).encode())
