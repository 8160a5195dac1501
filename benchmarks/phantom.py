"""The slice, mesh and activation of the simulation in section 4 of Mejia et al."""

from dataclasses import dataclass

import numpy as np
from nilearn.datasets import load_mni152_gm_template
from scipy.ndimage import distance_transform_edt, map_coordinates, uniform_filter
from scipy.spatial import Delaunay

from bids_app.geometry.mesh import Mesh

SHAPE, VOXELS = (46, 55), 1256
VOXEL_MM = 192 / max(SHAPE)  # the paper's field of view
CUT_OFF = 0.85  # FWHMs from a blob's centre; the paper does not give it
# Each blob's voxel, its FWHM in mm, and its weight in the two tasks.
_BLOBS = (((11, 37), 10, (1, 0)), ((35, 28), 15, (1, 0.5)), ((18, 11), 20, (0, 0.5)))
# The boundary layers: the spacing of their vertices, and their distances from the brain, in voxels.
_LAYERS = ((2, 1.5, 4), (4, 6, 14))
_MARGIN = 16
_HEIGHT_MM = 8


@dataclass(frozen=True, eq=False)
class Phantom:
    """The mesh's first vertices are the voxels in ``brain``; the boundary layers follow."""

    brain: np.ndarray
    mesh: Mesh
    baseline: np.ndarray
    blobs: np.ndarray  # tasks x vertices, for a peak of 1

    @property
    def mask(self):
        return np.arange(self.mesh.n_vertices) < VOXELS

    def image(self, values):
        image = np.full(SHAPE, np.nan)
        image[self.brain] = values[:VOXELS]
        return image.T


def _grey_matter():
    """An axial slice through the ventricles, on the 4 mm grid whose size the paper's has."""
    template = load_mni152_gm_template(resolution=1)
    x, y = 4 * np.indices(SHAPE) - np.array([90, 126])[:, None, None]
    places = np.stack([x, y, np.full(SHAPE, _HEIGHT_MM), np.ones(SHAPE)])
    voxels = np.tensordot(np.linalg.inv(template.affine)[:3], places, 1)
    return map_coordinates(uniform_filter(template.get_fdata(dtype=np.float32), 5), voxels, order=1)


def _boundary(brain):
    distance = distance_transform_edt(~np.pad(brain, _MARGIN))
    for spacing, near, far in _LAYERS:
        points = np.argwhere((distance >= near) & (distance <= far))
        yield points[(points % spacing == 0).all(axis=1)] - _MARGIN


def make_phantom():
    grey = _grey_matter()
    brain = np.zeros(SHAPE, bool)
    brain.flat[np.argsort(-grey, axis=None, kind="stable")[:VOXELS]] = True
    points = np.concatenate([np.argwhere(brain), *_boundary(brain)])
    baseline, blobs = np.zeros(len(points)), np.zeros((2, len(points)))
    baseline[:VOXELS] = 100 * grey[brain]
    for centre, fwhm, weights in _BLOBS:
        distance = VOXEL_MM * np.linalg.norm(points[:VOXELS] - centre, axis=1) / fwhm
        blobs[:, :VOXELS] += np.outer(weights, 0.5 ** (4 * distance**2) * (distance <= CUT_OFF))
    return Phantom(brain, Mesh(VOXEL_MM * points, Delaunay(points).simplices), baseline, blobs)
