"""A structure's surface.npz: its geometry, what reports draw on, and its noise maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_app.formats.arrays import read_arrays
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.anatomy.display import display_surface
from bids_app.inputs.structures.geometry import Geometry

_GEOMETRY = "geometry_"


def geometry_arrays(geometry: Geometry) -> dict[str, np.ndarray]:
    return {_GEOMETRY + name: array for name, array in geometry.to_arrays().items()}


def read_geometry(path: Path | str) -> Geometry:
    stored = read_arrays(Path(path))
    names = (name for name in stored if name.startswith(_GEOMETRY))
    return Geometry.from_arrays({name.removeprefix(_GEOMETRY): stored[name] for name in names})


def surface_arrays(geometry: Geometry, own: Sequence[SurfaceFile] = ()) -> dict[str, np.ndarray]:
    """The geometry, and the surfaces to draw its maps on."""
    mesh = geometry.output_mesh
    if not isinstance(mesh, Mesh):
        return geometry_arrays(geometry)
    display = display_surface(mesh, geometry.hemi, geometry.space, geometry.density, own)
    return geometry_arrays(geometry) | {
        "midthickness": mesh.vertices.astype(np.float32),
        "faces": mesh.faces,
        "inflated": display.mesh.vertices.astype(np.float32),
        "sulc": display.depth.astype(np.float32),
    }


def noise_arrays(
    structure: Structure, mask: np.ndarray, ar: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The mask, and any AR coefficients (V x p), on the locations of the outputs."""
    arrays = {"mask": np.isfinite(structure.to_output(np.where(mask, 1.0, np.nan), nearest=True))}
    if ar is not None and ar.size:
        arrays["ar"] = structure.to_output(np.where(mask, ar.T, np.nan)).T.astype(np.float32)
    return arrays
