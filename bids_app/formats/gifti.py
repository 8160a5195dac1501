"""GIFTI series and meshes.

nibabel decodes the values. Only the tags are read here, since nibabel cannot describe a file
without decoding all of it: for 284 volumes of 32,492 vertices that takes 0.8 s, and the tags
0.04 s. So every run is checked before the first fit, and a file that is too large is never loaded.
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.gifti import GiftiImage
from nibabel.gifti.parse_gifti_fast import GiftiImageParser

from bids_app.errors import DataError
from bids_app.formats import limits
from bids_app.formats.files import COPY_AGAIN

_ARRAY = re.compile(rb"<DataArray\s([^>]*)>")
_ATTRIBUTE = re.compile(rb"""(\w+)\s*=\s*["']([^"']*)""")
_SIDES = {"cortexleft": "L", "cortexright": "R"}
_POINTS, _TRIANGLES, _NODES = (
    f"NIFTI_INTENT_{name}" for name in ("POINTSET", "TRIANGLE", "NODE_INDEX")
)
_BLOCK = 1 << 22
_OVERLAP = 4096  # longer than any tag


@dataclass(frozen=True)
class Gifti:
    """A GIFTI file, as its tags describe it. ``hemi`` is empty if it names no side."""

    is_mesh: bool
    n_vertices: int
    volumes: int
    hemi: str
    tr: float | None

    @classmethod
    def from_tags(cls, path: Path, file: IO[bytes]) -> "Gifti":
        start = file.read(1 << 16)
        file.seek(0)
        if b"<GIFTI" not in start:
            raise DataError(f"{path} is not a CIFTI, GIFTI or NIfTI image. Check the file.")
        arrays, closed = _array_tags(file)
        stated = re.search(rb"""NumberOfDataArrays\s*=\s*["'](\d+)""", start)
        promised = int(stated[1]) if stated else len(arrays)
        limits.check_volumes(promised, path)
        if not closed or promised != len(arrays) or not arrays:
            raise DataError(
                f"{path} is truncated or incomplete: {len(arrays)} data arrays begin in it, and "
                f"its header promises {promised}. {COPY_AGAIN}"
            )
        hemi = _SIDES.get(_metadata(start, "AnatomicalStructurePrimary").lower(), "")
        intents = [array.get("Intent") for array in arrays]
        if _POINTS in intents and _TRIANGLES in intents:
            size = int(arrays[intents.index(_POINTS)]["Dim0"])
            limits.check_vertices(size, path)
            limits.check_vertices(int(arrays[intents.index(_TRIANGLES)]["Dim0"]) // 2, path)
            return cls(True, size, 0, hemi, None)
        sizes = {int(array["Dim0"]) for array in arrays}
        if len(sizes) > 1 or _NODES in intents:
            raise DataError(
                f"{path} does not hold one value for every vertex in each of its arrays. "
                "Write it again on the whole mesh."
            )
        volumes = sum(int(a["Dim1"]) if a["Dimensionality"] != "1" else 1 for a in arrays)
        limits.check_series(volumes, max(sizes), path)
        return cls(False, max(sizes), volumes, hemi, _time_step(start))


def _array_tags(file: IO[bytes]) -> tuple[list[dict[str, str]], bool]:
    """The attributes of each data array, found without decoding any, and whether the XML ends."""
    arrays, rest = [], b""
    while block := file.read(_BLOCK):
        text, end = rest + block, 0
        for tag in _ARRAY.finditer(text):
            arrays.append({k.decode(): v.decode() for k, v in _ATTRIBUTE.findall(tag[1])})
            end = tag.end()
        rest = text[max(end, len(text) - _OVERLAP) :]
    return arrays, b"</GIFTI>" in rest


def _metadata(start: bytes, name: str) -> str:
    text = start.decode(errors="replace").replace("<![CDATA[", "").replace("]]>", "")
    found = re.search(rf"<Name>\s*{name}\s*</Name>\s*<Value>([^<]*)", text)
    return found[1].strip() if found else ""


def _time_step(start: bytes) -> float | None:
    found = re.match(r"\d+\.?\d*", _metadata(start, "TimeStep"))
    step = float(found[0]) if found else 0
    # GIFTI has no unit for it: FreeSurfer writes milliseconds, and others seconds.
    return (step / 1000 if step >= 100 else step) or None


def _parse(file: IO[bytes]) -> GiftiImage:
    file.seek(0)
    # nibabel's own buffer is 35 MB, which it allocates anew for each file.
    parser = GiftiImageParser(buffer_size=2**20, mmap=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nibabel's remarks on metadata that is not used here
        parser.parse(fptr=file)
    return parser.img


def gifti_values(file: IO[bytes], tags: Gifti) -> np.ndarray:
    """The values (time x vertex), whether stored as one array for each volume or one for all."""
    columns = [array.data.reshape(tags.n_vertices, -1) for array in _parse(file).darrays]
    return np.concatenate([column.T for column in columns], dtype=np.float32)


def gifti_mesh(file: IO[bytes]) -> tuple[np.ndarray, np.ndarray]:
    image = _parse(file)
    points, triangles = (image.get_arrays_from_intent(i)[0].data for i in (_POINTS, _TRIANGLES))
    return points, triangles
