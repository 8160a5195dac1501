"""A participant's regions of interest and parcels, from the stored fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec.structs import replace

from bids_app.derivatives.fingerprint import fingerprint
from bids_app.derivatives.record import ParticipantRecord, RoiRecord
from bids_app.derivatives.results import Result
from bids_app.derivatives.rois.courses import time_courses
from bids_app.derivatives.rois.definitions import definitions_of, t_contrasts
from bids_app.derivatives.rois.parcels import Parcels, lacking_parcels, maps_parcels
from bids_app.derivatives.rois.publish import Additions, Measured, is_current
from bids_app.derivatives.rois.stored import StoredAnalysis
from bids_app.inference.intervals import Means, verdict_table
from bids_app.inference.rois import Region
from bids_app.inputs.analysis import Analysis


@dataclass(frozen=True, eq=False)
class ParticipantRois:
    """What is to be measured in one analysis, once its maps are published."""

    output_dir: Path
    bids_dir: Path
    entry: RoiRecord | None  # None if it has only parcels
    analysis: Analysis

    def measure(self, result: Result[ParticipantRecord]) -> Additions:
        """All that the published analysis lacks."""
        stored, additions = StoredAnalysis(result, self.output_dir), Additions()
        if self.entry:
            additions.measured = self._regions(stored, self.entry)
        if lacking := lacking_parcels(result.record):
            atlases = stored.locator(result.record.settings.atlas).atlases
            parcels, outputs = Parcels(stored, atlases), {n: stored.output(n) for n in atlases}
            for maps in lacking:
                weights = maps.weights_used[0]
                means = {name: parcels.means(name, weights, maps.run) for name in atlases}
                if (table := maps_parcels(result, maps, outputs, atlases, means)) is not None:
                    additions.parcels.append((maps, table))
        return additions

    def _regions(self, stored: StoredAnalysis, entry: RoiRecord) -> Measured | None:
        record, definitions = stored.record, definitions_of(entry)
        states = [definition.states(record.participant) for definition in definitions]
        key = fingerprint(
            entry, record.fingerprints.maps, states, stored.localizer_fits(definitions)
        )
        if is_current(stored.result, key):
            return None
        regions = stored.regions(definitions)
        rows = [
            region_rows(
                contrast.name,
                {name: region.size for name, region in regions.items()},
                Means.joined([region.mean(contrast.weights) for region in regions.values()]),
                entry.negligible,
            )
            for contrast in t_contrasts(record)
        ]
        tables = {
            "rois": pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(),
            "timecourses": time_courses(stored, regions, self.bids_dir, self.analysis),
        }
        maps = {
            name: np.array([stored.share_map(region, name) for region in regions.values()])
            for name in record.structures
        }
        digests = {name: digest(record, region) for name, region in regions.items()}
        return Measured(replace(entry, fingerprint=key, digests=digests, tables={}), tables, maps)


def region_rows(
    contrast: str, sizes: Mapping[str, int], means: Means, negligible: float | None
) -> pd.DataFrame:
    """One contrast's rows of rois.tsv. ``sizes`` has the number of each region's locations."""
    first = {"contrast": contrast, "roi": list(sizes), "locations": list(sizes.values())}
    return pd.DataFrame(first).join(verdict_table(means, negligible))


def digest(record: ParticipantRecord, region: Region) -> str:
    """The same for two regions of an analysis if their time courses are."""
    places = {name: patch.locations for name, patch in region.patches.items()}
    folds = {label: choice.chosen for label, choice in region.folds.items()}
    return fingerprint(record.fingerprints.fit, places, region.chosen, folds)
