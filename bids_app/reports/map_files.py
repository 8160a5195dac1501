"""From the name of a map's file to what is drawn of it: one of our own, or any other."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import affine_transform

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Anatomy, Result, read_result
from bids_app.errors import DataError, MissingInputError, SurfbayesError, UsageError, suggestion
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
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import diagnostic_drawings, statistic_drawing
from bids_app.reports.figures import Drawing, values_drawing
from bids_app.reports.page import SIDES
from bids_app.reports.plot import Brain
from bids_app.reports.source import Source
from bids_app.wording import counted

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


def read_drawing(path: Path, choices: Choices) -> tuple[Drawing, Brain]:
    """A map that lies beside its analysis's record is drawn as in the report, on its surfaces."""
    if path.name.endswith("_analysis.json"):
        return _diagnostic(Source(read_result(path), ""), choices)
    header = read_header(path)
    if not choices.surfaces and not choices.space and (found := _find_in_records(path)):
        result, maps, statistic = found
        source = Source(result, "")
        names = source.level_names(maps)
        row = _row(path, choices.map, header, names if len(names) == header.volumes else [])
        drawing = statistic_drawing(source, maps, statistic, row, choices.vmax, choices.threshold)
        method = "" if maps.method in ("bayesian", "prevalence") else f" ({maps.method})"
        title = f"{heading(maps)}{method}: {drawing.title}"
        return replace(drawing, title=title), _brain(source, maps)
    row = _row(path, choices.map, header, []) or 0
    if header.kind == "volume":
        return _volume(path, header, row, choices)
    return _surface_file(path, header, row, choices)


def _find_in_records(path: Path) -> tuple[Result[Any], MapSet, str] | None:
    for record in sorted(path.parent.glob("*_analysis.json")):
        with suppress(SurfbayesError):  # the map can still be drawn as any other
            result = read_result(record)
            for maps in result.maps:
                for statistic, names in maps.files.items():
                    if path.name in names.values():
                        return result, maps, statistic
    return None


def _row(path: Path, asked: str | None, header: Header, names: Sequence[str]) -> int | None:
    if asked is None:
        return None
    plain = [name.removesuffix("%") for name in names]
    if asked.removesuffix("%") in plain:
        return plain.index(asked.removesuffix("%"))
    if asked.isdecimal() and 1 <= int(asked) <= header.volumes:
        return int(asked) - 1
    by_name = f", or one of: {', '.join(plain)}" if plain else ""
    raise UsageError(
        f"{path} has {counted(header.volumes, 'map')}, and none is {asked!r}. Give --map a number "
        f"from 1 to {header.volumes}{by_name}."
    )


def _brain(source: Source, maps: MapSet | None) -> Brain:
    if not source.has_subcortex:
        return Brain(source.anatomies)
    return Brain(source.anatomies, source.result.lattice(), source.subcortical_activity(maps))


def _diagnostic(source: Source, choices: Choices) -> tuple[Drawing, Brain]:
    makers, name = diagnostic_drawings(source), choices.map or "mask"
    if name not in makers:
        raise UsageError(f"{source.result.path} has no map {name!r}. {suggestion(name, makers)}")
    drawing, brain = makers[name](), _brain(source, None)
    if choices.vmax or choices.threshold:
        if not drawing.bar:
            raise UsageError(
                f"The map {name!r} has no colour bar. Leave out --vmax and --threshold."
            )
        scale = drawing.bar.scale.limited(choices.vmax, choices.threshold)
        drawing = values_drawing(drawing.maps, scale, drawing.title, drawing.bar.units)
    return drawing, replace(brain, anatomies={}) if name == "structures" else brain


def _plain_drawing(path: Path, values: dict[str, np.ndarray], choices: Choices) -> Drawing:
    # A map that was thresholded is mostly zeros, which say nothing of its scale.
    scale = colours.effect_scale([own[own != 0] for own in values.values()])
    statistic = re.search("_stat-([A-Za-z0-9]+)", path.name)
    title = re.sub(r"(\.(dscalar|dtseries|func|shape))?\.(nii|gii)(\.gz)?$", "", path.name)
    scale = scale.limited(choices.vmax, choices.threshold)
    return values_drawing(values, scale, title, statistic[1] if statistic else "")


def _activity(values: np.ndarray, drawing: Drawing) -> np.ndarray:
    """The size of the values that are drawn in solid colour, and 0 elsewhere."""
    assert drawing.bar is not None
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    return np.where(sizes >= (drawing.bar.scale.least or drawing.bar.scale.high / 2), sizes, 0)


def _surface_file(path: Path, header: Header, row: int, choices: Choices) -> tuple[Drawing, Brain]:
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
    activity = _activity(values[SUBCORTEX], drawing)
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


def _volume(path: Path, header: Header, row: int, choices: Choices) -> tuple[Drawing, Brain]:
    grid = header.grid
    assert grid is not None
    if choices.surfaces or choices.space:
        raise UsageError(f"{path} is a volume, drawn in slices. Leave out --surface and --space.")
    values = np.nan_to_num(read_voxels(path, np.arange(grid.n_voxels))[row], posinf=0, neginf=0)
    ground = _template_brain(grid) if _is_in_mni(path) else np.zeros(grid.n_voxels)
    inside = np.flatnonzero((values != 0) | (ground > 0))
    if not len(inside):
        raise DataError(f"{path} holds only zeros, so there is nothing to draw. Check the file.")
    voxels = np.column_stack(np.unravel_index(inside, grid.shape, order="F"))
    lattice = Lattice(voxels, grid.affine, np.zeros(len(inside), int), np.array(["BRAIN"]))
    drawing = _plain_drawing(path, {SUBCORTEX: values[inside]}, choices)
    grey = np.where(ground > 0, 70 + 170 * ground, colours.CORTEX)[inside]
    return drawing, Brain({}, lattice, _activity(values[inside], drawing), grey)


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
