"""The inflated surface and sulcal depth that maps are drawn on."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_app.errors import SurfbayesError
from bids_app.formats.images import read_mesh, read_series
from bids_app.geometry.inflation import inflate, sulcal_depth
from bids_app.geometry.mesh import Mesh
from bids_app.inputs.analysis import SurfaceFile
from bids_app.inputs.anatomy.own_surfaces import Anatomy
from bids_app.inputs.anatomy.surfaces import NATIVE
from bids_app.inputs.anatomy.templates import Template

log = logging.getLogger(__name__)

# A depth map that follows the midthickness's folds less than this belongs to another brain.
_LEAST_AGREEMENT = 0.7


@dataclass(frozen=True, eq=False)
class Display:
    """An inflated ``mesh``, and each vertex's ``depth``: positive in sulci, in any unit."""

    mesh: Mesh
    depth: np.ndarray


def display_surface(
    midthickness: Mesh,
    hemi: str,
    space: str,
    density: str | None = None,
    own: Sequence[SurfaceFile] = (),
) -> Display:
    """The participant's own files, else the template's, else what the midthickness gives."""
    size = midthickness.n_vertices
    template = None if space == NATIVE else Template.of(space, density, hemi, size)
    anatomy = Anatomy(own, hemi, "the report")

    def first_usable(kind: str, read: Callable[[Path], np.ndarray]) -> np.ndarray | None:
        paths = [path] if (path := anatomy.path(kind, template)) else []
        if not paths and template and template.n_vertices == size:
            paths = template.files(kind)
        try:
            return next((values for values in map(read, paths) if len(values) == size), None)
        except SurfbayesError as error:
            log.warning("%s The figures are drawn without it.", error)
            return None

    points = first_usable("inflated", lambda path: read_mesh(path).vertices)
    stored = first_usable("sulc", lambda path: np.nan_to_num(read_series(path, hemi)[0]))
    mesh = inflate(midthickness) if points is None else Mesh(points, midthickness.faces)
    depth = sulcal_depth(midthickness)
    if stored is not None and stored.std() > 0 and depth.std() > 0:
        # FreeSurfer counts sulci as positive and the HCP as negative, so the folds decide.
        agreement = np.corrcoef(stored, depth)[0, 1]
        if abs(agreement) > _LEAST_AGREEMENT:
            depth = np.sign(agreement) * stored
    return Display(mesh, depth)
