"""Views of the inflated cortex."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_app.derivatives.results import Anatomy
from bids_app.reports import colours
from bids_app.reports.page import SIDES
from bids_app.reports.raster import FROM_FRONT, FROM_LEFT, FROM_RIGHT, Tile, rasterise
from bids_app.threads import each

_WIDTH = 420
_FROM_BEHIND = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
# From below and from above, the front points the same way as in the lateral view.
_CAMERAS = {
    "lateral": {"L": FROM_LEFT, "R": FROM_RIGHT},
    "medial": {"L": FROM_RIGHT, "R": FROM_LEFT},
    "ventral": {
        "L": np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
        "R": np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]),
    },
    "dorsal": {
        "L": np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]),
        "R": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    },
    "anterior": {"L": FROM_FRONT, "R": FROM_FRONT},
    "posterior": {"L": _FROM_BEHIND, "R": _FROM_BEHIND},
}
VIEWS = tuple(_CAMERAS)
USUAL_VIEWS = ("lateral", "medial", "ventral")


def shading(anatomy: Anatomy) -> np.ndarray:
    depth = np.zeros(anatomy.midthickness.n_vertices) if anatomy.sulc is None else anatomy.sulc
    return colours.sulcal_shading(depth)


def make_tiles(
    anatomies: Mapping[str, Anatomy], width: int = _WIDTH, views: Sequence[str] = USUAL_VIEWS
) -> list[Tile]:
    """Each view in turn, left before right, on one scale. A lateral one is ``width`` pixels."""
    if not anatomies:
        return []
    meshes = {hemi: one.inflated or one.midthickness for hemi, one in anatomies.items()}
    extent = np.max([np.ptp(mesh.vertices, axis=0) for mesh in meshes.values()], axis=0)

    def tile(side: tuple[str, str]) -> Tile:
        hemi, aspect = side
        camera = _CAMERAS[aspect][hemi]
        shares = np.clip(np.abs(camera[:2]) @ extent / (extent[1] or 1), 0.25, 1)
        view = rasterise(meshes[hemi], camera, round(width * shares[0]), round(width * shares[1]))
        return Tile(hemi, f"{SIDES[hemi]} {aspect}", view, view.sample(shading(anatomies[hemi])))

    sides = [(hemi, aspect) for aspect in views for hemi in SIDES if hemi in meshes]
    return each(tile, sides, width**2)
