"""A finished analysis as a report needs it: each file read once, each view rasterised once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bids_app.derivatives.record import MapSet
from bids_app.derivatives.results import Anatomy, Result
from bids_app.geometry.mesh import vertex_areas
from bids_app.reports.colours import Scale, effect_scale
from bids_app.reports.cortex import Tile, make_tiles
from bids_app.settings import ActivationSettings, Level


class Source:
    """What the figures of one analysis share."""

    def __init__(self, result: Result[Any], title: str) -> None:
        self.result = result
        self.record = result.record
        self.title = title
        self._maps: dict[tuple[str, str], np.ndarray] = {}

    @cached_property
    def anatomies(self) -> dict[str, Anatomy]:
        return {hemi: self.result.anatomy(hemi) for hemi in self.record.structures}

    @cached_property
    def tiles(self) -> list[Tile]:
        return make_tiles(self.anatomies)

    @cached_property
    def areas(self) -> dict[str, np.ndarray]:
        return {hemi: vertex_areas(one.midthickness) for hemi, one in self.anatomies.items()}

    @property
    def activation(self) -> ActivationSettings:
        return self.record.settings.activation

    @property
    def levels(self) -> list[Level]:
        return self.activation.levels

    @property
    def units(self) -> str:
        return self.record.units

    @property
    def unit(self) -> str:
        """What follows a number."""
        return "%" if self.record.settings.scaling else ""

    def read(self, maps: MapSet, statistic: str) -> dict[str, np.ndarray]:
        """A statistic's N x V maps, by hemisphere."""
        names = maps.files[statistic]
        for hemi, name in names.items():
            if (name, hemi) not in self._maps:
                self._maps[name, hemi] = self.result.read(maps, statistic, hemi)
        return {hemi: self._maps[name, hemi] for hemi, name in names.items()}

    def effect(self, maps: MapSet) -> dict[str, np.ndarray]:
        return {hemi: values[0] for hemi, values in self.read(maps, "effect").items()}

    def scale(self, maps: MapSet) -> Scale:
        """One colour scale for all the methods that estimate the same thing: the first one's."""
        subject = (maps.contrast, maps.run, maps.term)
        first = next(
            other
            for other in self.result.maps
            if (other.contrast, other.run, other.term) == subject and "effect" in other.files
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
