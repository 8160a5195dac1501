"""The mesh that a hemisphere is fitted on, and the way from it to the mesh of the outputs."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.formats import bundles
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.images import read_cortex, read_series
from bids_app.geometry import resampling
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import SUBCORTEX, Shape, Structure
from bids_app.geometry.weights import average, filled_rows, finite_columns, has_signal, restrict
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.surface import Surface
from bids_app.inputs.anatomy.surfaces import Surfaces, choose_surfaces, on_common_mesh
from bids_app.inputs.anatomy.templates import has_thickness
from bids_app.inputs.structures import subcortex
from bids_app.settings import SurfaceSettings
from bids_app.wording import counted

log = logging.getLogger(__name__)

NO_COMMON_MESH = (
    "The maps stay on the participant's native mesh and cannot enter a group analysis, because "
    "no registration sphere ties that mesh to a template. fMRIPrep writes one from version 23.1."
)


@dataclass(frozen=True, eq=False)
class Geometry:
    """One structure's meshes or voxels. ``space`` and ``density`` are those of its maps."""

    hemi: str  # the structure's name
    space: str
    density: str | None
    mesh: Shape  # what the model is fitted on
    mask: np.ndarray
    output_mesh: Shape  # a hemisphere's midthickness, with the vertices of the maps
    output_mask: np.ndarray
    description: dict[str, Any]  # for sidecars
    series_weights: sparse.csr_array | None = None  # from the series' mesh, if that is another
    output_weights: sparse.csr_array | None = None  # to the outputs' mesh, if that is another

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.mesh, self.hemi, self.output_mesh, self.output_weights)

    @property
    def sources(self) -> tuple[Path, ...]:
        return tuple(map(Path, self.description["Files"]))

    def to_fit(self, maps: np.ndarray, usable: np.ndarray | None = None) -> np.ndarray:
        """Bring maps (N x V) from the series' mesh, averaging the ``usable`` or finite vertices."""
        weights = self.series_weights
        size = self.structure.size if weights is None else weights.shape[1]
        if maps.shape[-1] != size:
            raise DataError(
                f"The values are on a mesh of {maps.shape[-1]:,} vertices, but the series are on "
                f"one of {size:,}. Give a file on the same mesh as the series."
            )
        if weights is None:
            return maps
        return average(restrict(weights, finite_columns(maps) if usable is None else usable), maps)

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = dict(vars(self))
        if self.output_mesh is self.mesh:
            del parts["output_mesh"]
        return bundles.pack(parts)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Geometry":
        parts = bundles.unpack(arrays)
        return cls(**{"output_mesh": parts["mesh"]} | parts)

    def save(self, path: Path) -> None:
        write_arrays(path, self.to_arrays())

    @classmethod
    def load(cls, path: Path) -> "Geometry":
        return cls.from_arrays(read_arrays(path))


def needed_sphere(surfaces: Surfaces, settings: SurfaceSettings) -> Surface | None:
    """The sphere of the outputs' mesh, if the settings call for it."""
    if settings.resample is None:
        return surfaces.sphere("--geometry sphere") if settings.geometry == "sphere" else None
    if settings.resample >= (size := surfaces.output.mesh.n_vertices):
        raise UsageError(
            f"--resample {settings.resample} is no coarser than the mesh of {size:,} vertices that "
            f"{surfaces.anatomy.partner} is analysed on. Choose fewer vertices, or leave it out."
        )
    return surfaces.sphere("--resample")


def cortex_mask(surfaces: Surfaces) -> tuple[np.ndarray, tuple[Path, ...]]:
    """The cortex of a mesh that the series are brought to here, and the files that say so."""
    if surfaces.template:
        return surfaces.template.cortex()
    assert surfaces.ribbon
    return has_thickness(*(surface.mesh for surface in surfaces.ribbon)), ()


def native_weights(surfaces: Surfaces) -> sparse.csr_array | None:
    """Area-weighted resampling from the native mesh to the outputs', if they differ."""
    if not surfaces.registration:
        return None
    spheres = (surfaces.registration.native.mesh, surfaces.registration.standard.mesh)
    return resampling.area_operator(*spheres, surfaces.midthickness.mesh)


