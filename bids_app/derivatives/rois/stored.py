"""A participant's published analysis, as regions are measured in it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_app.derivatives.fingerprint import check_fingerprint
from bids_app.derivatives.record import ParticipantRecord
from bids_app.derivatives.results import Result
from bids_app.derivatives.rois.definitions import Definition, analyses_of, find_localizer
from bids_app.derivatives.store import load_runs_at, read_record
from bids_app.derivatives.surfaces import read_geometry
from bids_app.errors import DataError, SurfbayesError, TemporaryError
from bids_app.geometry.lattice import Lattice, to_voxels
from bids_app.geometry.structure import Structure
from bids_app.inference.localizers import localizer_z
from bids_app.inference.roi_means import Patch, Runs, Weights, fitted_rows
from bids_app.inference.rois import Region
from bids_app.inputs.structures.atlases import find_atlas
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.places import Locations, Locator

log = logging.getLogger(__name__)


class StoredAnalysis:
    """An analysis's fits, on the mesh of its maps or, with ``common``, on that of the group."""

    def __init__(
        self, result: Result[ParticipantRecord], output_dir: Path, *, common: bool = False
    ) -> None:
        self.result, self.record, self._output_dir = result, result.record, output_dir
        self._is_common = common and self.record.common is not None
        self._mesh = self.record.for_group if common else self.record
        self._locators: dict[str | None, Locator] = {}

    @cached_property
    def geometries(self) -> dict[str, Geometry]:
        entries = self._mesh.structures.items()
        return {name: read_geometry(self.result.file(entry.surface)) for name, entry in entries}

    def output(self, structure: str) -> Structure:
        """The locations of a structure's maps."""
        return self.geometries[structure].structure.output

    def locator(self, atlas: str | None) -> Locator:
        """``atlas`` is as --atlas has it."""
        if atlas not in self._locators:
            sizes = {name: entry.vertices for name, entry in self._mesh.structures.items()}
            files = find_atlas(atlas, self._mesh.space, self._mesh.density, sizes)
            self._locators[atlas] = Locator(self.geometries, files)
        return self._locators[atlas]

    def patches(self, places: Sequence[Locations]) -> list[dict[str, Patch]]:
        """For each place and structure, the runs at those of its locations that have data."""
        found: list[dict[str, Patch]] = [{} for _ in places]
        for name, geometry in self.geometries.items():
            own = {n: place[name] for n, place in enumerate(places) if np.any(place.get(name))}
            if not own:
                continue
            rows = fitted_rows(geometry.structure, np.any(list(own.values()), axis=0))
            runs = self._runs(name, rows)
            for number, inside in own.items():
                patch = Patch.of(geometry.structure, inside, runs, rows)
                if len(patch.locations):
                    found[number][name] = patch
        return found

    def _runs(self, structure: str, rows: np.ndarray) -> Runs:
        path = self.result.file(str(self._mesh.structures[structure].fit))
        runs = load_runs_at(path, rows)
        check_fingerprint(path, read_record(path).fingerprint, self.record.fingerprints.fit)
        labels = [run.label for run in self.record.structures[structure].runs]
        return dict(zip(labels, runs, strict=True))

    def regions(self, definitions: Sequence[Definition]) -> dict[str, Region]:
        """Find some regions, and run their localizers.

        One that cannot be measured gets a warning and no patches, so that the others go on.
        """
        regions, places = {definition.name: Region({}) for definition in definitions}, {}
        for definition in definitions:
            with self._sparing_others(definition):
                locator = self.locator(definition.atlas)
                places[definition] = locator.locate(definition.place, self.record.participant)
        found = self.patches(list(places.values()))
        for (definition, locations), patches in zip(places.items(), found, strict=True):
            with self._sparing_others(definition):
                regions[definition.name] = self._region(definition, locations, patches)
        return regions

    @contextmanager
    def _sparing_others(self, definition: Definition) -> Iterator[None]:
        try:
            yield
        except TemporaryError:
            raise
        except SurfbayesError as error:
            who = self.record.names.prefix
            log.warning("The region %r is not measured in %s. %s", definition.name, who, error)

    def _region(
        self, definition: Definition, locations: Locations, patches: dict[str, Patch]
    ) -> Region:
        self._warn_if_circular(definition)
        region, total = Region(patches), sum(int(inside.sum()) for inside in locations.values())
        if not patches:
            raise DataError("It lies wholly without data.")
        if 2 * region.size < total:
            log.warning(
                "The region %r is mostly without data in %s: %d of its %d locations have any, and "
                "only those are measured.",
                *(definition.name, self.record.names.prefix, region.size, total),
            )
        return self._localized(region, definition, locations)

    def _warn_if_circular(self, definition: Definition) -> None:
        for path in definition.place.files(self.record.participant):
            is_ours = path.parent.resolve().is_relative_to(self._output_dir.resolve())
            entities = set(path.name.split("_"))
            sessions = {own for own in entities if own.startswith("ses-")}
            same_session = not (sessions and self.record.session) or (
                f"ses-{self.record.session}" in sessions
            )
            if is_ours and f"task-{self.record.task}" in entities and same_session:
                log.warning(
                    "The region %r is a map of the task that is measured. Effects are inflated "
                    "where they were found in the same data; --localizer avoids that.",
                    definition.name,
                )

    @cached_property
    def _others(self) -> list[Result[ParticipantRecord]]:
        found = analyses_of(self._output_dir, self.record.participant)
        return [result for result in found if result.record.task != self.record.task]

    def localizer_fits(self, definitions: list[Definition]) -> list[str]:
        """The fingerprints of the other tasks' fits that localizers may use."""
        texts = [definition.localizer for definition in definitions if definition.localizer]
        return [
            f"{result.record.fingerprints.maps}{result.outdated}"
            for text in texts
            for result in self._others
            if result.record.task in text
        ]

    def _localized(self, region: Region, definition: Definition, locations: Locations) -> Region:
        if definition.localizer is None:
            return region
        records = [result.record for result in self._others]
        localizer = find_localizer(definition.localizer, self.record, records)
        if localizer.source is self.record:
            region = region.cross_validated(localizer.weights, definition.top)
        else:
            (result,) = (own for own in self._others if own.record is localizer.source)
            if result.outdated:
                raise DataError(result.outdated)
            other = StoredAnalysis(result, self._output_dir, common=self._is_common)
            z = other.z_maps(localizer.weights, locations, self.geometries)
            region = region.chosen_by(z, definition.top)
        if not region.patches:
            raise DataError(
                f"No other run or task has data there on every condition of its localizer, "
                f"{definition.localizer!r}."
            )
        return region

    def z_maps(
        self, weights: Weights, locations: Locations, like: Mapping[str, Geometry]
    ) -> dict[str, np.ndarray]:
        """A contrast's z at some locations of another analysis's maps, and NaN at the others."""
        shared = {
            name: like[name].structure.output for name in locations if name in self.geometries
        }
        own = {
            name: moved(locations[name], other, self.output(name)) == 1
            for name, other in shared.items()
        }
        maps = {}
        for name, patch in self.patches([own])[0].items():
            if patch.has(weights, patch.runs):
                z = np.full(self.output(name).size, np.nan)
                z[patch.locations] = localizer_z(patch, weights, patch.runs)[0]
                maps[name] = moved(z, self.output(name), shared[name])
        return maps

    def share_map(self, region: Region, structure: str) -> np.ndarray:
        """At each location of a structure's maps, the share of the runs in which it is measured."""
        shares = np.zeros(self.output(structure).size, np.float32)
        if structure in region.patches:
            shares[region.patches[structure].locations] = region.shares()[structure]
        return shares


def moved(values: np.ndarray, source: Structure, target: Structure) -> np.ndarray:
    """Values of one analysis's maps on another's, whose voxels may be in another order."""
    if isinstance(source.shape, Lattice) and isinstance(target.shape, Lattice):
        return to_voxels(values, source.shape, target.shape)
    if source.size != target.size:
        raise DataError(
            f"Its analyses lie on different meshes, of {source.size:,} and {target.size:,} "
            "vertices. Fit them in one space."
        )
    return values
