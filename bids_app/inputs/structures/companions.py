"""Files of values on an analysis's locations that users give, such as an AR map or an atlas."""

import re
from pathlib import Path

from bids_app.errors import DataError
from bids_app.formats.images import read_header, vertex_count
from bids_app.geometry.structure import SUBCORTEX

# The ways in which the names of two GIFTI files tell left from right.
_SIDES = (
    (r"(?<=hemi-)[LR]", {"L": "L", "R": "R"}),
    (r"(?<![a-zA-Z])[LR](?![a-zA-Z])", {"L": "L", "R": "R"}),
    (r"(?<![a-zA-Z])[lr]h(?![a-zA-Z])", {"L": "lh", "R": "rh"}),
    (r"left|right", {"L": "left", "R": "right"}),
)


def files_by_structure(path: Path, structures: list[str], what: str) -> dict[str, Path]:
    """The file that holds each structure. The name of one GIFTI file gives the other's.

    The subcortex is left out unless the file has it.
    """
    header = read_header(path)
    hemispheres = [name for name in structures if name != SUBCORTEX]
    if header.kind == "cifti":
        files = {name: path for name in structures if name in (*hemispheres, *header.structures)}
    else:
        files = {hemi: for_side(path, hemi) for hemi in hemispheres}
    for name, file in files.items():
        own = read_header(file)
        unnamed = not own.structures and len(set(files.values())) == len(files)
        if own.kind == "volume" or not (unnamed or name in own.structures):
            raise DataError(
                f"The {what} {file} has no hemi-{name}. Give a CIFTI file, or one of two GIFTI "
                "files whose names differ in hemi-L and hemi-R."
            )
    if not files:
        raise DataError(f"The {what} {path} has no voxels, and the series have no cortex.")
    return files


def for_side(path: Path, hemi: str) -> Path:
    """The file of this hemisphere, given that of either."""
    for pattern, words in _SIDES:
        if re.search(pattern, path.name):
            return path.with_name(re.sub(pattern, words[hemi], path.name))
    return path


def size_of(path: Path, structure: str) -> int:
    return vertex_count(path, read_header(path), structure)
