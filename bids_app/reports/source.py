"""A finished analysis as a report needs it: each file read once, each view rasterised once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Anatomy, Result
from bids_app.geometry.mesh import vertex_areas
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inference.estimate import ANY_EFFECT
from bids_app.reports.colours import Scale, effect_scale
from bids_app.reports.cortex import make_tiles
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

    def __init__(self, result: Result[Any], title: str) -> None:
        self.result = result
        self.record = result.record
        self.title = title
        self._maps: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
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
            sets = [
                self.read(other, "active")[SUBCORTEX]
                for other in self.result.maps
                if subject(other) == key and SUBCORTEX in other.files.get("active", ())
            ]
            activity = np.sum(np.vstack(sets) > 0, axis=0) if sets else None
            self._levels[key] = self.slices.choose(activity)
        return self._levels[key]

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
        if maps.is_f_test or maps.rows:
            return [ANY_EFFECT]
        return [f"{level.name}{self.unit}" for level in self.levels]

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
    sources = []
    for result in results:
        names, pair = result.names, getattr(result.record, "paired", None)
        parts = [f"Task {names.task}"]
        if pair:
            parts.append(f"session {pair[0]} minus session {pair[1]}")
        elif names.session:
            parts.append(f"session {names.session}")
        if several_spaces:
            parts.append(" ".join(filter(None, (names.space, names.density))))
        sources.append(Source(result, ", ".join(parts)))
    return sources
