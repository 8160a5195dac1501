"""Pictures of maps, with the cortex's views and the subcortex's slices on one colour scale."""

import base64
import io
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from markupsafe import Markup
from PIL import Image

from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports import colours
from bids_app.reports.colours import Scale
from bids_app.reports.page import part_name, render
from bids_app.reports.raster import Tile
from bids_app.settings import Level
from bids_app.threads import each

Maps = Mapping[str, np.ndarray]  # by structure


@dataclass(frozen=True)
class Bar:
    scale: Scale
    units: str
    ends: bool = True  # whether values may lie beyond the scale


@dataclass(frozen=True, eq=False)
class Drawing:
    """What a figure shows, from whatever side, in a report or in print."""

    title: str
    maps: Maps
    paint: Callable[[Tile, np.ndarray], np.ndarray]  # a structure's map, as a picture
    bar: Bar | None = None
    legend: Sequence[tuple[str, str]] = ()  # colours in CSS, and what they mean
    outlined: Maps = field(default_factory=dict)  # V, true or false
    outline_name: str = ""
    searched: Maps = field(default_factory=dict)  # V, true within the mask of the tests
    remark: str = ""  # stands over the pictures
    note: str = ""  # stands beneath them

    def picture(self, tile: Tile) -> np.ndarray:
        """Height x width x RGB."""
        pixels = self.paint(tile, self.maps[tile.structure])
        for sets, colour in ((self.searched, colours.SEARCHED), (self.outlined, (0, 0, 0))):
            members = sets.get(tile.structure)
            if members is not None and members.any():
                pixels[tile.view.edge(members)] = colour
        return pixels

    @property
    def outlines(self) -> list[tuple[str, str]]:
        """The legend's entries for its lines: colours in CSS, and what they enclose."""
        entries = []
        if any(members.any() for members in self.outlined.values()):
            entries.append(("#000000", self.outline_name))
        if self.searched:
            entries.append((colours.css(colours.SEARCHED), "mask: only this was tested"))
        return entries


def paint_values(tile: Tile, values: np.ndarray, scale: Scale) -> np.ndarray:
    return tile.view.picture(scale.paint(tile.view.sample(values), tile.ground))


def paint_sets(
    tile: Tile, sets: np.ndarray, layers: Sequence[tuple[int, np.ndarray]]
) -> np.ndarray:
    """Each layer's row of ``sets`` (N x V, 0 or 1) in its colour, the later over the earlier."""
    pixels = np.repeat(tile.ground[:, None], 3, axis=1)
    pixels[np.isnan(tile.view.sample(sets[0]))] = colours.NOT_FITTED
    for row, colour in layers:
        if (sets[row] > 0).any():
            pixels[tile.view.sample(sets[row]) >= 0.5] = colour
    return tile.view.picture(pixels)


def nested_layers(levels: Sequence[Level]) -> list[tuple[int, np.ndarray]]:
    """Each level's row and colour, in the order that leaves the highest thresholds on top."""
    layers: list[tuple[int, np.ndarray]] = []
    for negative in (False, True):
        rows = [row for row, level in enumerate(levels) if (level.sign < 0) == negative]
        rows.sort(key=lambda row: levels[row].threshold)
        layers += zip(rows, colours.level_colours(len(rows), negative=negative), strict=False)
    return layers


def gradient(bar: np.ndarray) -> str:
    return f"linear-gradient(to right,{','.join(map(colours.css, bar))})"


def values_drawing(
    values: Maps, scale: Scale, title: str, units: str, ends: bool = True
) -> Drawing:
    """A map (V in each structure) with its colour bar."""
    return Drawing(
        title, values, lambda tile, own: paint_values(tile, own, scale), Bar(scale, units, ends)
    )


