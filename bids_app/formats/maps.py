"""Maps as CIFTI and GIFTI files."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.cifti2 import ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from bids_app.formats.images import describe_cifti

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
    """Makes dscalar.nii files on the brain-model axis of the file ``like``.

    nibabel would rebuild the axis's XML for each file and write the values a row at a time, which
    takes longer than drawing the report.
    """

    def __init__(self, like: Path) -> None:
        self._like = describe_cifti(like)
        self._xml = self._like.brain_models()

    def to_bytes(self, values: Mapping[str, np.ndarray], names: Sequence[str]) -> bytes:
        """A file of each structure's ``values``, N x V. The rest of the axis is NaN."""
        data = np.full((self._like.rows, len(names)), np.nan, np.float32)
        for structure, maps in values.items():
            own = self._like.structures[structure]
            data[own.rows] = maps.T[own.locations]
        maps_xml = ScalarAxis(list(names)).to_mapping(0).to_xml()
        xml = b'<CIFTI Version="2"><Matrix>%b%b</Matrix></CIFTI>' % (maps_xml, self._xml)
        header, file = nib.Nifti2Header(), io.BytesIO()
        header.set_data_shape((1, 1, 1, 1, *data.T.shape))
        header.set_data_dtype(data.dtype)
        header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        header.extensions.append(nib.nifti1.Nifti1Extension("cifti", xml))
        header.write_to(file)
        return file.getvalue() + data.tobytes()
