"""The table of active regions: the connected parts of each active set."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bids_app.geometry.structure import Structure
from bids_app.settings import Level

Z_95 = 1.959964


def connected_parts(structure: Structure, inside: np.ndarray) -> np.ndarray:
    """For each location of a set, in order, the number of the connected part that it lies in."""
    pairs = structure.neighbours
    start, end = (np.cumsum(inside) - 1)[pairs[inside[pairs].all(axis=1)]].T
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(inside.sum(),) * 2)
    return connected_components(graph, directed=False)[1]


def region_table(
    structure: Structure, maps: Mapping[str, np.ndarray], levels: Sequence[Level]
) -> pd.DataFrame:
    """A row for each region of ``maps["active"]``: level by level, the largest first."""
    tables = [
        _regions(structure, maps, level, active > 0)
        for level, active in zip(levels, maps["active"], strict=True)
    ]
    return join_regions(tables, [level.name for level in levels])


def join_regions(tables: Sequence[pd.DataFrame], levels: Sequence[str]) -> pd.DataFrame:
    """The tables as one, in the order of the levels with these names, and then by size."""
    table = pd.concat(tables, ignore_index=True)
    order = np.lexsort([-table["area_mm2"].to_numpy(float), list(map(levels.index, table["map"]))])
    return table.iloc[order].reset_index(drop=True)


def _regions(
    structure: Structure, maps: Mapping[str, np.ndarray], level: Level, inside: np.ndarray
) -> pd.DataFrame:
    effect, variance = maps["effect"][0].astype(float), maps["variance"][0].astype(float)
    members, parts = np.flatnonzero(inside), connected_parts(structure, inside)
    strongest = np.argsort(-level.sign * effect[members], kind="stable")
    peaks = members[strongest[np.unique(parts[strongest], return_index=True)[1]]]
    margin = Z_95 * np.sqrt(variance[peaks])
    columns = {
        "map": level.name,
        "hemisphere": structure.name,
        "vertices": np.bincount(parts),
        "area_mm2": np.bincount(parts, structure.extents[members]),
        "peak_effect": effect[peaks],
        "peak_low": effect[peaks] - margin,
        "peak_high": effect[peaks] + margin,
        "peak_vertex": peaks,
        **dict(zip("xyz", structure.points[peaks].T, strict=True)),
    }
    return pd.DataFrame(columns)
