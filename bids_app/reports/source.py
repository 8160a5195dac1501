"""A finished analysis as a report needs it: each file read once, each view rasterised once."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Anatomy, Result
from bids_app.derivatives.surfaces import read_geometry
from bids_app.derivatives.tables import inert
from bids_app.errors import SurfbayesError
from bids_app.geometry.atlas import Atlas
from bids_app.geometry.mesh import vertex_areas
from bids_app.geometry.structure import CIFTI_NAMES, SUBCORTEX
from bids_app.inference.estimate import ANY_EFFECT
from bids_app.inputs.structures.atlases import find_atlas, load_atlas
from bids_app.places import ATLAS_NAMES
from bids_app.reports.colours import Scale, effect_scale
from bids_app.reports.cortex import make_tiles
from bids_app.reports.parcel_names import KnownAtlas, recognise
from bids_app.reports.raster import Tile
from bids_app.reports.slices import Slices
from bids_app.settings import ActivationSettings, Level


def subject(maps: MapSet) -> tuple[str, str | None, str]:
    """What the maps estimate, by whatever method."""
    return maps.contrast, maps.term, maps.run


def is_tested(maps: MapSet) -> bool:
    """Whether the parts of its excursion sets had to pass the test of regions."""
    return "fwer" in maps.files and maps.method != "classical" and not maps.is_f_test


class Source:
    """What the figures of one analysis share."""

    def __init__(self, result: Result[Any], title: str, number: int = 1) -> None:
        self.result = result
        self.record = result.record
        self.title = title
        self.number = number  # among the analyses of a page
        self._maps: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._levels: dict[tuple[object, ...], list[int]] = {}
        self.hemispheres = [name for name in self.record.structures if name != SUBCORTEX]
        self.is_group = self.record.participant is None
        self.has_subcortex = SUBCORTEX in self.record.structures

    @cached_property
    def anatomies(self) -> dict[str, Anatomy]:
        return {hemi: self.result.anatomy(hemi) for hemi in self.hemispheres}

    @cached_property
    def views(self) -> list[Tile]:
        return make_tiles(self.anatomies)

    @cached_property
    def slices(self) -> Slices:
        return Slices(self.result.lattice())

    def tiles(self, maps: MapSet | None = None) -> list[Tile]:
        """The cortex's views, and slices through the nuclei and the active regions of ``maps``."""
        if not self.has_subcortex:
            return self.views
        return [*self.views, *map(self.slices.tile, self.slice_levels(maps))]

    def slice_levels(self, maps: MapSet | None) -> list[int]:
        """All the methods that estimate the same thing get the same slices."""
        key = subject(maps) if maps else ()
        if key not in self._levels:
            self._levels[key] = self.slices.choose(self.subcortical_activity(maps))
        return self._levels[key]

    def subcortical_activity(self, maps: MapSet | None) -> np.ndarray | None:
        """At each voxel, in how many active maps of the same subject it lies."""
        sets = [
            self.read(other, "active")[SUBCORTEX]
            for other in self.result.maps
            if maps and subject(other) == subject(maps)
            if SUBCORTEX in other.files.get("active", ())
        ]
        return np.sum(np.vstack(sets) > 0, axis=0) if sets else None

    @cached_property
    def areas(self) -> dict[str, np.ndarray]:
        return {hemi: vertex_areas(one.midthickness) for hemi, one in self.anatomies.items()}

    @property
    def activation(self) -> ActivationSettings:
        return self.record.settings.activation

    @property
    def levels(self) -> list[Level]:
        return self.activation.levels

    def level_names(self, maps: MapSet) -> list[str]:
        """Those of the rows of its active or prevalence map."""
        if maps.is_f_test or (maps.rows and not maps.is_conjunction):
            return [ANY_EFFECT]
        return [
            f"{level.name}{self.unit}".replace(" -", " \N{MINUS SIGN}") for level in self.levels
        ]

    @property
    def units(self) -> str:
        return self.record.units

    @property
    def unit(self) -> str:
        """What follows a number."""
        return "%" if self.record.settings.scaling else ""

    def read(self, maps: MapSet, statistic: str) -> dict[str, np.ndarray]:
        """A statistic's N x V maps, by structure."""
        key = tuple(maps.files[statistic].values())
        if key not in self._maps:
            self._maps[key] = self.result.read_all(maps, statistic)
        return self._maps[key]

    def table(self, maps: MapSet, kind: str) -> pd.DataFrame:
        name = maps.tables[kind]
        if name not in self._tables:
            self._tables[name] = self.result.table(maps, kind)
        return self._tables[name]

    def key(self, maps: MapSet) -> str:
        """What links within the page call these maps."""
        place = next(n for n, other in enumerate(self.result.maps, 1) if other is maps)
        return f"{self.number}-{place}"

    def path_of(self, name: str) -> str:
        """Where a file of this analysis lies, from OUTPUT_DIR."""
        return (self.record.names.folder / name).as_posix()

    def tables_of(self, kind: str) -> list[pd.DataFrame]:
        """Those of all the contrasts that can be read. A lost one's own section says so."""
        tables = []
        for maps in self.result.maps:
            with suppress(SurfbayesError):
                tables += [self.table(maps, kind)] if kind in maps.tables else []
        return tables

    @cached_property
    def _labelled(self) -> list[pd.DataFrame]:
        """Those rows of the tables that name a parcel."""
        tables = (own for kind in ("regions", "peaks", "parcels") for own in self.tables_of(kind))
        return [table[table["label"].notna()] for table in tables if "label" in table]

    @cached_property
    def atlases(self) -> dict[str, Atlas]:
        """By structure, the parcels that named the regions, if their file is to hand unchanged."""
        record, asked = self.record, self.record.settings.atlas
        sizes = {name: own.vertices for name, own in record.structures.items()}
        try:
            # An atlas that was asked for by name is the installed one, which needs no download.
            own = None if asked in ATLAS_NAMES else asked
            files = find_atlas(own, record.space, record.density, sizes)
            atlases = {
                name: load_atlas(
                    file, read_geometry(self.result.file(record.structures[name].surface))
                )
                for name, file in files.items()
            }
        except SurfbayesError:
            return {}
        for table in (table for table in self._labelled if "peak_vertex" in table):
            for hemi in atlases.keys() & CIFTI_NAMES.keys():
                rows = table[table["structure"] == CIFTI_NAMES[hemi]]
                labels = atlases[hemi].labels(rows["peak_vertex"].to_numpy(int))
                if [inert(label or "") for label in labels] != rows["label"].tolist():
                    return {}
        return atlases

    @cached_property
    def known_atlas(self) -> KnownAtlas | None:
        """The same atlas, if it is one whose parcels have full names here."""
        labels = {label for table in self._labelled for label in table["label"]}
        labels.update(name for atlas in self.atlases.values() for name in atlas.names.values())
        return recognise(labels, is_own=self.record.settings.atlas not in (None, *ATLAS_NAMES))

    @property
    def atlas_title(self) -> str:
        """The atlas in a sentence, cited if it is a known one; empty if no table names a parcel."""
        if not any(map(len, self._labelled)):
            return ""
        if known := self.known_atlas:
            return f"{known.title} ({known.reference.citation})"
        own = self.record.settings.atlas
        return f"the atlas {Path(own).name}" if own else "the template's atlas"

    def parcel_name(self, label: str) -> str:
        """Such as ``fusiform face complex (R_FFC)``; the label alone if no more is known."""
        full = self.known_atlas and self.known_atlas.full_name(label)
        if not full:
            return label
        return full if label in full.replace(" ", "") else f"{full} ({label})"

    def f_degrees(self, maps: MapSet) -> tuple[float, float]:
        """An F map's degrees of freedom. For a mean of squared z, the second is infinite."""
        rows = pd.DataFrame(maps.weights_used or maps.definition.rows).fillna(0).to_numpy(float)
        terms = getattr(self.record, "f_terms", {}).get(maps.term, [[1.0]])
        ranks = [int(np.linalg.matrix_rank(matrix)) for matrix in (rows, terms)]
        if maps.method != "population":
            return math.prod(ranks), math.inf
        residual = min(own.degrees_of_freedom or math.inf for own in maps.summary.values())
        # Those of Pillai's trace.
        return math.prod(ranks), min(ranks) * (residual - ranks[0] + min(ranks))

    def effect(self, maps: MapSet) -> dict[str, np.ndarray]:
        return {name: values[0] for name, values in self.read(maps, "effect").items()}

    def scale(self, maps: MapSet) -> Scale:
        """One colour scale for all the methods that estimate the same thing: the first one's."""
        first = next(
            other
            for other in self.result.maps
            if subject(other) == subject(maps) and "effect" in other.files
        )
        return effect_scale(list(self.effect(first).values()))


def sources_of(results: Sequence[Result]) -> list[Source]:
    """A source for each result, titled by what tells it from the others."""
    several_spaces = len({(one.names.space, one.names.density) for one in results}) > 1
    sources: list[Source] = []
    for result in results:
        names, pair = result.names, getattr(result.record, "paired", None)
        parts = [f"Task {names.task}"]
        if pair:
            parts.append(f"session {pair[0]} minus session {pair[1]}")
        elif names.session:
            parts.append(f"session {names.session}")
        if several_spaces:
            parts.append(" ".join(filter(None, (names.space, names.density))))
        sources.append(Source(result, ", ".join(parts), len(sources) + 1))
    return sources
