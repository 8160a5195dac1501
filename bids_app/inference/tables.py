"""From a contrast's maps to its tables of regions and peaks, in one structure and over all."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.inference.peaks import join_peaks, peak_table
from bids_app.inference.regions import connected_parts, join_regions, joined_rows, region_table
from bids_app.settings import ActivationSettings, Level

ANY_EFFECT = "any effect"  # the name of an F contrast's one active map
_DIRECTIONS = {1: "positive", -1: "negative"}


def structure_tables(
    structure: Structure,
    maps: Mapping[str, np.ndarray],
    activation: ActivationSettings,
    atlas: Atlas | None = None,
) -> dict[str, pd.DataFrame]:
    """``regions``, and ``peaks`` if the regions were tested. ``maps`` are rows x V."""
    if "F" in maps:
        levels, names, directions = [Level(0, 1)], [ANY_EFFECT], {1: ANY_EFFECT}
    else:
        levels, directions = activation.levels, {s: _DIRECTIONS[s] for s in activation.signs}
        names = [level.name for level in levels]
    by_level = []
    for level, active in zip(levels, maps["active"], strict=True):
        own = {statistic: rows[0] for statistic, rows in maps.items()} | {"active": active}
        if "fwer" in maps:
            own["fwer"] = maps["fwer"][list(directions).index(level.sign)]
        by_level.append(own)
    regions = [
        region_table(structure, own, name, level.sign, atlas)
        for own, name, level in zip(by_level, names, levels, strict=True)
    ]
    tables = {"regions": join_regions(regions, names)}
    if "fwer" not in maps:
        return tables

    rows, peaks = joined_rows(regions, names), []
    for sign, direction in directions.items():
        lowest = levels.index(Level(min(level.threshold for level in levels), sign))
        inside, region = by_level[lowest]["active"] > 0, np.full(structure.size, np.nan)
        region[inside] = rows[lowest][connected_parts(structure, inside)]
        own = by_level[lowest] | {"region": region}
        peaks.append(peak_table(structure, own, direction, sign, activation.fwer, atlas))
    return tables | {"peaks": join_peaks(peaks)}


def join_structures(
    tables: Sequence[Mapping[str, pd.DataFrame]], names: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """The ``regions`` and ``peaks`` of all structures. ``names`` are those of the active maps."""
    if "regions" not in tables[0]:
        return {}
    regions = [own["regions"] for own in tables]
    joined = {"regions": join_regions(regions, names)}
    if "peaks" in tables[0]:
        joined["peaks"] = join_peaks([own["peaks"] for own in tables], joined_rows(regions, names))
    return joined
