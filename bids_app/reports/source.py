"""A finished analysis as a report needs it: each file read once, each view rasterised once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bids_app.derivatives.results import Anatomy, MapSet, Result
from bids_app.inference.regions import Patchwork, Region
from bids_app.reports.colours import Scale, effect_scale
from bids_app.reports.cortex import Level, Tile, make_tiles


class Source:
    """What the figures of one analysis share."""

    def __init__(self, result: Result, title: str) -> None:
        self.result = result
        self.record = result.record
        self.title = title
        self._maps: dict[tuple[str, str], np.ndarray] = {}

    @cached_property
    def anatomies(self) -> dict[str, Anatomy]:
        return {hemi: self.result.anatomy(hemi) for hemi in self.result.hemispheres}

    @cached_property
    def tiles(self) -> list[Tile]:
        return make_tiles(self.anatomies)

    @cached_property
    def patchworks(self) -> dict[str, Patchwork]:
        return {h: Patchwork.from_mesh(h, one.midthickness) for h, one in self.anatomies.items()}

    @cached_property
    def levels(self) -> list[Level]:
        activation = self.result.activation
        signs = {"positive": [False], "negative": [True], "both": [False, True]}
        rows = [(t, sign) for sign in signs[activation.direction] for t in activation.thresholds]
        names = self.record["MapNames"]
        return [Level(name, *row) for name, row in zip(names, rows, strict=True)]

    @property
    def units(self) -> str:
        return self.record["Units"]

    @property
    def unit(self) -> str:
        """What follows a number."""
        return "%" if self.record["Settings"]["Scaling"] else ""

    def read(self, maps: MapSet, statistic: str) -> dict[str, np.ndarray]:
        """A statistic's N x V maps, by hemisphere."""
        names = maps.files[statistic]
        for hemi, name in names.items():
            if (name, hemi) not in self._maps:
                self._maps[name, hemi] = self.result.read(maps, statistic, hemi)
        return {hemi: self._maps[name, hemi] for hemi, name in names.items()}

    def effect(self, maps: MapSet) -> dict[str, np.ndarray]:
        return {hemi: values[0] for hemi, values in self.read(maps, "effect").items()}

    def regions(self, maps: MapSet) -> list[Region]:
        """The active regions, level by level, the largest first."""
        effect, variance = self.effect(maps), self.read(maps, "variance")
        regions: list[Region] = []
        for row, level in enumerate(self.levels):
            found: list[Region] = []
            for hemi, active in self.read(maps, "active").items():
                patchwork = self.patchworks[hemi]
                found += patchwork.regions(level, active[row], effect[hemi], variance[hemi][0])
            regions += sorted(found, key=lambda region: -region.area)
        return regions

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
        names, pair = result.names, result.record.get("Paired")
        parts = [f"Task {names.task}"]
        if pair:
            parts.append(f"session {pair[0]} minus session {pair[1]}")
        elif names.session:
            parts.append(f"session {names.session}")
        if several_spaces:
            parts.append(" ".join(filter(None, (names.space, names.density))))
        sources.append(Source(result, ", ".join(parts)))
    return sources
