"""Views of the inflated cortex, from outside, inside and below each hemisphere."""

from collections.abc import Mapping

import numpy as np

from bids_app.derivatives.results import Anatomy
from bids_app.reports import colours
from bids_app.reports.page import SIDES
from bids_app.reports.raster import FROM_LEFT, FROM_RIGHT, Tile, rasterise
from bids_app.threads import each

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


def shading(anatomy: Anatomy) -> np.ndarray:
    depth = np.zeros(anatomy.midthickness.n_vertices) if anatomy.sulc is None else anatomy.sulc
    return colours.sulcal_shading(depth)


def make_tiles(anatomies: Mapping[str, Anatomy], width: int = _WIDTH) -> list[Tile]:
    """The lateral views, left before right, then the medial and the ventral ones."""
    if not anatomies:
        return []
    meshes = {hemi: one.inflated or one.midthickness for hemi, one in anatomies.items()}
    extent = np.max([np.ptp(mesh.vertices, axis=0) for mesh in meshes.values()], axis=0)

    def tile(side: tuple[str, str]) -> Tile:
        (hemi, aspect), camera = side, _CAMERAS[side]
        across, up = np.abs(camera[:2]) @ extent
        height = round(width * np.clip(up / (across or 1), 0.25, 1))
        view = rasterise(meshes[hemi], camera, width, height)
        return Tile(hemi, f"{SIDES[hemi]} {aspect}", view, view.sample(shading(anatomies[hemi])))

    return each(tile, [side for side in _CAMERAS if side[0] in meshes], width**2)