def sets_drawing(
    sets: Maps, layers: Sequence[tuple[int, np.ndarray]], names: Sequence[str], title: str
) -> Drawing:
    """Sets (N x V in each structure), nested in one picture. ``names`` are those of their rows."""
    legend, is_empty = [], True
    for row, colour in layers:
        found = any((one[row] > 0).any() for one in sets.values())
        legend.append((colours.css(colour), f"{names[row]}{'' if found else ': none'}"))
        is_empty &= not found
    return Drawing(
        title,
        sets,
        lambda tile, own: paint_sets(tile, own, layers),
        legend=legend,
        remark="Nothing is active" if is_empty else "",
    )


def mask_drawing(masks: Maps) -> Drawing:
    def count(fitted: bool) -> str:
        totals: dict[str, int] = {}
        for structure, mask in masks.items():
            noun = "voxels" if structure == SUBCORTEX else "vertices"
            totals[noun] = totals.get(noun, 0) + int(np.sum(mask == fitted))
        return ", ".join(f"{total:,} {noun}" for noun, total in totals.items())

    sets = {structure: np.where(mask, 0.0, np.nan)[None] for structure, mask in masks.items()}
    legend = [
        (colours.css([colours.CORTEX] * 3), f"fitted: {count(True)}"),
        (colours.css(colours.NOT_FITTED), f"not fitted: {count(False)}"),
    ]
    return Drawing("Mask", sets, lambda tile, own: paint_sets(tile, own, []), legend=legend)


def key_drawing(lattice: Lattice) -> Drawing:
    """Which outline is which. A structure's left and right have one colour."""
    words = [part_name(name.removesuffix("_LEFT").removesuffix("_RIGHT")) for name in lattice.names]
    names, kinds = np.unique(words, return_inverse=True)
    tints = colours.distinct_colours(len(names))

    def paint(tile: Tile, own: np.ndarray) -> np.ndarray:
        return tile.view.picture(tints[tile.view.sample(own).astype(int)])

    legend = list(zip(map(colours.css, tints), names, strict=True))
    return Drawing("Structures", {SUBCORTEX: kinds[lattice.parts]}, paint, legend=legend)


def values_figure(
    tiles: Sequence[Tile], values: Maps, scale: Scale, *, title: str, units: str, ends: bool = True
) -> Markup:
    return figure(values_drawing(values, scale, title, units, ends), tiles)


def sets_figure(
    tiles: Sequence[Tile],
    sets: Maps,
    layers: Sequence[tuple[int, np.ndarray]],
    names: Sequence[str],
    *,
    title: str,
    note: str,
) -> Markup:
    return figure(replace(sets_drawing(sets, layers, names, title), note=note), tiles)


def figure(drawing: Drawing, tiles: Sequence[Tile], arguments: Sequence[str] = ()) -> Markup:
    """The drawing as HTML. With these ``arguments``, surfbayes-figure saves the same."""
    images: dict[str, list[dict[str, object]]] = {"views": [], "slices": []}
    tiles = [tile for tile in tiles if tile.structure in drawing.maps]

    def picture(tile: Tile) -> str:
        return _data_url(drawing.picture(tile), tile.structure == SUBCORTEX)

    pixels = sum(tile.view.covered.size for tile in tiles)
    for tile, source in zip(tiles, each(picture, tiles, pixels), strict=True):
        height, width = tile.view.covered.shape
        images["slices" if tile.structure == SUBCORTEX else "views"].append(
            {"label": tile.label, "source": source, "width": width, "height": height}
        )
    return render(
        "figure",
        drawing=drawing,
        gradient=drawing.bar and gradient(drawing.bar.scale.bar(51)),
        command=arguments and shlex.join(["surfbayes-figure", *arguments]),
        **images,
    )


def _data_url(pixels: np.ndarray, is_slice: bool) -> str:
    buffer, image = io.BytesIO(), Image.fromarray(pixels)
    if is_slice:  # voxels are flat squares, which PNG keeps exact and small
        image.save(buffer, "PNG", compress_level=4)
    else:  # full colour resolution keeps the edges of small regions sharp
        image.save(buffer, "JPEG", quality=85, subsampling=0)
    kind = "png" if is_slice else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
