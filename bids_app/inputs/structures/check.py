"""Checking an analysis's geometry before the work starts."""

from dataclasses import dataclass, replace
from pathlib import Path

from bids_app.errors import DataError
from bids_app.geometry.fem import check_triangles
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.own_surfaces import check_sides
from bids_app.inputs.anatomy.surfaces import Surfaces, choose_surfaces, on_common_mesh
from bids_app.inputs.structures.geometry import (
    NO_COMMON_MESH,
    cortex_mask,
    describe,
    needed_sphere,
)
from bids_app.inputs.structures.subcortex import read_lattice
from bids_app.inputs.structures.volumes import check_volumes
from bids_app.settings import SurfaceSettings


@dataclass(frozen=True)
class GeometryCheck:
    """What an analysis would be fitted on. ``space`` and ``density`` are those of its outputs."""

    space: str
    density: str | None
    vertices: dict[str, int]  # the locations of each structure's maps
    common: tuple[str, str | None] | None  # the group level's mesh, if the outputs' is native
    common_vertices: int  # of that mesh
    sources: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    lattice: Lattice | None = None  # the subcortex's voxels
    volume_space: str | None = None  # theirs, if they are taken from volumes


def check_geometry(analysis: Analysis, settings: SurfaceSettings) -> GeometryCheck:
    """Find and check all that the analysis is fitted on, without reading any series."""
    found = GeometryCheck(analysis.space, analysis.density, {}, None, 0, (), (), ())
    if analysis.hemispheres:
        found = _check_cortex(analysis, settings)
    if SUBCORTEX not in analysis.structures:
        return found
    lattice = read_lattice(analysis)
    vertices = found.vertices | {SUBCORTEX: len(lattice.voxels)}
    sources = (*found.sources, analysis.labels) if analysis.labels else found.sources
    return replace(
        found,
        vertices=vertices,
        sources=sources,
        lattice=lattice,
        volume_space=analysis.volume_space,
    )


def _check_cortex(analysis: Analysis, settings: SurfaceSettings) -> GeometryCheck:
    by_hemi = {hemi: choose_surfaces(analysis, hemi) for hemi in analysis.hemispheres}
    chosen = list(by_hemi.values())
    for surfaces in chosen:
        check_triangles(surfaces.midthickness.mesh, str(surfaces.midthickness))
    if analysis.kind == "volume":
        check_volumes(analysis, chosen)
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
        {hemi: surfaces.output.mesh.n_vertices for hemi, surfaces in by_hemi.items()},
        common,
        chosen[-1].output.mesh.n_vertices if common else 0,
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


def axis_file(analysis: Analysis) -> Path | None:
    """The CIFTI series whose brain-model axis the maps take; None if they are GIFTI."""
    if analysis.kind != "cifti":
        return None
    for run in analysis.runs:
        if len(run.series) == len(analysis.structures):
            return run.series[analysis.structures[0]]
    raise DataError(
        f"No CIFTI file of {analysis.name} has all its structures, so none can hold their maps. "
        "Fit the runs that have the same ones, with --run-label."
    )
