"""The local maxima of z in the regions that pass, and their table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.inference.regions import effect_and_interval

PEAKS_APART_MM = 8.0


def find_peaks(structure: Structure, height: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The locations in a set (V, true or false) that have no higher neighbour there, highest first.

    One is left out if a higher one that is kept lies within 8 mm, in a straight line.
    """
    pairs = structure.neighbours
    one, other = pairs[inside[pairs[:, 0]] & inside[pairs[:, 1]]].T
    is_peak = inside.copy()
    is_peak[one[height[one] < height[other]]] = False
    is_peak[other[height[other] < height[one]]] = False
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-height[peaks], kind="stable")]

    points, kept = structure.points[peaks], np.ones(len(peaks), bool)
    too_near = KDTree(points).query_ball_point(points, PEAKS_APART_MM - 1e-6)
    for number, near in enumerate(too_near):
        if kept[number]:
            kept[near] = False
            kept[number] = True
    return peaks[kept]


def peak_table(
    structure: Structure,
    maps: Mapping[str, np.ndarray],
    direction: str,
    sign: int,
    fwer: float,
    atlas: Atlas | None = None,
) -> pd.DataFrame:
    """A row for each peak of ``sign`` times z, in the regions whose p is at most ``fwer``.

    Each of the ``maps`` is V. Beside the statistics, ``region`` has each location's row in the
    table of regions, or NaN.
    """
    passes = (maps["fwer"] <= np.float32(fwer)) & (maps["fwer"] < 1)
    peaks = find_peaks(structure, sign * maps["z"], passes)
    effects = effect_and_interval(maps, peaks)
    return pd.DataFrame(
        {
            "direction": direction,
            "region": maps["region"][peaks],
            "hemisphere": structure.hemispheres(peaks),
            "z": maps["z"][peaks].astype(float),
            "p_fwer": maps["fwer"][peaks].astype(float),
            **dict(zip(("effect", "effect_low", "effect_high"), effects, strict=True)),
            "vertex": peaks if structure.dimension == 2 else np.nan,
            **dict(zip(("x_mm", "y_mm", "z_mm"), structure.points[peaks].T, strict=True)),
            "structure": structure.parts[peaks],
            "label": atlas.labels(peaks) if atlas else None,
        }
    )


def join_peaks(
    tables: Sequence[pd.DataFrame], rows: Sequence[np.ndarray] | None = None
) -> pd.DataFrame:
    """The tables as one, with the largest z of either sign first.

    Where each comes with a table of regions, and those are joined too, ``rows`` is from
    ``joined_rows``, and the peaks' regions are numbered anew.
    """
    if rows is not None:
        tables = [
            table.assign(region=table["region"].astype(float).map(dict(enumerate(own, 1))))
            for table, own in zip(tables, rows, strict=True)
        ]
    table = pd.concat([own for own in tables if len(own)] or tables[:1], ignore_index=True)
    order = np.argsort(-np.abs(table["z"].to_numpy(float)), kind="stable")
    return table.iloc[order].reset_index(drop=True)
