"""The lines at the top of a report, which say what each contrast found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports.definitions import heading
from bids_app.reports.drawings import f_name, passed_regions
from bids_app.reports.page import Guard, number
from bids_app.reports.regions import Peak, Region, read_regions
from bids_app.reports.source import Source, is_tested
from bids_app.reports.untested import other_direction, strongest_untested
from bids_app.wording import counted, listed

NOTHING = "nothing"


@dataclass(frozen=True)
class Line:
    """What one contrast found in one direction. Without a ``size`` it found nothing."""

    found: str
    remark: str = ""
    size: str = ""
    peak: Peak | None = None
    f_name: str = ""  # with its degrees of freedom, without which its size says little


def summary_lines(guard: Guard, source: Source, maps: MapSet) -> list[Line]:
    """A line for what is active in each direction, on the cortex and beneath it; or "nothing"."""
    lines = guard.attempt(f"the summary of {heading(maps)} ({maps.method})", _lines, source, maps)
    return lines or [Line("unknown: see the warnings")]


def _lines(source: Source, maps: MapSet) -> list[Line]:
    directions = [[0]]  # the rows of the active map, from the lowest threshold
    if not maps.is_f_test:
        rows = sorted(range(len(source.levels)), key=lambda row: source.levels[row].threshold)
        signs = source.activation.signs
        directions = [[row for row in rows if source.levels[row].sign == sign] for sign in signs]
    if "regions" in maps.tables:
        regions, names = read_regions(source, maps)[0], source.level_names(maps)
        kinds = [[one for one in regions if one.unit == unit] for unit in ("mm²", "mm³")]
        found = [_line_of_regions(names, rows, own) for rows in directions for own in kinds]
    else:
        found = [_line_of_locations(source, maps, rows[0]) for rows in directions]
    lines = [line for line in found if line] or [Line(NOTHING, _passed_remark(source, maps))]
    if maps.is_f_test:
        return [replace(line, f_name=f_name(source.f_degrees(maps))) for line in lines]
    if (furthest := strongest_untested(source, maps)) is not None:
        untested = f"{other_direction(source)} effects reach {number(furthest, 2)}{source.unit}"
        remarks = lines[-1].remark, f"{untested}, but were not tested"
        lines[-1] = replace(lines[-1], remark="; ".join(filter(None, remarks)))
    return lines


def _line_of_regions(
    names: Sequence[str], rows: Sequence[int], regions: Sequence[Region]
) -> Line | None:
    by_level = {row: [one for one in regions if one.peak.level == row] for row in rows}
    found = [(names[row], own) for row, own in by_level.items() if own]
    if not found:
        return None
    (name, lowest), (top_name, highest) = found[0], found[-1]
    peaks = [peak for region in lowest for peak in region.z_peaks]
    return Line(
        found=counted(len(lowest), "region") + (f" {name}" if lowest[0].peak.f is None else ""),
        remark=f"{_size(highest)} {top_name}" if len(found) > 1 else "",
        size=_size(lowest),
        peak=max(peaks or [region.peak for region in lowest], key=_strength),
    )


def _size(regions: Sequence[Region]) -> str:
    total = number(sum(region.size for region in regions), 2)
    return f"{total}\N{NO-BREAK SPACE}{regions[0].unit}"


def _strength(peak: Peak) -> float:
    return abs(peak.z or peak.f or peak.effect or 0)


def _line_of_locations(source: Source, maps: MapSet, row: int) -> Line | None:
    """For the classical maps, which have no table of regions."""
    counts = {name: int(np.sum(own[row] > 0)) for name, own in source.read(maps, "active").items()}
    voxels, sizes = counts.pop(SUBCORTEX, 0), []
    if vertices := sum(counts.values()):
        sizes.append(counted(vertices, "vertex", "vertices"))
    if voxels:
        sizes.append(counted(voxels, "voxel"))
    return Line(f"active {source.level_names(maps)[row]}", size=listed(sizes)) if sizes else None


def _passed_remark(source: Source, maps: MapSet) -> str:
    if is_tested(maps) and any(own.any() for own in passed_regions(source, maps).values()):
        return "a region passed the test against zero, but no part of it is active"
    return ""
