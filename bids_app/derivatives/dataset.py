"""OUTPUT_DIR as a BIDS derivative dataset."""

import codecs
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
_BIDSIGNORE = ".bidsignore"
# BIDS has no names yet for statistical maps and what goes with them.
_IGNORED = (
    b"*.html",
    b"logs",
    b"work",
    b"group",
    b"*_statmap.*",
    b"*_regions.*",
    b"*_peaks.*",
    b"*_parcels.*",
    b"*_rois.*",
    b"*_timecourses.*",
    b"*_design.tsv",
    b"*_analysis.json",
    b"*_checks.json",
    b"*_OUTDATED.txt",
    b"*.npz",
    b"*.spec",
    b"*.surf.gii",
    b"*.shape.gii",
)
# Release 0.1 wrote these. With the slash, the BIDS validator still reports the folder itself.
_RETIRED = (b"logs/", b"work/", b"group/")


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
    update_bidsignore(output_dir)


def update_bidsignore(output_dir: Path) -> None:
    """Add the patterns that a dataset's .bidsignore lacks, and keep the user's own lines."""
    path = output_dir / _BIDSIGNORE
    if not (output_dir / _DESCRIPTION).exists():
        return
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        content = b""
    except OSError as error:
        raise OutputError(f"Cannot read {path}: {error.strerror}. Mend or remove it.") from error
    kept = [line for line in _lines(content) if line.strip() not in _RETIRED]
    present = {line.rstrip() for line in kept}
    # A later line overrules an earlier one, so ours go first.
    missing = [pattern + b"\n" for pattern in _IGNORED if pattern not in present]
    if (updated := b"".join(missing + kept)) != content:
        write_bytes(path, updated)


def _lines(content: bytes) -> list[bytes]:
    """The lines with their ends. They stay bytes, so that a name in any code page survives."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