def load_geometry(
    analysis: Analysis, hemi: str, settings: SurfaceSettings, *, common: bool = False
) -> Geometry:
    """A structure's geometry. With ``common``, a native mesh gives way to the group level's."""
    if hemi == SUBCORTEX:
        return _of_voxels(analysis)
    surfaces, paths = choose_surfaces(analysis, hemi), analysis.series(hemi)
    moved = common and surfaces.template is None
    if moved:
        if not (shared := on_common_mesh(surfaces)):
            raise MissingInputError(f"{paths[0]}: {NO_COMMON_MESH}")
        surfaces = shared
    sphere, mesh = needed_sphere(surfaces, settings), surfaces.output_mesh()

    mask, mask_files = np.ones(mesh.n_vertices, dtype=bool), tuple[Path, ...]()
    if moved or analysis.kind == "volume":
        mask, mask_files = cortex_mask(surfaces)
    elif analysis.kind == "cifti":
        mask = np.any([read_cortex(path, hemi) for path in paths], axis=0)
    files = (*surfaces.files, *mask_files, *(sphere.files if sphere else ()))
    description = {
        "Surface": settings.geometry,
        "Origin": surfaces.origin,
        "Method": describe(surfaces, settings),
        "Vertices": settings.resample or mesh.n_vertices,
        "OutputVertices": mesh.n_vertices,
        "Resampled": settings.resample is not None,
        "Files": [str(path) for path in dict.fromkeys(files)],
        "Warnings": list(surfaces.warnings),
    }
    weights = native_weights(surfaces) if moved else None
    if weights is not None:
        weights = restrict(weights, rows=mask)
    geometry = Geometry(
        hemi, surfaces.space, surfaces.density, mesh, mask, mesh, mask, description, weights
    )
    if sphere is None:
        return geometry

    ball = sphere.mesh
    if settings.resample is not None:
        ball = resampling.coarse_sphere(settings.resample)
        if analysis.kind != "volume":
            geometry = _within_data(geometry, paths)
        geometry = _coarsened(geometry, mesh, sphere.mesh, ball)
    if settings.geometry == "sphere":
        geometry = replace(geometry, mesh=resampling.sphere_like(ball, mesh))
    return geometry


def _of_voxels(analysis: Analysis) -> Geometry:
    lattice = subcortex.read_lattice(analysis)
    mask = np.ones(len(lattice.voxels), bool)
    description: dict[str, Any] = {
        "Surface": None,
        "Origin": "series",
        "Vertices": len(mask),
        "OutputVertices": len(mask),
        "Resampled": False,
        "Warnings": [],
        **subcortex.describe(analysis),
    }
    space = analysis.space, analysis.density
    return Geometry(SUBCORTEX, *space, lattice, mask, lattice, mask, description)


def describe(surfaces: Surfaces, settings: SurfaceSettings) -> str:
    """The fitted mesh, as a phrase."""
    shape = "a sphere with the area of " if settings.geometry == "sphere" else ""
    size = f", reduced to {settings.resample:,} vertices" if settings.resample else ""
    return f"{shape}{surfaces.method}{size}"


def _within_data(geometry: Geometry, paths: list[Path]) -> Geometry:
    """Mask the vertices that lack data in any run, which a coarse fit would paint over."""
    signal = np.array([has_signal(read_series(path, geometry.hemi)) for path in paths])
    usable, weights = np.logical_and.reduce(signal), geometry.series_weights
    if lost := int(np.count_nonzero(signal.any(axis=0) & ~usable)):
        vertices = counted(lost, "vertex", "vertices")
        log.warning("Left out for lack of data in another run: %s of %s.", vertices, paths[0])
    if weights is not None:
        weights = restrict(weights, usable)
        usable = filled_rows(weights)
    return replace(geometry, output_mask=geometry.output_mask & usable, series_weights=weights)


def _coarsened(geometry: Geometry, fine: Mesh, sphere: Mesh, coarse: Mesh) -> Geometry:
    fine_mask = geometry.output_mask
    down = restrict(resampling.area_operator(sphere, coarse, fine), fine_mask)
    mask = filled_rows(down)
    return replace(
        geometry,
        mesh=resampling.resample_surface(fine, sphere, coarse),
        mask=mask,
        series_weights=down if geometry.series_weights is None else down @ geometry.series_weights,
        output_weights=restrict(resampling.barycentric_operator(coarse, sphere), mask, fine_mask),
    )
