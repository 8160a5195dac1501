"""Where the vertices of a hemisphere's maps lie in a volume."""

from dataclasses import dataclass

import numpy as np

from bids_app.errors import MissingInputError
from bids_app.formats.images import read_grid
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import resample_surface
from bids_app.geometry.ribbon import Grid
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.surfaces import S1200_SPACE, Surfaces, choose_surfaces, in_mni152
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.labels import is_mni

# That of FSL's and the HCP's templates at 2 mm.
MNI_GRID = Grid(
    (91, 109, 91), np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
)
_VOXEL_MM, _MARGIN_MM = 2.0, 6.0


@dataclass(frozen=True, eq=False)
class PlacedCortex:
    """White and pial surfaces with the vertices of the maps, and the space that they lie in."""

    space: str
    white: Mesh
    pial: Mesh
    grid: Grid | None = None  # of the volumes that were sampled between them

    @property
    def midthickness(self) -> np.ndarray:
        """V x 3, in mm."""
        return (self.white.vertices + self.pial.vertices) / 2


def place_cortex(geometry: Geometry, analysis: Analysis | None) -> PlacedCortex | None:
    """None if no surfaces are known to lie in a volume's space. A group has no ``analysis``.

    Maps from volumes go back between the surfaces that sampled them. Others go between their
    template's, in MNI space; or failing that between the participant's own, in T1w space.
    """
    if analysis and analysis.kind == "volume":
        surfaces = choose_surfaces(analysis, geometry.hemi)
        assert surfaces.ribbon
        grid = read_grid(analysis.series(geometry.hemi)[0])
        white, pial = (_on_output_mesh(own.mesh, surfaces) for own in surfaces.ribbon)
        return PlacedCortex(analysis.space, white, pial, grid)
    size = len(geometry.output_mask)
    ribbon = _template_ribbon(Template.of(geometry.space, geometry.density, geometry.hemi, size))
    if ribbon and ribbon[0].n_vertices == size:
        return PlacedCortex(S1200_SPACE, *ribbon)
    if analysis and analysis.layout == "bids":
        surfaces = choose_surfaces(analysis, geometry.hemi)
        own = surfaces.anatomy.ribbon(None if surfaces.registration else surfaces.template)
        if own and own[0].mesh.n_vertices == surfaces.midthickness.mesh.n_vertices:
            white, pial = (_on_output_mesh(one.mesh, surfaces) for one in own)
            return PlacedCortex("T1w", white, pial)
    return None


def same_space(first: str, second: str) -> bool:
    """Whether places in mm can be compared. The MNI152 spaces differ by little."""
    return first == second or (is_mni(first) and is_mni(second))


def grid_around(points: np.ndarray) -> Grid:
    """Voxels of 2 mm that hold these points, N x 3 in mm."""
    low = _VOXEL_MM * np.floor((points.min(axis=0) - _MARGIN_MM) / _VOXEL_MM)
    shape = np.ceil((points.max(axis=0) + _MARGIN_MM - low) / _VOXEL_MM).astype(int)
    affine = np.diag([_VOXEL_MM] * 3 + [1])
    affine[:3, 3] = low
    return Grid(tuple(shape.tolist()), affine)


def _on_output_mesh(mesh: Mesh, surfaces: Surfaces) -> Mesh:
    if registration := surfaces.registration:
        return resample_surface(mesh, registration.native.mesh, registration.standard.mesh)
    return mesh


def _template_ribbon(template: Template) -> tuple[Mesh, Mesh] | None:
    """In MNI152 space. Only fs_LR 32k has a white and a pial surface, which finer meshes take."""
    if not template.n_vertices:
        return None
    try:
        if template.family == "fsaverage":
            white, pial = (in_mni152(own).mesh for own in template.ribbon())
            return white, pial
        coarse = Template(template.family, "32k", template.hemi)
        white, pial = (own.mesh for own in coarse.ribbon())
        if template == coarse:
            return white, pial
        spheres = coarse.surface("sphere").mesh, template.surface("sphere").mesh
        return resample_surface(white, *spheres), resample_surface(pial, *spheres)
    except MissingInputError:
        return None
