"""The front for workflows: check an analysis's geometry, build it, and read runs onto it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import read_series
from bids_app.geometry.fem import check_triangles
from bids_app.geometry.weights import has_signal
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.anatomy.own_surfaces import check_sides
from bids_app.inputs.anatomy.surfaces import Surfaces, choose_surfaces, on_common_mesh
from bids_app.inputs.structures.geometry import (
    NO_COMMON_MESH,
    Geometry,
    cortex_mask,
    describe,
    load_geometry,
    needed_sphere,
)
from bids_app.inputs.structures.volumes import Projector, build_projector, check_volumes
from bids_app.settings import SurfaceSettings

__all__ = [
    "Geometry",
    "GeometryCheck",
    "Projector",
    "build_projector",
    "check_geometry",
    "load_geometry",
    "load_series",
]


@dataclass(frozen=True)
class GeometryCheck:
    """What an analysis would be fitted on. ``space`` and ``density`` are those of its outputs."""

    space: str
    density: str | None
    vertices: dict[str, int]  # of each hemisphere's fitted mesh
    common: tuple[str, str | None] | None  # the group level's mesh, if the outputs' is native
    sources: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def check_geometry(analysis: Analysis, settings: SurfaceSettings) -> GeometryCheck:
    """Find and check every surface that the analysis needs, without reading any series."""
    by_hemi = {hemi: choose_surfaces(analysis, hemi) for hemi in analysis.hemispheres}
    chosen = list(by_hemi.values())
    for surfaces in chosen:
        check_triangles(surfaces.midthickness.mesh, str(surfaces.midthickness))
        if analysis.kind == "volume":
            check_volumes(analysis, surfaces)
    if len(chosen) == 2 and chosen[0].origin == chosen[1].origin:
        check_sides(chosen[0].midthickness, chosen[1].midthickness)
    space, density = _one_space(chosen)
    notes = [f"The model is fitted on {describe(surfaces, settings)}." for surfaces in chosen]
    warnings = [warning for surfaces in chosen for warning in surfaces.warnings]

    common = None
    if chosen[0].template is None:
        shared = list(filter(None, map(on_common_mesh, chosen)))
        if len(shared) == len(chosen):
            common = _one_space(shared)
            notes.append(f"For the group level, it is also fitted on {shared[0].template}.")
            chosen += shared
        else:
            warnings.append(NO_COMMON_MESH)
    spheres = filter(None, (needed_sphere(surfaces, settings) for surfaces in chosen))
    files = [path for surfaces in chosen for path in surfaces.files]
    if analysis.kind == "volume":
        files += [path for surfaces in chosen for path in cortex_mask(surfaces)[1]]
    files += [path for sphere in spheres for path in sphere.files]
    return GeometryCheck(
        space,
        density,
        {
            hemi: settings.resample or surfaces.output.mesh.n_vertices
            for hemi, surfaces in by_hemi.items()
        },
        common,
        tuple(dict.fromkeys(files)),
        tuple(dict.fromkeys(notes)),
        tuple(dict.fromkeys(warnings)),
    )


def _one_space(chosen: list[Surfaces]) -> tuple[str, str | None]:
    first, last = chosen[0], chosen[-1]
    if first.space != last.space:
        raise DataError(
            f"{first.midthickness} can be brought to {first.space}, but {last.midthickness} to "
            f"{last.space}. Give both hemispheres the same registration spheres."
        )
    return first.space, first.density


def load_series(run: Run, geometry: Geometry, projector: Projector | None = None) -> np.ndarray:
    """A run's series on the fitted mesh: time x vertex, float32, NaN where there are no data.

    A volume needs its hemisphere's ``projector``.
    """
    path = run.series[geometry.hemi]
    series = projector.read(path) if projector else read_series(path, geometry.hemi)
    return geometry.to_fit(series, None if geometry.series_weights is None else has_signal(series))
