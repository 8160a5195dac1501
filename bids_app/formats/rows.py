"""Reading some rows of an array in an .npz file, which NumPy can only read whole."""

import struct
import zipfile

import numpy as np
from numpy.lib import format as npy
from numpy.lib.npyio import NpzFile

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends in the lengths of the name and the extra field


def read_rows(arrays: NpzFile, name: str, rows: np.ndarray) -> np.ndarray:
    """``arrays[name][rows]``. An array that is stored as it is gets mapped, with no checksum."""
    assert arrays.zip is not None and arrays.zip.fp is not None
    entry, file = arrays.zip.getinfo(f"{name}.npy"), arrays.zip.fp
    if entry.compress_type == zipfile.ZIP_STORED:
        file.seek(entry.header_offset)
        file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), 1)
        if npy.read_magic(file) == (1, 0):
            shape, is_fortran, dtype = npy.read_array_header_1_0(file)
            if all(shape) and not dtype.hasobject:
                whole = np.memmap(file, dtype, "r", file.tell(), shape, "F" if is_fortran else "C")
                return np.array(whole[rows])
    return arrays[name][rows]
