"""The medial wall of fsaverage, at any density, from its outline on the sphere.

An outline needs no download, so the mask is the same on every machine. Nothing that nilearn ships
stands in for FreeSurfer's cortex label: of the 888 left vertices outside it on fsaverage5, only 302
have no thickness, and the flat map keeps 264 while it cuts through the visual cortex.
"""

import numpy as np

from bids_app.geometry.mesh import Mesh

# The direction of the wall's middle from the sphere's centre.
_MIDDLE = {"L": (0.69, 0.31, -0.65), "R": (-0.73, 0.48, -0.48)}
# Degrees of arc from there to the edge of FreeSurfer's cortex label, at every 10 degrees of bearing
# from the direction of +z. They were measured on fsaverage5, by a logistic fit to the label.
_REACH = {
    "L": (
        *(37, 39, 40, 41, 41, 42, 43, 43, 39, 33, 30, 27, 28, 27, 27, 27, 28, 30),
        *(32, 33, 35, 41, 46, 51, 64, 33, 27, 21, 20, 17, 19, 20, 24, 30, 35, 35),
    ),
    "R": (
        *(38, 37, 36, 32, 25, 20, 19, 19, 19, 19, 27, 25, 58, 57, 46, 43, 37, 33),
        *(30, 29, 28, 28, 27, 26, 27, 28, 28, 27, 35, 41, 46, 43, 41, 42, 41, 38),
    ),
}


def fsaverage_cortex(sphere: Mesh, hemi: str) -> np.ndarray:
    """Which vertices of an fsaverage ``sphere``, centred on the origin, lie off the medial wall."""
    points = _unit(sphere.vertices)
    middle = _unit(np.array(_MIDDLE[hemi]))
    north = _unit(np.array([0, 0, 1]) - middle[2] * middle)
    east = np.cross(middle, north)
    bearing = np.degrees(np.arctan2(points @ east, points @ north))
    distance = np.degrees(np.arccos(np.clip(points @ middle, -1, 1)))
    return distance >= np.interp(bearing, np.arange(0, 360, 10), _REACH[hemi], period=360)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
