"""The tables of parcels, which an analysis with --atlas has beside each contrast's maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.record import MapSet, Record
from bids_app.derivatives.results import Result
from bids_app.derivatives.rois.stored import StoredAnalysis
from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.inference.intervals import Means
from bids_app.inference.parcels import join_parcels, parcel_means, structure_parcels
from bids_app.inference.roi_means import Weights


def lacking_parcels(record: Record) -> list[MapSet]:
    """The maps that should have a table of parcels, and have none yet."""
    return [
        maps
        for maps in (record.maps if record.settings.atlas else ())
        if "effect" in maps.files and maps.method != "classical" and "parcels" not in maps.tables
    ]


class Parcels:
    """One participant's fits in the parcels of each structure's atlas."""

    def __init__(self, stored: StoredAnalysis, atlases: Mapping[str, Atlas]) -> None:
        """``atlases`` lie on the locations of the participant's maps."""
        inside = {name: np.isin(own.keys, list(own.names)) for name, own in atlases.items()}
        self._atlases, self._patches = atlases, stored.patches([inside])[0]

    def means(self, structure: str, weights: Weights, run: str = "") -> Means:
        """In all the parcels of a structure's atlas: from one ``run``, or else from all."""
        atlas, patch = self._atlases[structure], self._patches.get(structure)
        keys = np.array(sorted(atlas.names), int)
        if patch is None:
            return Means.missing(len(keys))
        return parcel_means(patch, atlas, keys, weights, [run] if run else patch.runs)


def maps_parcels(
    result: Result[Any],
    maps: MapSet,
    outputs: Mapping[str, Structure],
    atlases: Mapping[str, Atlas],
    means: Mapping[str, Means],
) -> pd.DataFrame | None:
    """The table for some maps, from each structure's ``means``. None if the atlas misses them."""
    tables = [
        structure_parcels(
            outputs[name],
            atlases[name],
            means[name],
            dict(zip(result.record.map_names, active, strict=True)),
        )
        for name, active in result.read_all(maps, "active").items()
        if name in means
    ]
    return join_parcels(tables) if tables else None
