"""Choosing the surfaces that an analysis rests on. Files are read and checked; nothing is built."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_app.errors import DataError, MissingInputError
from bids_app.formats.images import SIDES, read_header, vertex_count
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import resample_surface
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.anatomy.own_surfaces import Anatomy, Registration
from bids_app.inputs.anatomy.surface import Surface, halfway
from bids_app.inputs.anatomy.templates import Template

NATIVE = "fsnative"
# Where volumes and native-mesh series go, the better first: space and density as outputs name them.
_TARGETS: tuple[tuple[str, str | None], ...] = (("fsLR", "32k"), ("fsaverage5", None))
S1200_SPACE = "MNI152NLin6Asym"
# FreeSurfer's published map from fsaverage's coordinates (MNI305) to MNI152.
_MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
    ]
)


@dataclass(frozen=True)
class Surfaces:
    """The surfaces of one hemisphere, and how they reach the mesh of the outputs."""

    anatomy: Anatomy
    space: str  # of the outputs, as is the density
    density: str | None
    template: Template | None  # the outputs' mesh, unless that is native
    midthickness: Surface
    origin: str  # participant or template
    registration: Registration | None = None  # set if the midthickness is on another mesh
    ribbon: tuple[Surface, Surface] | None = None  # white and pial, for volumes
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.registration:
            self.registration.native.check_same_mesh(self.midthickness)
        if self.ribbon:
            self.ribbon[0].check_same_mesh(self.midthickness)

    @property
    def output(self) -> Surface:
        """A surface with the outputs' vertices and triangles."""
        return self.registration.standard if self.registration else self.midthickness

    @property
    def files(self) -> tuple[Path, ...]:
        parts = [self.midthickness, *(self.ribbon or ())]
        if self.registration:
            parts += [self.registration.native, self.registration.standard]
        return tuple(dict.fromkeys(path for part in parts for path in part.files))

    @property
    def method(self) -> str:
        if self.origin == "template":
            return f"the midthickness of the {self.template} template"
        if not self.registration:
            return "the participant's own midthickness"
        return (
            f"the participant's own midthickness, resampled to {self.template} through the "
            f"{self.registration.name} registration sphere"
        )

    def output_mesh(self) -> Mesh:
        if not self.registration:
            return self.midthickness.mesh
        spheres = (self.registration.native.mesh, self.registration.standard.mesh)
        return resample_surface(self.midthickness.mesh, *spheres)

    def sphere(self, option: str) -> Surface:
        """A sphere with the outputs' vertices, which ``option`` needs."""
        sphere = self.anatomy.sphere(self.template)
        if not sphere and self.template and self.template.n_vertices:
            sphere = self.template.surface("sphere")  # Its error says how to fetch it.
        if not sphere:
            raise MissingInputError(
                f"{option} needs a sphere with the vertices of {self.output}, and there is none. "
                f"Add the sphere.surf.gii to the participant's anat folder, or leave out {option}."
            )
        sphere.check_size(self.output.mesh.n_vertices, self.output)
        return sphere


def choose_surfaces(analysis: Analysis, hemi: str) -> Surfaces:
    """The participant's own surfaces where they can be used, else a template's."""
    first, *others = analysis.series(hemi)
    anatomy = Anatomy(analysis.surfaces, hemi, first)
    if analysis.kind == "volume":
        # Only the HCP warps a participant's surfaces along with the volumes.
        own = _own_32k(anatomy) if analysis.layout == "hcp" else None
        return own or _for_volume(anatomy, analysis.space)
    size = vertex_count(first, read_header(first), hemi)
    for path in others:
        if (other := vertex_count(path, read_header(path), hemi)) != size:
            raise DataError(
                f"{first} is on a mesh of {size:,} vertices and {path} on one of {other:,}. Runs "
                "that are combined must share a mesh: choose among them with --run-label."
            )
    if analysis.space == NATIVE:
        surfaces = _native(anatomy)
    else:
        surfaces = _standard(anatomy, analysis.space, analysis.density, size)
    surfaces.output.check_size(size, first)
    return surfaces


def on_common_mesh(surfaces: Surfaces) -> Surfaces | None:
    """Native-mesh surfaces taken to a mesh that participants share, if its spheres allow."""
    for space, density in _TARGETS:
        template = Template.of(space, density, surfaces.anatomy.hemi)
        registration = surfaces.anatomy.registration(template)
        if registration and (template.family == "fsaverage" or template.files("cortex")):
            registration.standard.check_size(template.n_vertices or 0, f"the {template} template")
            return replace(
                surfaces, space=space, density=density, template=template, registration=registration
            )
    return None


