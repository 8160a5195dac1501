"""Label files that are neither CIFTI nor GIFTI: FreeSurfer's annotations, and NIfTI images."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from nibabel import freesurfer

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.files import COPY_AGAIN, open_image
from bids_app.formats.nifti import read_nifti_header
from bids_app.formats.tables import read_table

_WORKBENCH_EXTENSION = 30


def read_annot(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """Each vertex's key, counted from 1 with 0 for none, and each key's name."""
    with open_image(path) as file:
        count = int.from_bytes(file.read(4), "big")
        if not 0 < 8 * count < path.stat().st_size:
            raise DataError(f"{path} is truncated, or is not a FreeSurfer annotation. {COPY_AGAIN}")
        limits.check_vertices(count, path)
        try:
            # nibabel's own numbering gives a colour that the table lacks to another parcel.
            colours, table, names = freesurfer.read_annot(path, orig_ids=True)
        except Exception as error:  # nibabel raises the bare class
            raise DataError(f"{path} is damaged or truncated ({error}). {COPY_AGAIN}") from error
    # The table has an empty row for each number that it skips, and the names have no gaps.
    codes = table[:, 4] if len(table) == len(names) else table[table[:, 4] > 0, 4]
    if len(codes) != len(names):
        raise DataError(f"{path} has a table that cannot be read. Convert it to a .label.gii.")
    keys = np.zeros(count, int)
    for key, code in enumerate(codes, 1):
        keys[(colours == code) & (code > 0)] = key
    unnamed = (keys == 0) & (colours > 0)
    keys[unnamed] = len(names) + 1 + np.unique(colours[unnamed], return_inverse=True)[1]
    return keys, {key: bytes(name).decode(errors="replace") for key, name in enumerate(names, 1)}


def label_table_path(path: Path) -> Path:
    """Where BIDS puts the names of a NIfTI image's labels."""
    return path.with_name(path.name.removesuffix(".gz").removesuffix(".nii") + ".tsv")


def volume_label_names(path: Path) -> dict[int, str]:
    """The names of a NIfTI image's labels: from the table beside it, or from its own header."""
    if label_table_path(path).exists():
        return _table_names(label_table_path(path))
    with open_image(path) as file:
        header = read_nifti_header(file)
        for extension in header.extensions if header else ():
            if extension.get_code() == _WORKBENCH_EXTENSION:
                labels = ElementTree.fromstring(extension.content.rstrip(b"\0")).iter("Label")
                return {int(label.attrib["Key"]): label.text or "" for label in labels}
    return {}


def _table_names(path: Path) -> dict[int, str]:
    table = read_table(path)
    names: dict[int, str] = {}
    for line, key, name in zip(
        table.lines, table.numbers("index"), table.text("name"), strict=True
    ):
        if not key.is_integer():
            raise DataError(f"{path}, line {line}: index must be a whole number. Correct it.")
        if names.setdefault(int(key), name or "") != (name or ""):
            raise DataError(f"{path}, line {line}, gives {key:.0f} a second name. Keep one.")
    return names
