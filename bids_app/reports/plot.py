"""A matplotlib figure of one map, for the Python interface."""

from typing import TYPE_CHECKING

import numpy as np

from bids_app.errors import DataError
from bids_app.geometry.mesh import Mesh
from bids_app.reports import colours
from bids_app.reports.raster import FROM_ABOVE, FROM_FRONT, FROM_LEFT, FROM_RIGHT, View, rasterise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _HEIGHT = 800, 600
_FLAT = 0.2  # thickness over length


def plot_effect(
    mesh: Mesh,
    values: np.ndarray,
    *,
    active: np.ndarray | None = None,
    title: str = "",
    units: str = "",
) -> "Figure":
    """Draw ``values`` on ``mesh``, with an outline around the ``active`` vertices.

    A flat mesh is seen face on, and any other from its left and its right.
    """
    from matplotlib import pyplot
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    for name, array in (("values", values), ("active", active)):
        if array is not None and np.shape(array) != (mesh.n_vertices,):
            raise DataError(
                f"{name} must hold one value for each of the mesh's {mesh.n_vertices} vertices; "
                f"got shape {np.shape(array)}."
            )
    scale = colours.effect_scale([values])
    cameras = _cameras(mesh)
    figure = pyplot.figure(figsize=(4 * len(cameras) + 1.2, 3.6), layout="constrained")
    axes = figure.subplots(1, len(cameras), squeeze=False)[0]
    for axis, (label, camera) in zip(axes, cameras.items(), strict=True):
        view = rasterise(mesh, camera, _WIDTH, _HEIGHT)
        image = view.picture(scale.paint(view.sample(values), np.array(colours.CORTEX)))
        if active is not None:
            image[_outline(view, active)] = 0
        axis.imshow(image)
        axis.set_title(label, fontsize="medium")
        axis.set_axis_off()
    key = ScalarMappable(Normalize(scale.low, scale.high), ListedColormap(scale.bar() / 255))
    bar = figure.colorbar(key, ax=list(axes), shrink=0.75, extend="both")
    bar.set_label(units, parse_math=False)
    figure.suptitle(title, parse_math=False)
    return figure


def _cameras(mesh: Mesh) -> dict[str, np.ndarray]:
    extent = np.ptp(mesh.vertices, axis=0)
    if extent.min() < _FLAT * np.median(extent):
        return {"": (FROM_RIGHT, FROM_FRONT, FROM_ABOVE)[int(extent.argmin())]}
    return {"From the left": FROM_LEFT, "From the right": FROM_RIGHT}


def _outline(view: View, active: np.ndarray) -> np.ndarray:
    from scipy.ndimage import binary_dilation, binary_erosion

    inside = np.zeros_like(view.covered)
    inside[view.covered] = view.sample(np.asarray(active) > 0) >= 0.5
    return binary_dilation(inside) & ~binary_erosion(inside)
