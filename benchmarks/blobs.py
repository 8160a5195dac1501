"""Blobs that lie well apart, so that each is found or missed by itself."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.sparse.csgraph import dijkstra

from bids_app.geometry.geodesic import path_graph

# The radius, in mm, at which a blob has fallen smoothly to zero. Its FWHM is 1.08 times that.
CORTEX = {"compact": (6, 9), "medium": (9, 15), "broad": (18, 26)}
SUBCORTEX = {"compact": (7, 7), "medium": (12, 12)}
_NUCLEI = ("PUTAMEN", "CAUDATE", "THALAMUS", "HIPPOCAMPUS", "AMYGDALA")
_ON_CORTEX, _GAP_MM = 8, 10

_graph = lru_cache(maxsize=4)(path_graph)


@dataclass(frozen=True)
class Blobs:
    shape: np.ndarray  # V, with peaks of 1
    members: list  # each blob's locations

    def least(self, p):
        """Each blob's least value of a map."""
        return np.array([np.nanmin(p[own]) for own in self.members])


def kinds_for(recording):
    return CORTEX if recording.structure.dimension == 2 else SUBCORTEX


def make_blobs(recording, kind, random):
    """Eight on a hemisphere; or one in each of ten nuclei, which ends at that one's border."""
    structure, mask, radii = (
        recording.structure,
        recording.evidence.mask,
        kinds_for(recording)[kind],
    )
    if structure.dimension == 2:
        distances = _on_cortex(structure, mask, 2 * radii[1] + _GAP_MM, random)
    else:
        distances = _in_nuclei(structure, mask, random)
    shape, members = np.zeros(structure.size), []
    for mm in distances:
        radius = random.uniform(*radii)
        members.append(np.flatnonzero(mask & (mm < radius)))
        shape[members[-1]] = (1 - (mm[members[-1]] / radius) ** 2) ** 2
    return Blobs(shape, members)


def around(structure, centre, radius):
    """The distance along the cortex from one vertex; infinite beyond the radius."""
    return dijkstra(_graph(structure.shape), indices=centre, limit=radius)


def _on_cortex(structure, mask, apart, random):
    free = mask.copy()
    for _ in range(_ON_CORTEX):
        if free.any():
            mm = around(structure, random.choice(np.flatnonzero(free)), apart)
            free &= np.isinf(mm)
            yield mm


def _in_nuclei(structure, mask, random):
    for nucleus, side in product(_NUCLEI, ("LEFT", "RIGHT")):
        inside = mask & (structure.parts == f"{nucleus}_{side}")
        mm = np.linalg.norm(structure.points - random.choice(structure.points[inside]), axis=1)
        yield np.where(inside, mm, np.inf)
