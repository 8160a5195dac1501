"""Maps on the cortex as CIFTI and GIFTI files."""

from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

_CIFTI = {"L": "CIFTI_STRUCTURE_CORTEX_LEFT", "R": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
_GIFTI = {"L": "CortexLeft", "R": "CortexRight"}


def gifti_bytes(values: np.ndarray, names: Sequence[str], hemi: str) -> bytes:
    """A func.gii file of ``values``, N x V."""
    arrays = [
        GiftiDataArray(row, meta=GiftiMetaData(Name=name), encoding="B64BIN")
        for row, name in zip(values.astype(np.float32), names, strict=True)
    ]
    meta = GiftiMetaData(AnatomicalStructurePrimary=_GIFTI[hemi])
    return GiftiImage(darrays=arrays, meta=meta).to_bytes()


class CiftiLayout:
    """Makes dscalar.nii files on one brain-model axis.

    nibabel would turn the axis into XML for each file, which costs more than all the rest.
    """

    def __init__(self, axis: BrainModelAxis) -> None:
        self._vertices = axis.vertex
        self._rows = {hemi: axis.name == structure for hemi, structure in _CIFTI.items()}
        self._xml = axis.to_mapping(1).to_xml()

    def to_bytes(self, values: Mapping[str, np.ndarray], names: Sequence[str]) -> bytes:
        """A file of each hemisphere's ``values``, N x V. The rest of the axis is NaN."""
        data = np.full((len(names), len(self._vertices)), np.nan, np.float32)
        for hemi, maps in values.items():
            data[:, self._rows[hemi]] = maps[:, self._vertices[self._rows[hemi]]]
        maps_xml = ScalarAxis(list(names)).to_mapping(0).to_xml()
        xml = b'<CIFTI Version="2"><Matrix>%b%b</Matrix></CIFTI>' % (maps_xml, self._xml)
        image = nib.Nifti2Image(data.reshape(1, 1, 1, 1, *data.shape), None)
        image.header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        image.header.extensions.append(nib.nifti1.Nifti1Extension("cifti", xml))
        return image.to_bytes()
