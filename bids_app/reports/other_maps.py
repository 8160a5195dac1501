"""Maps that come with no record: what they lie on, and how they are drawn."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform

from bids_app.derivatives.results import Anatomy
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.formats.files import open_image
from bids_app.formats.images import (
    Header,
    describe_cifti,
    read_header,
    read_series,
    read_sided_mesh,
    read_voxels,
)
from bids_app.formats.nifti import read_nifti_header
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.anatomy.display import display_surface
from bids_app.inputs.anatomy.templates import Template
from bids_app.reports import colours
from bids_app.reports.figures import Drawing, values_drawing
from bids_app.reports.page import SIDES
from bids_app.reports.plot import Brain

# How BIDS, the HCP and FreeSurfer name the two hemispheres' files.
_SIDE_MARKS = (("hemi-L", "hemi-R"), (".L.", ".R."), ("lh.", "rh."))
_MNI_CODE = 4  # of a NIfTI's sform


@dataclass(frozen=True)
class Choices:
    """What the user asked of a figure. None is the default of each."""

    map: str | None = None  # which of the file's maps: a name, or a number from 1
    vmax: float | None = None
    threshold: float | None = None
    surfaces: Sequence[Path] = ()  # for a map that is not ours
    space: str | None = None  # the same: fsLR or fsaverage


def _plain_drawing(path: Path, values: dict[str, np.ndarray], choices: Choices) -> Drawing:
    # A map that was thresholded is mostly zeros, which say nothing of its scale.
    scale = colours.effect_scale([own[own != 0] for own in values.values()])
    statistic = re.search("_stat-([A-Za-z0-9]+)", path.name)
    title = re.sub(r"(\.(dscalar|dtseries|func|shape))?\.(nii|gii)(\.gz)?$", "", path.name)
    scale = scale.limited(choices.vmax, choices.threshold)
    return values_drawing(values, scale, title, statistic[1] if statistic else "")


def solid_sizes(values: np.ndarray, drawing: Drawing) -> np.ndarray:
    """The size of the values that are drawn in solid colour, and 0 elsewhere."""
    assert drawing.bar is not None
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    return np.where(sizes >= (drawing.bar.scale.least or drawing.bar.scale.high / 2), sizes, 0)


def surface_drawing(
    path: Path, header: Header, row: int, choices: Choices
) -> tuple[Drawing, Brain]:
    """One map of a CIFTI or GIFTI file."""
    files = dict.fromkeys(header.structures, path)
    if header.kind == "gifti":
        files = _both_hemispheres(path, header)
    values = {}
    for name, file in files.items():
        maps = read_series(file, name)
        if row >= len(maps):
            raise DataError(f"{file} has fewer maps than {path}. Move it, to draw one hemisphere.")
        values[name] = maps[row]
    given = [read_sided_mesh(file) for file in choices.surfaces]
    meshes = {
        side or ("L" if mesh.vertices[:, 0].mean() < 0 else "R"): mesh for mesh, side in given
    }
    anatomies = {
        hemi: _anatomy(path, hemi, len(values[hemi]), meshes, choices.space)
        for hemi in SIDES
        if hemi in values and (hemi in meshes or not meshes)
    }
    if meshes and not anatomies:
        raise UsageError(f"No --surface is of a hemisphere that {path} has. Check their sides.")
    drawing = _plain_drawing(path, values, choices)
    if SUBCORTEX not in values:
        return drawing, Brain(anatomies)
    activity = solid_sizes(values[SUBCORTEX], drawing)
    return drawing, Brain(anatomies, describe_cifti(path).lattice, activity)


def _both_hemispheres(path: Path, header: Header) -> dict[str, Path]:
    """A GIFTI file, and the other hemisphere's if it lies beside it under the matching name."""
    for marks in _SIDE_MARKS:
        for mark in marks:
            pattern = rf"(?<![A-Za-z]){re.escape(mark)}" if mark[0] != "." else re.escape(mark)
            if re.search(pattern, path.name):
                names = (re.sub(pattern, own, path.name, count=1) for own in marks)
                files = dict(zip(SIDES, map(path.with_name, names), strict=True))
                return {hemi: file for hemi, file in files.items() if file.exists()}
    if not header.hemispheres:
        raise DataError(
            f"{path} does not say which hemisphere it holds. Put hemi-L or hemi-R in its name."
        )
    return {header.hemispheres[0]: path}


