"""Reading a run's series on the locations of a structure."""

from pathlib import Path

import numpy as np

from bids_app.formats.arrays import read_arrays
from bids_app.formats.images import read_on_voxels, read_series
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import Structure


def load_series(path: Path | str, structure: Structure) -> np.ndarray:
    """Time x location, from a CIFTI or GIFTI file, or from the .npz file that a step wrote.

    Voxels come in the structure's order, whichever the file has.
    """
    path = Path(path)
    if path.suffix == ".npz":
        return read_arrays(path, [structure.name])[structure.name]
    if isinstance(structure.shape, Lattice):
        return read_on_voxels(path, structure.shape)
    return read_series(path, structure.name)
