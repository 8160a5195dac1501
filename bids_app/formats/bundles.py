"""Meshes and sparse operators as plain named arrays, to pass between processes without pickle."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from bids_app.formats.text import json_bytes
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh

_SPARSE = ("data", "indices", "indptr", "shape")
RECORD = "record"


def pack(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Flatten arrays, meshes, lattices, sparse matrices and JSON values."""
    arrays: dict[str, np.ndarray] = {}
    record = {}
    for name, value in values.items():
        if isinstance(value, Mesh | Lattice):
            arrays |= {f"{name}.{part}": array for part, array in vars(value).items()}
        elif isinstance(value, sparse.csr_array):
            arrays |= {f"{name}.{part}": np.asarray(getattr(value, part)) for part in _SPARSE}
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            record[name] = value
    return arrays | {RECORD: np.frombuffer(json_bytes(record), dtype=np.uint8)}


def unpack(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    values = json.loads(arrays[RECORD].tobytes())
    for key in arrays.keys() - {RECORD}:
        name, _, part = key.partition(".")
        if not part:
            values[name] = arrays[key]
        elif part == "vertices":
            values[name] = Mesh(arrays[key], arrays[f"{name}.faces"])
        elif part == "voxels":
            values[name] = Lattice(*(arrays[f"{name}.{field.name}"] for field in fields(Lattice)))
        elif part == "data":
            *entries, shape = (arrays[f"{name}.{part}"] for part in _SPARSE)
            values[name] = sparse.csr_array(tuple(entries), shape=tuple(shape))
    return values
