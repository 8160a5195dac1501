"""Figures at print size, for the Python interface and for surfbayes-figure."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_app.derivatives.results import Anatomy
from bids_app.errors import DataError, UsageError
from bids_app.formats.atomic import write_bytes
from bids_app.geometry.inflation import inflate, sulcal_depth
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import SUBCORTEX, Structure
from bids_app.reports import colours, cortex
from bids_app.reports.figures import Bar, Drawing, values_drawing
from bids_app.reports.page import SIDES, short
from bids_app.reports.raster import FROM_ABOVE, FROM_FRONT, FROM_LEFT, FROM_RIGHT, Tile, rasterise
from bids_app.reports.slices import PLANES, Slices
from bids_app.wording import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 300
# In mm. The width is that of two columns in most journals.
_WIDTH, _MARGIN, _LINE, _BAR = 180.0, 2.0, 4.0, 12.0
_PIXELS = round(_WIDTH / 25.4 * _DPI)
_POINTS = 7  # the size of all text but the title
_FLAT = 0.2  # thickness over length
_HEMISPHERE_MM = (100, 300)  # from front to back


@dataclass(frozen=True, eq=False)
class Brain:
    """What maps are drawn on: hemispheres, voxels, or both."""

    anatomies: Mapping[str, Anatomy] = field(default_factory=dict)
    lattice: Lattice | None = None
    activity: np.ndarray | None = None  # by voxel: slices cut the regions where it is above 0
    ground: np.ndarray | None = None  # by voxel: the grey level beneath the map

    def rows(self, views: Sequence[str] | None) -> list[list[Tile]]:
        """The pictures of these views, by default the usual ones, as they stand on the page."""
        offered = [*(cortex.VIEWS if self.anatomies else ()), *(PLANES if self.lattice else ())]
        if views is None:
            views = [view for view in offered if view in (*cortex.USUAL_VIEWS, "axial")]
        chosen = list(dict.fromkeys([views] if isinstance(views, str) else views))
        if not chosen or not set(chosen) <= set(offered):
            raise UsageError(f"The views of this map are {listed(offered)}; got {chosen}.")
        rows = self._cortex_rows([view for view in chosen if view in cortex.VIEWS])
        across = 6 if len(chosen) > 1 else 3
        for plane in (view for view in chosen if view in PLANES):
            assert self.lattice is not None
            slices = Slices(self.lattice, plane, _PIXELS // across, self.ground)
            tiles = [slices.tile(level) for level in slices.choose(self.activity)]
            rows += [tiles[start : start + across] for start in range(0, len(tiles), across)]
        return rows

    def _cortex_rows(self, views: Sequence[str]) -> list[list[Tile]]:
        """A row for each hemisphere, or both in one row if there is one view."""
        if not views:
            return []
        tiles = cortex.make_tiles(self.anatomies, _PIXELS // max(len(views), 2), views)
        if len(views) == 1:
            return [tiles[::-1] if views[0] == "anterior" else tiles]
        rows = ([tile for tile in tiles if tile.structure == hemi] for hemi in SIDES)
        return [row for row in rows if row]


def plot_effect(
    shape: Mesh | Lattice,
    values: np.ndarray,
    *,
    active: np.ndarray | None = None,
    title: str = "",
    units: str = "",
    views: Sequence[str] | None = None,
    vmax: float | None = None,
    hemisphere: str = "",
) -> "Figure":
    """Draw ``values`` (V) on a mesh or voxels, with an outline around the ``active`` locations.

    A hemisphere is inflated, and voxels are sliced. Unless ``views`` are given, a flat mesh is
    seen face on, and one that is no hemisphere from its left and its right.
    """
    from matplotlib import pyplot

    size = Structure(shape).size
    for name, array in (("values", values), ("active", active)):
        if array is not None and np.shape(array) != (size,):
            raise DataError(
                f"{name} must hold one value for each of the {size} locations; "
                f"got shape {np.shape(array)}."
            )
    if vmax is not None and not 0 < vmax < math.inf:
        raise UsageError(f"vmax must be a number above 0; got {vmax!r}.")
    if isinstance(shape, Lattice):
        rows = Brain(lattice=shape, activity=active).rows(views)
    else:
        rows = _mesh_rows(shape, hemisphere, views)
    key, scale = rows[0][0].structure, colours.effect_scale([values]).limited(vmax)
    drawing = values_drawing({key: values}, scale, title, units)
    if active is not None:
        drawing = replace(drawing, outlined={key: np.asarray(active) > 0}, outline_name="active")
    return lay_out(pyplot.figure(), drawing, rows)


def _mesh_rows(mesh: Mesh, name: str, views: Sequence[str] | None) -> list[list[Tile]]:
    extent, x = np.ptp(mesh.vertices, axis=0), mesh.vertices[:, 0]
    is_flat = extent.min() < _FLAT * np.median(extent)
    is_whole = not is_flat and _HEMISPHERE_MM[0] < extent[1] < _HEMISPHERE_MM[1]
    # Only a mesh that lies to one side of the midline says by itself which hemisphere it is.
    if name not in SIDES and abs(x.mean()) > extent[0] / 4:
        name = "L" if x.mean() < 0 else "R"
    if views is None and not (is_whole and name in SIDES):
        cameras = {"From the left": FROM_LEFT, "From the right": FROM_RIGHT}
        if is_flat:
            cameras = {"": (FROM_RIGHT, FROM_FRONT, FROM_ABOVE)[int(extent.argmin())]}
        seen = {label: rasterise(mesh, camera, 1000, 750) for label, camera in cameras.items()}
        grey = np.float32(colours.CORTEX)
        return [[Tile("", key, own, np.full(len(own.light), grey)) for key, own in seen.items()]]
    if name not in SIDES:
        raise UsageError(
            "This mesh is centred on x = 0, so its views cannot be named by side. Leave out views, "
            "or fit on a hemisphere's midthickness."
        )
    anatomy = Anatomy(mesh, None, None)
    if is_whole:
        anatomy = Anatomy(mesh, inflate(mesh), sulcal_depth(mesh))
    return Brain({name: anatomy}).rows(views)


def lay_out(figure: "Figure", drawing: Drawing, rows: Sequence[Sequence[Tile]]) -> "Figure":
    """Fill ``figure`` with a title, the rows of pictures, and the colour bar or the legend."""
    rows = [row for row in rows if row[0].structure in drawing.maps]
    width = _WIDTH if max(map(len, rows)) > 1 else _WIDTH / 2
    title = textwrap.fill(drawing.title, int(width / 2), break_long_words=False)
    entries = len(drawing.legend) + len(drawing.outlines)
    columns = int(width // 45)
    foot = _MARGIN + _LINE * math.ceil(entries / columns)
    top = _MARGIN + (title.count("\n") + 1.5) * _LINE * bool(title)

    boxes = []  # of each tile: its left, its top from the figure's, its width and its height
    for row in rows:
        heights, widths = np.transpose([tile.view.covered.shape for tile in row])
        mm = min((width - _MARGIN * (len(row) + 1)) / widths.sum(), _WIDTH / 2 / widths.max())
        left = (width - mm * widths.sum() - _MARGIN * (len(row) - 1)) / 2
        top += mm * heights.max()
        for tile, across, up in zip(row, mm * widths, mm * heights, strict=True):
            boxes.append((tile, left, top - up, across, up))
            left += across + _MARGIN
        top += 1.3 * _LINE
    height = top + _BAR * bool(drawing.bar) + foot

    figure.set_size_inches(width / 25.4, height / 25.4)
    figure.set_layout_engine("none")
    figure.suptitle(title, y=1 - _MARGIN / height, fontsize=_POINTS + 2, parse_math=False)
    for tile, left, above, across, up in boxes:
        box = left / width, 1 - (above + up) / height, across / width, up / height
        _add_picture(figure, box, drawing.picture(tile), tile)
    if drawing.bar:
        share = 60 / width
        _add_bar(
            figure, (0.5 - share / 2, 1 - (top + 3.5) / height, share, 2.5 / height), drawing.bar
        )
    if entries:
        _add_legend(figure, drawing, columns)
    return figure


Box = tuple[float, float, float, float]  # left, bottom, width and height, as shares of the figure


def _add_picture(figure: "Figure", box: Box, picture: np.ndarray, tile: Tile) -> None:
    axis = figure.add_axes(box)
    axis.imshow(picture, interpolation="none")
    axis.set_axis_off()
    labels = {0.5: tile.label}
    if tile.structure == SUBCORTEX and tile.sides:
        labels |= {0.12: tile.sides[0], 0.88: tile.sides[1]}
    for x, text in labels.items():
        axis.text(x, -0.01, text, ha="center", va="top", size=_POINTS, transform=axis.transAxes)


def _add_bar(figure: "Figure", box: Box, bar: Bar) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    scale = bar.scale
    norm = (LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high)
    key = ScalarMappable(norm, ListedColormap(scale.bar().clip(0, 255) / 255))
    extend = ("both" if scale.low else "max") if bar.ends else "neither"
    drawn = figure.colorbar(key, figure.add_axes(box), orientation="horizontal", extend=extend)
    ticks = [scale.low, scale.middle, scale.high]
    if scale.least > scale.high / 20:  # else its label would lie on that of zero
        ticks[1:2] = [-scale.least, scale.least] if scale.low < 0 else [scale.least]
    drawn.set_ticks(ticks, labels=[short(float(f"{tick:.4g}")) for tick in ticks])
    drawn.minorticks_off()
    drawn.ax.spines[:].set_linewidth(0.4)
    drawn.ax.tick_params(labelsize=_POINTS, length=2, width=0.4, pad=1.5)
    drawn.set_label(bar.units, size=_POINTS, labelpad=1.5, parse_math=False)


def _add_legend(figure: "Figure", drawing: Drawing, columns: int) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(color=colour, label=text) for colour, text in drawing.legend]
    patches += [
        Patch(facecolor="none", edgecolor=colour, linewidth=0.6, label=text)
        for colour, text in drawing.outlines
    ]
    figure.legend(
        handles=patches, loc="lower center", ncols=columns, fontsize=_POINTS, frameon=False
    )


def save(drawing: Drawing, rows: Sequence[Sequence[Tile]], path: Path) -> None:
    """Write a PNG, PDF or SVG file. In the last two the text stays text."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42, "svg.fonttype": "none", "savefig.bbox": None}):
        lay_out(Figure(), drawing, rows).savefig(content, format=path.suffix[1:].lower(), dpi=_DPI)
    write_bytes(path, content.getvalue())
