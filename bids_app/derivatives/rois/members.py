"""Regions and parcels in one analysis of a group's participant, on the group's scale."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bids_app.derivatives.group.rows import RowFit
from bids_app.derivatives.record import ParticipantRecord, RoiRecord
from bids_app.derivatives.results import Result
from bids_app.derivatives.rois.courses import time_courses
from bids_app.derivatives.rois.definitions import Definition
from bids_app.derivatives.rois.parcels import Parcels
from bids_app.derivatives.rois.participant import digest
from bids_app.derivatives.rois.stored import StoredAnalysis, moved
from bids_app.derivatives.tables import read_table, text_value
from bids_app.geometry.atlas import Atlas
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.roi_terms import session_weights
from bids_app.inference.intervals import Means
from bids_app.inference.rois import Region
from bids_app.inputs.structures.geometry import Geometry
from bids_app.places import Place


@dataclass(frozen=True, eq=False)
class MemberRegions:
    """What one analysis says of the R regions."""

    sizes: dict[str, int]  # by region, its number of locations
    means: dict[str, Means]  # by contrast, if the analysis has its conditions
    courses: pd.DataFrame  # as timecourses.tsv


@dataclass(frozen=True, eq=False)
class Member:
    """One analysis of a participant. Nothing that is read of it is kept."""

    result: Result[ParticipantRecord]
    fit: RowFit
    peaks: Mapping[str, float]  # the group's scale of the regressors
    output_dir: Path

    @property
    def record(self) -> ParticipantRecord:
        return self.result.record

    def definitions(self, group: Sequence[Definition], is_inherited: bool) -> list[Definition]:
        """The group's regions, which if they are the participants' lie where this one has them."""
        own = self.record.rois
        if not (own and is_inherited):
            return list(group)
        return [
            replace(one, place=Place.parse(own.places[one.name]), atlas=own.atlas)
            if one.name in own.places
            else one
            for one in group
        ]

    def states(self, definitions: list[Definition]) -> list[object]:
        """All that the regions depend on besides the fit, for a fingerprint."""
        files = [definition.states(self.record.participant) for definition in definitions]
        others = StoredAnalysis(self.result, self.output_dir).localizer_fits(definitions)
        return [files, others, self.record.fingerprints.maps, self.record.rois]

    def _weights(self, contrasts: Sequence[Contrast]) -> Iterator[tuple[str, dict[str, float]]]:
        for contrast in contrasts:
            own = self.fit.contrasts.get(contrast.name, contrast)
            if set(own.fields) <= set(self.record.fields):
                yield contrast.name, session_weights(own, self.record.regressor_peaks, self.peaks)

    def _is_on_own_mesh(self, definition: Definition) -> bool:
        """Of a native mesh: whether the place is the participant's own, and not the group's."""
        own = self.record.rois.places if self.record.rois else {}
        return definition.place.is_personal or own.get(definition.name) == str(definition.place)

    def measure(
        self,
        definitions: Sequence[Definition],
        contrasts: Sequence[Contrast],
        geometries: Mapping[str, Geometry],
        bids_dir: Path,
    ) -> tuple[MemberRegions, dict[str, np.ndarray]]:
        """The regions, and by structure their maps (R x V) on the group's ``geometries``."""
        common = StoredAnalysis(self.result, self.output_dir, common=True)
        native = StoredAnalysis(self.result, self.output_dir) if self.record.common else common
        homes = {one.name: native if self._is_on_own_mesh(one) else common for one in definitions}
        by_home = {
            home: home.regions([one for one in definitions if homes[one.name] is home])
            for home in dict.fromkeys(homes.values())
        }
        regions = {name: by_home[home][name] for name, home in homes.items()}
        means = {
            name: Means.joined([region.mean(weights) for region in regions.values()])
            for name, weights in self._weights(contrasts)
        }
        courses = [self._courses(home, own, bids_dir) for home, own in by_home.items()]
        maps = {}
        for structure, geometry in geometries.items():
            shares = np.array([
                _on_common(homes[name].share_map(region, structure), homes[name], common, structure)
                for name, region in regions.items()
            ])  # fmt: skip
            shares = moved(shares, common.output(structure), geometry.structure.output)
            maps[structure] = np.nan_to_num(shares)
        sizes = {name: region.size for name, region in regions.items()}
        return MemberRegions(sizes, means, _joined(courses)), maps

    def _courses(
        self, stored: StoredAnalysis, regions: Mapping[str, Region], bids_dir: Path
    ) -> pd.DataFrame:
        """Those that the participant level wrote of the same locations, and the others anew."""
        entry, tables = self.record.rois or RoiRecord(places={}), []
        written = {}
        if "timecourses" in entry.tables and self.result.file(entry.tables["timecourses"]).exists():
            table = read_table(self.result.file(entry.tables["timecourses"]))
            conditions = {text_value(name): name for name in self.record.fields}
            table["condition"] = table["condition"].replace(conditions)
            written = {
                key: table[table["roi"] == text_value(n)] for n, key in entry.digests.items()
            }
        lacking = {}
        for name, region in regions.items():
            if (key := digest(self.record, region)) in written:
                tables.append(written[key].assign(roi=name))
            elif region.patches:
                lacking[name] = region
        if lacking:
            tables.append(time_courses(stored, lacking, bids_dir))
        return _joined(tables)

    def parcel_means(
        self,
        contrasts: Sequence[Contrast],
        atlases: Mapping[str, Atlas],
        outputs: Mapping[str, Structure],
    ) -> dict[str, dict[str, Means]]:
        """By structure and contrast, the means in the parcels of the group's ``atlases``."""
        stored, own = StoredAnalysis(self.result, self.output_dir, common=True), {}
        for name, atlas in atlases.items():
            keys = np.nan_to_num(moved(atlas.keys, outputs[name], stored.output(name)))
            own[name] = Atlas(keys.astype(int), atlas.names)
        parcels = Parcels(stored, own)
        return {
            structure: {name: parcels.means(structure, w) for name, w in self._weights(contrasts)}
            for structure in atlases
        }


def _on_common(
    shares: np.ndarray, home: StoredAnalysis, common: StoredAnalysis, structure: str
) -> np.ndarray:
    if home is common:
        return shares
    geometry = common.geometries[structure]
    return geometry.structure.to_output(geometry.to_fit(shares[None]))[0]


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()
