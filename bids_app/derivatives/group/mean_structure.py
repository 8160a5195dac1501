"""The structure that a group's maps lie on: its participants' mean shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_app.derivatives.surfaces import noise_arrays, read_geometry, surface_arrays
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.weights import restrict
from bids_app.group.mixed_effects import is_covered
from bids_app.group.study import Study
from bids_app.inputs.structures.geometry import Geometry


def mean_structure(study: Study, structure_files: Sequence[str]) -> dict[str, np.ndarray]:
    """The arrays of the group's surface.npz. Voxels keep the order of the first fit."""
    geometry = replace(read_geometry(structure_files[0]), mask=study.covered)
    if isinstance(geometry.output_mesh, Mesh):
        geometry = _mean_cortex(replace(geometry, mesh=study.structure.shape), structure_files)
    return surface_arrays(geometry) | noise_arrays(geometry.structure, study.covered, study.ar)


def _mean_cortex(first: Geometry, structure_files: Sequence[str]) -> Geometry:
    assert isinstance(first.output_mesh, Mesh)
    total, counts = np.zeros_like(first.output_mesh.vertices), np.zeros(len(first.output_mask))
    for geometry in map(read_geometry, structure_files):
        total += geometry.structure.output.points
        counts += geometry.output_mask
    cortex, weights = is_covered(counts, len(structure_files)), first.output_weights
    kept = {key: first.description[key] for key in ("Surface", "Vertices", "OutputVertices")}
    return replace(
        first,
        output_mesh=Mesh(total / len(structure_files), first.output_mesh.faces),
        output_mask=cortex,
        description=kept | {"Method": "the mean of the participants' meshes"},
        series_weights=None,
        output_weights=None if weights is None else restrict(weights, rows=cortex),
    )
