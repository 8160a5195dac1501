"""Subcortical regions that may only echo the cortex beside them.

The fusiform gyrus lies on the cerebellum, and the insula beside the putamen. Blurring and small
errors of registration carry a strong response across such a boundary.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from bids_app.geometry.structure import Structure
from bids_app.inference.regions import connected_parts

REACH_MM = 6.0  # from a voxel's centre to the cortex's midthickness
STRONGER = 1.5  # times the region's own peak


def stronger_neighbours(
    subcortex: Structure,
    active: np.ndarray,
    height: np.ndarray,
    cortex: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """For each voxel of an active region, the cortex that it touches and that is much stronger.

    ``active`` and ``height`` have a value for each voxel. ``cortex`` has, by name, the vertices
    (V x 3, in the voxels' space) and their heights. The result is a name, or None, for each voxel.
    """
    found = np.full(subcortex.size, None, object)
    members, parts = np.flatnonzero(active), connected_parts(subcortex, active)
    peaks = np.full(parts.max(initial=-1) + 1, -np.inf)
    np.maximum.at(peaks, parts, height[members])
    to_beat, voxels = STRONGER * peaks, KDTree(subcortex.points[members])
    for name, (points, heights) in cortex.items():
        strong = np.flatnonzero(heights >= to_beat.min(initial=np.inf))
        near = voxels.sparse_distance_matrix(
            KDTree(points[strong]), REACH_MM, output_type="ndarray"
        )
        beside = np.full(len(peaks), -np.inf)
        np.maximum.at(beside, parts[near["i"]], heights[strong[near["j"]]])
        found[members[(beside >= to_beat)[parts]]] = name
        to_beat = np.maximum(to_beat, beside)
    return found