def _anatomy(
    path: Path, hemi: str, size: int, meshes: dict[str, Mesh], space: str | None
) -> Anatomy:
    """On the mesh that was given, or else on the template that has this many vertices."""
    if hemi in meshes:
        mesh, space = meshes[hemi], "fsnative"
        if mesh.n_vertices != size:
            raise DataError(
                f"{path} has {size:,} vertices in a hemisphere, but its --surface has "
                f"{mesh.n_vertices:,}. Give the surface that the map was made on."
            )
    else:
        named = [space] if space else re.findall("space-(fsLR|fsaverage|fsnative)", path.name)[:1]
        families = named or ["fsLR", "fsaverage"]
        fitting = [own for own in families if Template.of(own, None, hemi, size).n_vertices]
        if len(fitting) != 1:
            remedy = "--space fsLR or --space fsaverage" if fitting else "its meshes to --surface"
            raise MissingInputError(
                f"{path} has {size:,} vertices in a hemisphere, which does not tell what surface "
                f"it lies on. Give {remedy}."
            )
        space = fitting[0]
        mesh = Template.of(space, None, hemi, size).surface("midthickness").mesh
    display = display_surface(mesh, hemi, space)
    return Anatomy(mesh, display.mesh, display.depth)


def volume_drawing(path: Path, row: int, choices: Choices) -> tuple[Drawing, Brain]:
    """One map of a NIfTI file."""
    if choices.surfaces or choices.space:
        raise UsageError(f"{path} is a volume, drawn in slices. Leave out --surface and --space.")
    values = read_maps(path)[row]
    inside, brain = volume_brain(path, np.isfinite(values) & (values != 0))
    values = np.nan_to_num(values[inside], posinf=0, neginf=0)
    drawing = _plain_drawing(path, {SUBCORTEX: values}, choices)
    return drawing, replace(brain, activity=solid_sizes(values, drawing))


def read_maps(path: Path) -> np.ndarray:
    """A NIfTI file's maps, N x voxels."""
    return read_voxels(path, np.arange(_grid(path).n_voxels))


def _grid(path: Path) -> Grid:
    grid = read_header(path).grid
    assert grid is not None
    return grid


def volume_brain(path: Path, has_value: np.ndarray) -> tuple[np.ndarray, Brain]:
    """The numbers of the voxels to draw, and those voxels. In MNI space, the template's are too."""
    grid = _grid(path)
    ground = _template_brain(grid) if _is_in_mni(path) else np.zeros(grid.n_voxels)
    inside = np.flatnonzero(has_value | (ground > 0))
    if not len(inside):
        raise DataError(f"{path} holds only zeros, so there is nothing to draw. Check the file.")
    voxels = np.column_stack(np.unravel_index(inside, grid.shape, order="F"))
    lattice = Lattice(voxels, grid.affine, np.zeros(len(inside), int), np.array(["BRAIN"]))
    grey = np.where(ground > 0, 70 + 170 * ground, colours.CORTEX)[inside]
    return inside, Brain(lattice=lattice, ground=grey)


def _is_in_mni(path: Path) -> bool:
    with open_image(path) as file:
        header = read_nifti_header(file)
    return "MNI" in path.name or (header is not None and header["sform_code"] == _MNI_CODE)


def _template_brain(grid: Grid) -> np.ndarray:
    """nilearn's MNI152 brain at each voxel of the grid, from 0 to 1."""
    from nilearn.datasets import load_mni152_template

    template = load_mni152_template()
    to_template = np.linalg.inv(template.affine) @ grid.affine
    values = affine_transform(template.get_fdata(), to_template, output_shape=grid.shape, order=1)
    return values.ravel("F") / (values.max() or 1)