def _native(anatomy: Anatomy) -> Surfaces:
    midthickness = anatomy.midthickness()
    if not midthickness:
        raise MissingInputError(
            f"{anatomy.partner} is on the participant's native mesh, but their anat folder has no "
            f"{SIDES[anatomy.hemi]} midthickness on it. Restore it, or choose another --space."
        )
    return Surfaces(anatomy, NATIVE, None, None, midthickness, "participant")


def _standard(anatomy: Anatomy, space: str, density: str | None, size: int) -> Surfaces:
    template = Template.of(space, density, anatomy.hemi, size)
    if own := anatomy.midthickness(template):
        return Surfaces(anatomy, space, density, template, own, "participant")
    registration = anatomy.registration(template)
    if registration and (own := anatomy.midthickness()):
        return Surfaces(anatomy, space, density, template, own, "participant", registration)
    if not template.n_vertices:
        raise MissingInputError(
            f"{anatomy.partner} is on a mesh of {size:,} vertices ({template}) that no template "
            "has. Put a midthickness on that mesh in the participant's anat folder, with the same "
            "space and den in its name, or choose another --space."
        )
    unused = (
        f"The participant's own surfaces cannot be brought to {template} without a registration "
        "sphere and the template's sphere, so distances are those of the template's midthickness."
    )
    warnings = (unused,) if anatomy.path("midthickness") or anatomy.path("white") else ()
    midthickness = template.surface("midthickness")
    return Surfaces(anatomy, space, density, template, midthickness, "template", warnings=warnings)


def _for_volume(anatomy: Anatomy, space: str) -> Surfaces:
    if space.startswith("MNI152"):
        return _for_mni_volume(anatomy, space)
    if space not in ("T1w", "anat"):
        raise DataError(
            f"{anatomy.partner} is a volume in the space {space}, which no surfaces are known to "
            "lie in. Use a volume in T1w or an MNI152 space, or a surface series."
        )
    if ribbon := anatomy.ribbon():
        native = replace(_native(anatomy), ribbon=ribbon)
        return on_common_mesh(native) or native
    if own := _own_32k(anatomy):
        return own
    raise MissingInputError(
        f"{anatomy.partner} is in the participant's own space, but their anat folder has no "
        f"{SIDES[anatomy.hemi]} white and pial surfaces. Run fMRIPrep with FreeSurfer, or choose "
        "an MNI152 volume with --space."
    )


def _own_32k(anatomy: Anatomy) -> Surfaces | None:
    template = Template("fsLR", "32k", anatomy.hemi)
    if not (ribbon := anatomy.ribbon(template)):
        return None
    own = anatomy.surface("midthickness", template) or halfway(*ribbon)
    own.check_size(template.n_vertices or 0, f"the {template} template")
    return Surfaces(anatomy, "fsLR", "32k", template, own, "participant", ribbon=ribbon)


def _for_mni_volume(anatomy: Anatomy, volume_space: str) -> Surfaces:
    space, density = _TARGETS[0]
    template = Template.of(space, density, anatomy.hemi)
    if template.files("white", "pial"):
        white, pial = template.ribbon()
    else:
        space, density = _TARGETS[1]
        template = Template.of(space, density, anatomy.hemi)
        white, pial = map(in_mni152, template.ribbon())
    warning = (
        f"The volumes are sampled between the white and pial surfaces of the {template} template, "
        "not the participant's own. This is approximate: a group average misses much of any one "
        "person's cortex. Surface series, or T1w volumes with surfaces, are more accurate."
    )
    if template.family == "fsLR" and volume_space != S1200_SPACE:
        warning += f" {_offset_warning(volume_space)}"
    own = halfway(white, pial)
    return Surfaces(
        anatomy, space, density, template, own, "template", None, (white, pial), (warning,)
    )


def _offset_warning(space: str) -> str:
    """The spaces differ by a warp that no installed package has, so it is only stated."""
    offset = "about 1.5 mm off" if space.startswith("MNI152NLin2009") else "not aligned exactly"
    return (
        f"Those surfaces lie in {S1200_SPACE}, and are {offset} in {space}. To avoid that, "
        f"add {S1200_SPACE} to fMRIPrep's --output-spaces."
    )


def in_mni152(surface: Surface) -> Surface:
    """One of fsaverage's surfaces, moved from its own coordinates."""
    points = surface.mesh.vertices @ _MNI305_TO_MNI152[:, :3].T + _MNI305_TO_MNI152[:, 3]
    return Surface(Mesh(points, surface.mesh.faces), surface.files)
