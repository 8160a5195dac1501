"""The table of active regions: the connected parts of each active set."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bids_app.formats.atomic import write_text
from bids_app.geometry.mesh import Mesh, edges, vertex_areas
from bids_app.reports.cortex import Level

_Z_95 = 1.959964
_FORMULA_STARTS = ("=", "+", "-", "@")
_COLUMNS = {
    "contrast": "The contrast's name; an apostrophe is put before a leading =, +, - or @",
    "map": "The active map that the region is a connected part of",
    "hemisphere": "L or R",
    "vertices": "The number of vertices in the region",
    "area_mm2": "The region's area on the midthickness surface",
    "peak_effect": "The posterior mean that lies furthest beyond the threshold",
    "peak_low": "The peak effect minus 1.96 posterior standard deviations",
    "peak_high": "The peak effect plus 1.96 posterior standard deviations",
    "peak_vertex": "The peak's vertex in the hemisphere's mesh, counted from 0",
    **{axis: f"The peak's {axis} coordinate on the midthickness surface" for axis in "xyz"},
}


@dataclass(frozen=True)
class Region:
    level: Level
    hemi: str
    vertices: int
    area: float
    peak: float
    low: float
    high: float
    vertex: int
    position: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Patchwork:
    """What every region table of one hemisphere needs from its mesh."""

    hemi: str
    points: np.ndarray
    areas: np.ndarray
    pairs: np.ndarray

    @classmethod
    def from_mesh(cls, hemi: str, mesh: Mesh) -> "Patchwork":
        return cls(hemi, mesh.vertices, vertex_areas(mesh), edges(mesh))

    def regions(
        self, level: Level, active: np.ndarray, effect: np.ndarray, variance: np.ndarray
    ) -> list[Region]:
        inside = active > 0
        members = np.flatnonzero(inside)
        if not len(members):
            return []
        links = self.pairs[inside[self.pairs[:, 0]] & inside[self.pairs[:, 1]]]
        start, end = (np.cumsum(inside) - 1)[links].T
        graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(len(members),) * 2)
        labels = connected_components(graph, directed=False)[1]

        strongest = np.argsort(effect[members] * (1 if level.negative else -1), kind="stable")
        peaks = members[strongest[np.unique(labels[strongest], return_index=True)[1]]]
        sizes, areas = np.bincount(labels), np.bincount(labels, self.areas[members])
        regions = []
        for size, area, vertex in zip(sizes.tolist(), areas.tolist(), peaks.tolist(), strict=True):
            peak, half = float(effect[vertex]), _Z_95 * float(variance[vertex]) ** 0.5
            interval, position = (peak - half, peak + half), tuple(self.points[vertex].tolist())
            regions.append(Region(level, self.hemi, size, area, peak, *interval, vertex, position))
        return regions


def text_cell(text: str) -> str:
    """``text`` as one cell that a spreadsheet will not take for a formula."""
    text = " ".join(text.split())
    if text.startswith(_FORMULA_STARTS):
        text = f"'{text}"
    # Some spreadsheets split at commas and semicolons too.
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set('",;') else text


def write_regions(path: Path, contrast: str, regions: Sequence[Region], units: str) -> None:
    """Write the TSV file, and a sidecar that describes its columns."""
    rows = [list(_COLUMNS)]
    for one in regions:
        rows.append(
            [
                *map(text_cell, (contrast, one.level.name, one.hemi)),
                str(one.vertices),
                f"{one.area:.1f}",
                *(f"{value:.5g}" for value in (one.peak, one.low, one.high)),
                str(one.vertex),
                *(f"{value:.1f}" for value in one.position),
            ]
        )
    sidecar = {name: {"Description": text} for name, text in _COLUMNS.items()}
    for names, unit in (
        (["area_mm2"], "mm^2"),
        (["peak_effect", "peak_low", "peak_high"], units),
        (["x", "y", "z"], "mm"),
    ):
        for name in names:
            sidecar[name]["Units"] = unit
    write_text(path, "".join("\t".join(row) + "\n" for row in rows))
    write_text(path.with_suffix(".json"), json.dumps(sidecar, indent=2) + "\n")
