"""The connected parts of an active set: which of them stand, and their table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure

Z_95 = 1.959964
_HEIGHTS = ("F", "effect", "z")  # a peak is that of the first of these maps that a contrast has


def connected_parts(structure: Structure, inside: np.ndarray) -> np.ndarray:
    """For each location of a set, in order, the number of the connected part that it lies in."""
    pairs = structure.neighbours
    start, end = (np.cumsum(inside) - 1)[pairs[inside[pairs[:, 0]] & inside[pairs[:, 1]]]].T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(inside.sum(),) * 2)
    return connected_components(graph, directed=False)[1]


def _least(values: np.ndarray, parts: np.ndarray) -> np.ndarray:
    least = np.full(parts.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, parts, values)
    return least


def _greatest(values: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return -_least(-values, parts)


def keep_significant(structure: Structure, active: np.ndarray, p: np.ndarray, fwer: float) -> int:
    """Clear each part of ``active`` that has no location with p <= ``fwer``. Returns how many."""
    inside = active > 0
    parts = connected_parts(structure, inside)
    fails = _least(p[inside], parts) > np.float32(fwer)
    active[inside] = ~fails[parts]
    return int(fails.sum())


def size_columns(structure: Structure, counts: np.ndarray, extents: np.ndarray) -> dict[str, Any]:
    """``vertices``, and ``area_mm2`` or ``volume_mm3``; the other is NaN."""
    is_surface = structure.dimension == 2
    return {
        "vertices": counts,
        "area_mm2": extents if is_surface else np.nan,
        "volume_mm3": np.nan if is_surface else extents,
    }


def region_table(
    structure: Structure,
    maps: Mapping[str, np.ndarray],
    name: str,
    sign: int,
    atlas: Atlas | None = None,
) -> pd.DataFrame:
    """A row for each part of one ``active`` map, called ``name``. Each of the ``maps`` is V.

    A part's peak is its largest ``sign`` times ``effect``, or for an F contrast its largest ``F``.
    A conjunction has neither, so there it is the largest ``sign`` times ``z``.
    """
    inside = maps["active"] > 0
    members, parts = np.flatnonzero(inside), connected_parts(structure, inside)
    height = sign * maps[next(statistic for statistic in _HEIGHTS if statistic in maps)]
    strongest = np.argsort(-height[members], kind="stable")
    peaks = members[strongest[np.unique(parts[strongest], return_index=True)[1]]]
    sizes = size_columns(
        structure, np.bincount(parts), np.bincount(parts, structure.extents[members])
    )
    effects = effect_and_interval(maps, peaks)
    columns = {
        "map": name,
        "hemisphere": structure.hemispheres(peaks),
        "vertices": sizes["vertices"],
        "area_mm2": sizes["area_mm2"],
        **dict(zip(("peak_effect", "peak_low", "peak_high"), effects, strict=True)),
        "peak_vertex": peaks if structure.dimension == 2 else np.nan,
        **dict(zip("xyz", structure.points[peaks].T, strict=True)),
        "p_fwer": _least(maps["fwer"][members], parts) if "fwer" in maps else np.nan,
        "structure": structure.parts[peaks],
        "label": atlas.labels(peaks) if atlas else None,
        "volume_mm3": sizes["volume_mm3"],
    }
    if "F" in maps:
        columns["peak_F"] = maps["F"][peaks].astype(float)
    columns["peak_z"] = np.nan
    if "z" in maps:
        columns["peak_z"] = sign * _greatest(sign * maps["z"][members], parts)
    return pd.DataFrame(columns)


def effect_and_interval(
    maps: Mapping[str, np.ndarray], locations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effect at these locations, and the ends of its 95% interval; NaN if there is none."""
    effect = margin = np.full(len(locations), np.nan)
    if "effect" in maps:
        effect = maps["effect"][locations].astype(float)
        margin = Z_95 * np.sqrt(maps["variance"][locations].astype(float))
    return effect, effect - margin, effect + margin


def join_regions(tables: Sequence[pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """The tables as one: by map in the order of ``names``, the cortex first, and then by size."""
    table = _stacked(tables)
    return table.iloc[_order(table, names)].reset_index(drop=True)


def joined_rows(tables: Sequence[pd.DataFrame], names: Sequence[str]) -> list[np.ndarray]:
    """For each table, the rows that ``join_regions`` gives its regions, counted from 1."""
    rows = 1 + np.argsort(_order(_stacked(tables), names))
    return np.split(rows, np.cumsum([len(table) for table in tables])[:-1])


def _stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([own for own in tables if len(own)] or tables[:1], ignore_index=True)


def _order(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    area, volume = (-table[column].to_numpy(float) for column in ("area_mm2", "volume_mm3"))
    return np.lexsort([volume, area, list(map(names.index, table["map"]))])
