"""Maps and surfaces as CIFTI and GIFTI files, with Workbench's palettes and spec files."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.cifti2 import ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from bids_app.formats.images import describe_cifti
from bids_app.geometry.mesh import Mesh

_GIFTI = {"L": "CortexLeft", "R": "CortexRight"}
_SPEC_TYPES = {"dscalar": "CONNECTIVITY_DENSE_SCALAR", "surf": "SURFACE", "nii": "VOLUME"}


@dataclass(frozen=True)
class Palette:
    """How Workbench colours a map: from ``low`` to ``high``, and the same mirrored below zero."""

    name: str
    low: float
    high: float
    shown: tuple[float, float] | None = None  # other values are left clear
    inverted: bool = False
    shows_zero: bool = False

    def to_xml(self) -> str:
        low, high = f"{self.low:.7g}", f"{self.high:.7g}"
        settings = {
            "ScaleMode": "MODE_USER_SCALE",
            "UserScaleValues": f"-{high} -{low} {low} {high}",
            "PaletteName": self.name,
            "InterpolatePalette": "true",
            "InvertPalette": "POSITIVE_NEGATIVE_SEPARATE" if self.inverted else "OFF",
            "DisplayPositiveData": "true",
            "DisplayZeroData": str(self.shows_zero).lower(),
            "DisplayNegativeData": "true",
        }
        if self.shown:
            settings["ThresholdTest"] = "THRESHOLD_TEST_SHOW_INSIDE"
            settings["ThresholdType"] = "THRESHOLD_TYPE_NORMAL"
            settings["ThresholdNormalValues"] = "{:.7g} {:.7g}".format(*self.shown)
        root = ElementTree.Element("PaletteColorMapping", Version="1")
        for tag, text in settings.items():
            ElementTree.SubElement(root, tag).text = text
        return ElementTree.tostring(root, "unicode")


def _metadata(palette: Palette | None) -> dict[str, str]:
    return {"PaletteColorMapping": palette.to_xml()} if palette else {}


def gifti_bytes(
    values: np.ndarray,
    names: Sequence[str],
    hemi: str,
    palette: Palette | None = None,
    *,
    compress: bool = False,
) -> bytes:
    """A func.gii or shape.gii file of ``values``, N x V."""
    encoding = "B64GZ" if compress else "B64BIN"
    arrays = [
        GiftiDataArray(row, meta=GiftiMetaData(Name=name, **_metadata(palette)), encoding=encoding)
        for row, name in zip(values.astype(np.float32), names, strict=True)
    ]
    meta = GiftiMetaData(AnatomicalStructurePrimary=_GIFTI[hemi])
    return GiftiImage(darrays=arrays, meta=meta).to_bytes()


def surface_bytes(mesh: Mesh, hemi: str, *, inflated: bool = False) -> bytes:
    """A surf.gii file of a midthickness, or of its inflated form."""
    meta = GiftiMetaData(
        AnatomicalStructurePrimary=_GIFTI[hemi],
        AnatomicalStructureSecondary="MidThickness",
        GeometricType="Inflated" if inflated else "Anatomical",
    )
    points = GiftiDataArray(mesh.vertices.astype(np.float32), "pointset", meta=meta)
    faces = GiftiDataArray(mesh.faces.astype(np.int32), "triangle")
    return GiftiImage(darrays=[points, faces]).to_bytes()


class SpecEntry(NamedTuple):
    """A file beside a spec file."""

    name: str
    hemi: str  # empty for CIFTI, and subcortex for NIfTI
    loaded: bool  # whether Workbench offers it already ticked


def spec_bytes(entries: Sequence[SpecEntry]) -> bytes:
    """A Workbench spec file."""
    root = ElementTree.Element("CaretSpecFile", Version="1.0")
    for entry in entries:
        ElementTree.SubElement(
            root,
            "DataFile",
            Structure=_GIFTI.get(entry.hemi, "All"),
            DataFileType=_SPEC_TYPES.get(entry.name.split(".")[-2], "METRIC"),
            Selected=str(entry.loaded).lower(),
        ).text = entry.name
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"


class CiftiLayout:
    """Makes dscalar.nii files on the brain-model axis of the file ``like``.

    nibabel would rebuild the axis's XML for each file and write the values a row at a time, which
    takes 0.8 s a file.
    """

    def __init__(self, like: Path) -> None:
        self._like = describe_cifti(like)
        self._xml = self._like.brain_models()

    def to_bytes(
        self, values: Mapping[str, np.ndarray], names: Sequence[str], palette: Palette | None = None
    ) -> bytes:
        """A file of each structure's ``values``, N x V. The rest of the axis is NaN."""
        data = np.full((self._like.rows, len(names)), np.nan, np.float32)
        for structure, maps in values.items():
            own = self._like.structures[structure]
            data[own.rows] = maps.T[own.locations]
        maps_xml = ScalarAxis(list(names), [_metadata(palette)] * len(names)).to_mapping(0).to_xml()
        xml = b'<CIFTI Version="2"><Matrix>%b%b</Matrix></CIFTI>' % (maps_xml, self._xml)
        header, file = nib.Nifti2Header(), io.BytesIO()
        header.set_data_shape((1, 1, 1, 1, *data.T.shape))
        header.set_data_dtype(data.dtype)
        header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        header.extensions.append(nib.nifti1.Nifti1Extension("cifti", xml))
        header.write_to(file)
        return file.getvalue() + data.tobytes()
