"""Where a structure's locations lie, for what is given in mm: spheres and NIfTI images.

Published coordinates and atlases are in MNI space, and fMRIPrep's surfaces are in each person's
own. A standard mesh joins the two: its vertex lies where the template has it.
"""

import logging
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_app.formats.images import read_header, read_voxels
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.anatomy.templates import Template, cache_folder
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.labels import is_mni
from bids_app.places import PARTICIPANT

log = logging.getLogger(__name__)

# After an affine map, a person's cortex lies some 5 mm from the template's. A phantom does not.
_MOST_UNLIKE_MM = 10.0
_MNI = re.compile(r"(?<![a-zA-Z])(MNI|mni)")


def standard_points(geometry: Geometry) -> np.ndarray:
    """The locations of the maps (V x 3, in mm): the template's, or else the surface's own."""
    own = geometry.structure.output.points
    if geometry.hemi == SUBCORTEX:
        if (space := geometry.description.get("Space")) and not is_mni(space):
            log.warning(
                "The subcortex lies in %s space, and takes spheres and NIfTI images to be in that "
                "space too. MNI coordinates would miss their place there: name its structures.",
                space,
            )
        return own
    if geometry.description.get("Origin") == "template":
        return own
    template = Template.of(geometry.space, geometry.density, geometry.hemi, len(own))
    if template.n_vertices == len(own):
        points = _template_points(template, cache_folder())
        if points is not None and _distance(own, points) < _MOST_UNLIKE_MM:
            return points
    log.warning(
        "No template gives MNI coordinates for this mesh, so spheres and NIfTI images are taken "
        "to be in the space of its own midthickness surface. For fMRIPrep's, that is T1w space."
    )
    return own


@lru_cache(maxsize=4)
def _template_points(template: Template, cache: Path) -> np.ndarray | None:
    """``cache`` is an argument so that another TemplateFlow folder is read anew."""
    return template.surface("midthickness").mesh.vertices if template.has_midthickness() else None


def _distance(own: np.ndarray, template: np.ndarray) -> float:
    """The rms distance between the same vertices of two surfaces, after the best affine map."""
    source = np.column_stack([own, np.ones(len(own))])
    left = template - source @ np.linalg.lstsq(source, template)[0]
    return float(np.sqrt(np.mean(np.sum(left**2, axis=1))))


def points_for(path: Path, geometry: Geometry) -> np.ndarray | None:
    """Where a structure's locations lie in a NIfTI image. None if it is known to lie elsewhere.

    The image's path says which space it is in. That may still hold ``{sub}``.
    """
    own = geometry.structure.output.points
    if is_in_t1w(path):
        return None if _lies_in_mni(geometry) else own
    if PARTICIPANT in str(path) and not _MNI.search(str(path)):
        log.info("%s is taken to be in the space of the participant's surfaces and series.", path)
        return own
    return standard_points(geometry)


def is_in_t1w(path: Path) -> bool:
    return "space-T1w" in path.name


def _lies_in_mni(geometry: Geometry) -> bool:
    about = geometry.description
    if geometry.hemi == SUBCORTEX:
        return is_mni(about.get("Space") or "")
    is_hcp = any("MNINonLinear" in name for name in about.get("Files", ()))
    return about.get("Origin") == "template" or is_hcp


def sample_volume(path: Path, points: np.ndarray) -> np.ndarray:
    """The first volume's value in the voxel that holds each point; NaN outside the image."""
    grid = read_header(path).grid
    assert grid is not None
    voxels = grid.voxels(points)
    return np.where(voxels >= 0, read_voxels(path, np.maximum(voxels, 0))[0], np.nan)
