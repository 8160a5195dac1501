"""From the name of a map's file to what is drawn of it: one of our own, or any other."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import read_result
from bids_app.errors import DataError, SurfbayesError, UsageError, suggestion
from bids_app.formats.images import (
    Header,
    read_header,
)
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import (
    diagnostic_drawings,
    outlined_rows,
    roi_drawing,
    statistic_drawing,
)
from bids_app.reports.figures import Drawing, values_drawing
from bids_app.reports.other_maps import (
    Choices,
    read_maps,
    surface_drawing,
    volume_brain,
    volume_drawing,
)
from bids_app.reports.plot import Brain
from bids_app.reports.source import Source
from bids_app.wording import counted

_STATISTIC = re.compile("_stat-([A-Za-z]+)")
_WITH_CORTEX = ("effect", "variance", "active")  # the NIfTI files into which --nifti puts it


def read_drawing(path: Path, choices: Choices) -> tuple[Drawing, Brain]:
    """A map that lies beside its analysis's record is drawn as in the report, on its surfaces."""
    if path.name.endswith("_analysis.json"):
        return _diagnostic(Source(read_result(path), ""), choices)
    header = read_header(path)
    source = None if choices.surfaces or choices.space else _analysis_of(path)
    if source and source.record.rois and path.name in source.record.rois.maps.values():
        return _region_of_interest(path, header, source, choices)
    named = _STATISTIC.search(path.name)
    for maps in source.result.maps if source else ():
        if source and named and path.name in maps.file_names:
            return _statistic(path, header, source, maps, named[1], choices)
    row = _row(path, choices.map, header, []) or 0
    if header.kind == "volume":
        return volume_drawing(path, row, choices)
    return surface_drawing(path, header, row, choices)


def _analysis_of(path: Path) -> Source | None:
    for record in sorted(path.parent.glob("*_analysis.json")):
        with suppress(SurfbayesError):  # the map can still be drawn as any other
            result = read_result(record)
            if path.name in result.record.files or any(
                path.name in maps.file_names for maps in result.maps
            ):
                return Source(result, "")
    return None


def _statistic(
    path: Path, header: Header, source: Source, maps: MapSet, statistic: str, choices: Choices
) -> tuple[Drawing, Brain]:
    names = source.level_names(maps)
    row = _row(path, choices.map, header, names if len(names) == header.volumes else [])
    drawing = statistic_drawing(source, maps, statistic, row, choices.vmax, choices.threshold)
    method = "" if maps.method in ("bayesian", "prevalence") else f" ({maps.method})"
    drawing = replace(drawing, title=f"{heading(maps)}{method}: {drawing.title}")
    has_cortex = source.record.settings.nifti and source.hemispheres
    if header.kind == "volume" and has_cortex and statistic in _WITH_CORTEX:
        return _in_volume(path, source, maps, drawing, row, choices)
    return drawing, _brain(source, maps)


def _region_of_interest(
    path: Path, header: Header, source: Source, choices: Choices
) -> tuple[Drawing, Brain]:
    names = list(source.record.rois.places)
    row = _row(path, choices.map, header, names) or 0
    drawing = _limited(replace(roi_drawing(source, row), title=names[row]), choices)
    if not drawing.maps:
        raise DataError(f"The region {names[row]!r} has no location in {path}. Choose another.")
    anatomies = {hemi: own for hemi, own in source.anatomies.items() if hemi in drawing.maps}
    if SUBCORTEX not in drawing.maps:
        return drawing, Brain(anatomies)
    return drawing, Brain(anatomies, source.result.lattice(), drawing.maps[SUBCORTEX].ravel())


def _limited(drawing: Drawing, choices: Choices) -> Drawing:
    if not choices.vmax and not choices.threshold:
        return drawing
    if not drawing.bar:
        raise UsageError("This map has no colour bar. Leave out --vmax and --threshold.")
    scale = drawing.bar.scale.limited(choices.vmax, choices.threshold)
    return values_drawing(drawing.maps, scale, drawing.title, drawing.bar.units)


def _row(path: Path, asked: str | None, header: Header, names: Sequence[str]) -> int | None:
    if asked is None:
        return None
    plain = [name.removesuffix("%").replace("\N{MINUS SIGN}", "-") for name in names]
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
    drawing, brain = _limited(makers[name](), choices), _brain(source, None)
    return drawing, replace(brain, anatomies={}) if name == "structures" else brain


def _in_volume(
    path: Path, source: Source, maps: MapSet, drawing: Drawing, row: int | None, choices: Choices
) -> tuple[Drawing, Brain]:
    """The same drawing, of a file from --nifti, whose voxels hold the cortex too."""
    values = read_maps(path)
    inside, brain = volume_brain(path, np.isfinite(values[0]))
    sets = np.nan_to_num(read_maps(path.with_name(_STATISTIC.sub("_stat-active", path.name))))
    active = sets[outlined_rows(source, maps, choices.threshold or 0)[0]][:, inside].any(axis=0)
    values, outlined = values[:, inside], {}
    if "_stat-variance" not in path.name:  # its scale has no clear colour for the rest of the brain
        values = np.nan_to_num(values)
    if "_stat-effect" in path.name:
        outlined = {SUBCORTEX: active}
    shown = {SUBCORTEX: values[row or 0] if drawing.bar else values}
    drawing = replace(drawing, maps=shown, outlined=outlined, searched={})
    return drawing, replace(brain, activity=active.astype(int))
