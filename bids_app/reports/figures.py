"""Pictures of maps, with the cortex's views and the subcortex's slices on one colour scale."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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


def values_figure(
    tiles: Sequence[Tile], values: Maps, scale: Scale, *, title: str, units: str, ends: bool = True
) -> Markup:
    """A map with its colour bar. ``ends`` says that values may lie beyond the scale."""
    bar = {"scale": scale, "gradient": gradient(scale.bar(51)), "units": units, "ends": ends}
    return _figure(title, tiles, values, lambda tile, own: paint_values(tile, own, scale), bar=bar)


def sets_figure(
    tiles: Sequence[Tile],
    sets: Maps,
    layers: Sequence[tuple[int, np.ndarray]],
    names: Sequence[str],
    *,
    title: str,
    note: str,
) -> Markup:
    """The active sets, nested in one picture. ``names`` are those of their rows."""
    legend = []
    for row, colour in layers:
        found = any((one[row] > 0).any() for one in sets.values())
        legend.append((colours.css(colour), f"{names[row]}{'' if found else ': none'}"))
    remark = "" if any((one > 0).any() for one in sets.values()) else "Nothing is active"
    words = {"legend": legend, "remark": remark, "note": note}
    return _figure(title, tiles, sets, lambda tile, own: paint_sets(tile, own, layers), **words)


def mask_figure(tiles: Sequence[Tile], masks: Maps) -> Markup:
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
    return _figure("Mask", tiles, sets, lambda tile, own: paint_sets(tile, own, []), legend=legend)


def key_figure(tiles: Sequence[Tile], lattice: Lattice) -> Markup:
    """Which outline is which. A structure's left and right have one colour."""
    words = [part_name(name.removesuffix("_LEFT").removesuffix("_RIGHT")) for name in lattice.names]
    names, kinds = np.unique(words, return_inverse=True)
    tints = colours.distinct_colours(len(names))

    def paint(tile: Tile, own: np.ndarray) -> np.ndarray:
        return tile.view.picture(tints[tile.view.sample(own).astype(int)])

    legend = list(zip(map(colours.css, tints), names, strict=True))
    return _figure("Structures", tiles, {SUBCORTEX: kinds[lattice.parts]}, paint, legend=legend)


def _figure(
    title: str,
    tiles: Sequence[Tile],
    maps: Maps,
    paint: Callable[[Tile, np.ndarray], np.ndarray],
    **more: Any,
) -> Markup:
    images: dict[str, list[dict[str, object]]] = {"views": [], "slices": []}
    tiles = [tile for tile in tiles if tile.structure in maps]

    def picture(tile: Tile) -> str:
        return _data_url(paint(tile, maps[tile.structure]), tile.structure == SUBCORTEX)

    pixels = sum(tile.view.covered.size for tile in tiles)
    for tile, source in zip(tiles, each(picture, tiles, pixels), strict=True):
        height, width = tile.view.covered.shape
        images["slices" if tile.structure == SUBCORTEX else "views"].append(
            {"label": tile.label, "source": source, "width": width, "height": height}
        )
    absent: dict[str, Any] = {"bar": None, "legend": [], "remark": "", "note": ""}
    return render("figure", title=title, **images, **(absent | more))


def _data_url(pixels: np.ndarray, is_slice: bool) -> str:
    buffer, image = io.BytesIO(), Image.fromarray(pixels)
    if is_slice:  # voxels are flat squares, which PNG keeps exact and small
        image.save(buffer, "PNG", compress_level=4)
    else:  # full colour resolution keeps the edges of small regions sharp
        image.save(buffer, "JPEG", quality=85, subsampling=0)
    kind = "png" if is_slice else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
