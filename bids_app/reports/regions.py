"""A contrast's active regions and peaks, read from its tables and put in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bids_app.derivatives.record import MapSet
from bids_app.geometry.structure import CIFTI_NAMES, SUBCORTEX
from bids_app.inference.estimate import ANY_EFFECT
from bids_app.reports.page import number, part_name, short
from bids_app.reports.source import Source
from bids_app.wording import structure_name

_HEMISPHERES = {name: hemi for hemi, name in CIFTI_NAMES.items()}
_PEAK_COLUMNS = {"z": "peak_z", "x_mm": "x", "y_mm": "y", "z_mm": "z", "vertex": "peak_vertex"} | {
    "effect": "peak_effect",
    "effect_low": "peak_low",
    "effect_high": "peak_high",
}
# Records that do not state their least p were tested against this many null fields.
_NULL_FIELDS = 1000


@dataclass(frozen=True)
class Peak:
    """A place and its numbers. What its table does not have is None."""

    structure: str  # L, R or subcortex
    part: str  # such as Left putamen
    parcel: str  # empty where the atlas has none
    vertex: int | None
    place: tuple[int, ...]  # x, y and z in mm
    effect: float | None
    low: float | None
    high: float | None
    f: float | None
    z: float | None
    p: str
    level: int | None  # the row of the active map that it lies in
    echoes: str = ""  # of a subcortical region: the stronger cortex that lies beside it

    @property
    def coordinates(self) -> str:
        return ", ".join(map(short, self.place))


@dataclass(frozen=True)
class Region:
    """A connected part of an active map."""

    size: float  # mm² of cortex, or mm³ of voxels
    locations: int
    peak: Peak  # where its effect is largest
    z_peaks: list[Peak]  # the strongest first; only those at the lowest threshold have any

    @property
    def unit(self) -> str:
        return "mm³" if self.peak.structure == SUBCORTEX else "mm²"


def read_regions(source: Source, maps: MapSet) -> tuple[list[Region], list[Peak]]:
    """The regions in their table's order, and the peaks that passed the test but are in none."""
    rows = _records(_with_all_columns(source.table(maps, "regions")))
    names = [ANY_EFFECT] if maps.is_f_test else [level.name for level in source.levels]
    levels = [names.index(row["map"]) for row in rows]
    inside: list[list[Peak]] = [[] for _ in rows]
    outside = []
    if "peaks" in maps.tables:
        for row in _records(source.table(maps, "peaks").rename(columns=_PEAK_COLUMNS)):
            if row["region"] is None:
                outside.append(_peak(source, maps, row, None))
            else:
                region = int(row["region"]) - 1
                row["stronger_cortex"] = rows[region].get("stronger_cortex")
                inside[region].append(_peak(source, maps, row, levels[region]))
    regions = []
    for row, level, z_peaks in zip(rows, levels, inside, strict=True):
        size = row["area_mm2"] if row["volume_mm3"] is None else row["volume_mm3"]
        regions.append(Region(size, row["vertices"], _peak(source, maps, row, level), z_peaks))
    return regions, outside


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _with_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    if "structure" in table:
        return table
    # Release 0.1 had the cortex alone, and no test.
    structures = table["hemisphere"].map(CIFTI_NAMES)
    return table.assign(structure=structures, p_fwer=None, label=None, volume_mm3=None)


def _peak(source: Source, maps: MapSet, row: dict[str, Any], level: int | None) -> Peak:
    return Peak(
        structure=_HEMISPHERES.get(row["structure"], SUBCORTEX),
        part=part_name(row["structure"]),
        parcel=source.parcel_name(row["label"]) if row["label"] else "",
        vertex=None if row["peak_vertex"] is None else int(row["peak_vertex"]),
        place=tuple(round(row[axis]) for axis in "xyz"),
        effect=row["peak_effect"],
        low=row["peak_low"],
        high=row["peak_high"],
        f=row.get("peak_F"),
        z=row.get("peak_z"),
        p="" if row["p_fwer"] is None else p_text(row["p_fwer"], least_p(source, maps)),
        level=level,
        echoes=structure_name(row.get("stronger_cortex") or ""),
    )


def least_p(source: Source, maps: MapSet) -> float:
    """The p of a region that no null field matched."""
    if stated := [own.least_p for own in maps.summary.values() if own.least_p]:
        return max(stated)
    fields, tests = _NULL_FIELDS, len(source.record.structures)
    if not maps.is_f_test:  # each field serves in both directions
        fields, tests = 2 * fields, tests * len(source.activation.signs)
    return 1 - (1 - 1 / (1 + fields)) ** tests


def p_text(p: float, least: float) -> str:
    """The least possible p is a bound. The tables keep three digits, hence the margin."""
    return f"\N{LESS-THAN OR EQUAL TO} {number(least, 2)}" if p <= 1.01 * least else number(p, 2)
