"""Pictures of maps on the inflated cortex, from outside, inside and below each hemisphere."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from PIL import Image

from bids_app.derivatives.results import Anatomy
from bids_app.reports import colours
from bids_app.reports.colours import Scale
from bids_app.reports.page import SIDES, render
from bids_app.reports.raster import FROM_LEFT, FROM_RIGHT, View, rasterise
from bids_app.settings import Level

_WIDTH = 420
_CAMERAS = {
    ("L", "lateral"): FROM_LEFT,
    ("R", "lateral"): FROM_RIGHT,
    ("L", "medial"): FROM_RIGHT,
    ("R", "medial"): FROM_LEFT,
    # The front points the same way as in the lateral view, and the lateral edge is up.
    ("L", "ventral"): np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
    ("R", "ventral"): np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]),
}

Maps = Mapping[str, np.ndarray]  # by hemisphere


@dataclass(frozen=True, eq=False)
class Tile:
    """One view of a hemisphere, with the grey level of each pixel's sulcal shading."""

    hemi: str
    label: str
    view: View
    ground: np.ndarray


def shading(anatomy: Anatomy) -> np.ndarray:
    depth = np.zeros(anatomy.midthickness.n_vertices) if anatomy.sulc is None else anatomy.sulc
    return colours.sulcal_shading(depth)


def make_tiles(anatomies: Mapping[str, Anatomy], width: int = _WIDTH) -> list[Tile]:
    """The lateral views, left before right, then the medial and the ventral ones."""
    meshes = {hemi: one.inflated or one.midthickness for hemi, one in anatomies.items()}
    extent = np.max([np.ptp(mesh.vertices, axis=0) for mesh in meshes.values()], axis=0)
    tiles = []
    for (hemi, aspect), camera in _CAMERAS.items():
        if hemi in meshes:
            across, up = np.abs(camera[:2]) @ extent
            height = round(width * np.clip(up / (across or 1), 0.25, 1))
            view = rasterise(meshes[hemi], camera, width, height)
            ground = view.sample(shading(anatomies[hemi]))
            tiles.append(Tile(hemi, f"{SIDES[hemi]} {aspect}", view, ground))
    return tiles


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
    images = _images(tiles, values, lambda tile: paint_values(tile, values[tile.hemi], scale))
    return render("cortex", title=title, images=images, bar=bar, legend=[], remark="")


def sets_figure(
    tiles: Sequence[Tile], sets: Maps, levels: Sequence[Level], *, title: str, unit: str
) -> Markup:
    """The active sets, nested in one picture."""
    layers = nested_layers(levels)
    legend = []
    for row, colour in layers:
        found = any((one[row] > 0).any() for one in sets.values())
        legend.append((colours.css(colour), f"{levels[row].name}{unit}{'' if found else ': none'}"))
    images = _images(tiles, sets, lambda tile: paint_sets(tile, sets[tile.hemi], layers))
    remark = "" if any((one > 0).any() for one in sets.values()) else "Nothing is active"
    return render("cortex", title=title, images=images, bar=None, legend=legend, remark=remark)


def mask_figure(tiles: Sequence[Tile], masks: Maps) -> Markup:
    sets = {hemi: np.where(mask, 0.0, np.nan)[None] for hemi, mask in masks.items()}
    images = _images(tiles, sets, lambda tile: paint_sets(tile, sets[tile.hemi], []))
    fitted = sum(int(mask.sum()) for mask in masks.values())
    left_out = sum(map(len, masks.values())) - fitted
    legend = [
        (colours.css([colours.CORTEX] * 3), f"fitted: {fitted:,} vertices"),
        (colours.css(colours.NOT_FITTED), f"not fitted: {left_out:,}"),
    ]
    return render("cortex", title="Mask", images=images, bar=None, legend=legend, remark="")


def _images(
    tiles: Sequence[Tile], maps: Maps, paint: Callable[[Tile], np.ndarray]
) -> list[dict[str, object]]:
    images = []
    for tile in tiles:
        if tile.hemi in maps:
            buffer = io.BytesIO()
            # Full colour resolution keeps the edges of small regions sharp.
            Image.fromarray(paint(tile)).save(buffer, "JPEG", quality=85, subsampling=0)
            height, width = tile.view.covered.shape
            data = base64.b64encode(buffer.getvalue()).decode()
            images.append({"label": tile.label, "data": data, "width": width, "height": height})
    return images
