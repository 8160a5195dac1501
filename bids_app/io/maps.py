"""Maps on the cortex as CIFTI and GIFTI files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Header, Cifti2Image, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from bids_app.errors import DataError, MissingInputError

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


def cifti_bytes(
    values: Mapping[str, np.ndarray], names: Sequence[str], axis: BrainModelAxis
) -> bytes:
    """A dscalar.nii file of each hemisphere's ``values``, N x V. The rest of ``axis`` is NaN."""
    data = np.full((len(names), len(axis)), np.nan, np.float32)
    for hemi, maps in values.items():
        rows = axis.name == _CIFTI[hemi]
        data[:, rows] = maps[:, axis.vertex[rows]]
    image = Cifti2Image(data, Cifti2Header.from_axes((ScalarAxis(list(names)), axis)))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return image.to_bytes()


def read_maps(path: Path, hemi: str) -> np.ndarray:
    """A hemisphere's maps, N x V, with NaN at the vertices that a CIFTI file leaves out."""
    if not path.is_file():
        raise MissingInputError(f"{path} is missing. Check the path, or run its job again.")
    try:
        image = nib.load(path)
        if isinstance(image, GiftiImage):
            return np.array([array.data for array in image.darrays], np.float32)
        assert isinstance(image, Cifti2Image)
        axis, data = image.header.get_axis(1), np.asarray(image.dataobj, np.float32)
    except Exception as error:  # nibabel's errors have no common base
        raise DataError(f"{path} is not a whole CIFTI or GIFTI map: {error}") from error
    if _CIFTI[hemi] not in axis.nvertices:
        raise DataError(f"{path} has no hemi-{hemi}. Give a map of the same hemispheres.")
    rows = axis.name == _CIFTI[hemi]
    values = np.full((len(data), axis.nvertices[_CIFTI[hemi]]), np.nan, np.float32)
    values[:, axis.vertex[rows]] = data[:, rows]
    return values
