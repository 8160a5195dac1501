"""Looking up a participant's own surfaces, and the spheres that tie them to a template."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import read_mesh
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.anatomy.surface import Surface, halfway, read_surface
from bids_app.inputs.anatomy.templates import Template, mesh_name

# The two hemispheres' centres are about 60 mm apart.
_SWAPPED_MM = 10


@dataclass(frozen=True)
class Registration:
    """A native-mesh sphere and a standard mesh's sphere, in register."""

    native: Surface
    standard: Surface
    name: str


@dataclass(frozen=True)
class Anatomy:
    """One hemisphere's own files. ``partner`` is the series that they are to go with.

    In each method, ``on`` is the standard mesh that is wanted, or None for the native one.
    """

    files: Sequence[SurfaceFile]
    hemi: str
    partner: object

    def path(
        self, kind: str, on: Template | None = None, registration: str | None = None
    ) -> Path | None:
        for file in self.files:
            wanted = (file.hemi, file.kind, file.registration) == (self.hemi, kind, registration)
            if wanted and _lies_on(file, on):
                return file.path
        return None

    def surface(
        self, kind: str, on: Template | None = None, registration: str | None = None
    ) -> Surface | None:
        path = self.path(kind, on, registration)
        return read_surface(path, self.hemi, kind, self.partner) if path else None

    def ribbon(self, on: Template | None = None) -> tuple[Surface, Surface] | None:
        white, pial = self.surface("white", on), self.surface("pial", on)
        if not (white and pial):
            return None
        white.check_same_mesh(pial)
        return white, pial

    def midthickness(self, on: Template | None = None) -> Surface | None:
        if found := self.surface("midthickness", on):
            return found
        ribbon = self.ribbon(on)
        return halfway(*ribbon) if ribbon else None

    def sphere(self, on: Template | None = None) -> Surface | None:
        """A sphere with that mesh's vertices, the least distorted first."""
        if on:
            return self.surface("sphere", on) or (
                on.surface("sphere") if on.files("sphere") else None
            )
        found = (self.surface("sphere", None, to) for to in (None, "msmsulc", "fsLR", "fsaverage"))
        return next(filter(None, found), None)

    def registration(self, target: Template) -> Registration | None:
        """The spheres that fMRIPrep would have used to reach ``target``, if both are to hand."""
        for name in ("msmsulc", "fsLR") if target.family == "fsLR" else (target.family,):
            native = self.surface("sphere", None, name)
            if native and not self._is_copy(native, name) and (standard := self.sphere(target)):
                return Registration(native, standard, name)
        native = self.surface("sphere", None, "fsaverage") if target.family == "fsLR" else None
        if native and target.files("fsaverage_sphere"):
            return Registration(native, target.surface("fsaverage_sphere"), "fsaverage")
        return None

    def _is_copy(self, sphere: Surface, registration: str) -> bool:
        """fMRIPrep 23.1.0 and 23.1.1 wrote the fsaverage sphere under the fsLR sphere's name."""
        other = self.path("sphere", None, "fsaverage")
        if registration != "fsLR" or not (other and other.exists()):
            return False
        return np.array_equal(read_mesh(other).vertices, sphere.mesh.vertices)


def _lies_on(file: SurfaceFile, template: Template | None) -> bool:
    if file.space is None or template is None:
        return file.space is None and template is None
    family, density = mesh_name(file.space, file.density)
    return family == template.family and (not density or template.density in (density, None))


def check_sides(left: Surface, right: Surface) -> None:
    """Catch swapped hemispheres in files that do not name their side."""
    if left.mesh.vertices[:, 0].mean() > right.mesh.vertices[:, 0].mean() + _SWAPPED_MM:
        raise DataError(
            f"The left surface, {left}, lies to the right of the right one, {right}. "
            "Check that their names are not swapped."
        )
