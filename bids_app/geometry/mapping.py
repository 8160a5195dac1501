"""The HCP pipelines' way from a volume to the surface, as one sparse operator for each run.

``Sampler`` and ``Chain`` depend on the anatomy alone, so they are built once. A run then decides
which voxels are good, and with that which vertices must be filled from their neighbours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from bids_app.geometry.geodesic import dilation_operator, path_graph
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid, ribbon_weights
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.geometry.weights import filled_rows, has_signal, restrict, sound_volumes

SMOOTHING_FWHM = 2.0  # mm
_NEIGHBOURHOOD_SIGMA = 5.0  # mm
_NOISY_DEVIATIONS = 0.5
_NATIVE_DILATION, _TARGET_DILATION = 10.0, 30.0  # mm
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Sampler:
    """How a mesh lies in a grid. Only the N ``voxels`` that matter are kept, by their numbers."""

    grid: Grid
    voxels: np.ndarray
    ribbon: np.ndarray  # N: whether each lies in the ribbon
    weights: sparse.csr_array  # V x N, for ribbon-constrained mapping
    reach: sparse.csr_array  # V x N: those voxels, and the one that holds the vertex

    @classmethod
    def between(cls, white: Mesh, pial: Mesh, grid: Grid, ribbon: np.ndarray) -> "Sampler":
        """``ribbon`` marks the grid's voxels that lie in the cortex of either hemisphere."""
        weights = ribbon_weights(white, pial, grid)
        home = grid.voxels((white.vertices + pial.vertices) / 2)
        inside = np.flatnonzero(home >= 0)
        ones = np.ones(len(inside), dtype=np.float32)
        reach = weights + sparse.csr_array((ones, (inside, home[inside])), shape=weights.shape)
        voxels = np.union1d(np.flatnonzero(ribbon), reach.indices)
        return cls(grid, voxels, ribbon[voxels], weights[:, voxels], reach[:, voxels])


@dataclass(frozen=True, eq=False)
class Chain:
    """The steps on the surface, from the mesh that samples the volume to the target mesh."""

    native_graph: sparse.csr_array
    native_mask: np.ndarray
    resampling: sparse.csr_array
    target_graph: sparse.csr_array
    target_mask: np.ndarray
    smoothing: sparse.csr_array

    @classmethod
    def linking(
        cls,
        native: Mesh,
        native_mask: np.ndarray,
        resampling: sparse.csr_array | None,
        target: Mesh,
        target_mask: np.ndarray,
    ) -> "Chain":
        """Both meshes are midthicknesses. ``resampling`` is None if they are the same."""
        graph = path_graph(target)
        smoothing = smoothing_operator(target, SMOOTHING_FWHM, target_mask)
        if resampling is None:
            same = sparse.eye_array(target.n_vertices, dtype=np.float32, format="csr")
            return cls(graph, native_mask, same, graph, target_mask, smoothing)
        return cls(path_graph(native), native_mask, resampling, graph, target_mask, smoothing)


@dataclass(frozen=True, eq=False)
class VoxelNoise:
    """Of N voxels, over a run's sound volumes. The numbers are zero where there is no signal."""

    signal: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    roughness: np.ndarray  # the sd of the second differences

    @classmethod
    def of(cls, series: np.ndarray) -> "VoxelNoise":
        """From a series, time x N. It is taken in parts, since it may fill much of the memory."""
        signal, sound = has_signal(series), sound_volumes(series)
        mean, sd, roughness = np.zeros((3, len(signal)))
        step = max(1, _VALUES_AT_ONCE // len(series))
        for start in range(0, len(signal), step):
            own = slice(start, start + step)
            part = series[sound, own].astype(np.float64)
            part[:, ~signal[own]] = 0
            mean[own], sd[own] = part.mean(axis=0), part.std(axis=0)
            if len(part) >= 4:
                roughness[own] = np.diff(part, 2, axis=0).std(axis=0)
        return cls(signal, mean, sd, roughness)

    def take(self, voxels: np.ndarray) -> "VoxelNoise":
        return VoxelNoise(*(values[voxels] for values in vars(self).values()))


def good_voxels(noise: VoxelNoise, sampler: Sampler) -> np.ndarray:
    """Which of the sampler's voxels are not much noisier than the ribbon around them.

    The HCP judges by the coefficient of variation alone, which takes a strong response for noise.
    So a voxel is also kept if its second differences, which a slow response hardly enters, pass
    the same test. A series without a baseline has no such coefficient, and keeps every voxel.
    """
    mean, sd, ribbon = noise.mean, noise.sd, sampler.ribbon & noise.signal
    if not noise.roughness[ribbon].any() or np.median(mean[ribbon] / sd[ribbon]) < 1:
        return noise.signal
    return quiet_voxels(mean, sd, sampler) | quiet_voxels(mean, noise.roughness, sampler)


def quiet_voxels(mean: np.ndarray, sd: np.ndarray, sampler: Sampler) -> np.ndarray:
    """The HCP's test: ``sd / mean``, relative to its local level in the ribbon, is not high."""
    usable = (mean > 0) & (sd > 0)
    ribbon = sampler.ribbon & usable
    if not ribbon.any():
        return ribbon
    noise = np.divide(sd, mean, out=np.zeros(len(sd)), where=usable)
    total, weight = _blurred(noise * ribbon, sampler), _blurred(ribbon, sampler)
    relative = np.divide(noise * weight, total, out=np.full(len(sd), np.inf), where=total > 0)
    # The floor keeps rounding from splitting voxels that are all equally noisy.
    spread = max(relative[ribbon].std(), 1e-4)
    return usable & (relative < relative[ribbon].mean() + _NOISY_DEVIATIONS * spread)


def _blurred(values: np.ndarray, sampler: Sampler) -> np.ndarray:
    grid = sampler.grid
    volume = np.zeros(grid.n_voxels)
    volume[sampler.voxels] = values
    sigmas = _NEIGHBOURHOOD_SIGMA / grid.voxel_size[::-1]
    blurred = gaussian_filter(volume.reshape(grid.shape[::-1]), sigmas, mode="constant")
    return blurred.ravel()[sampler.voxels]


def projection(noise: VoxelNoise, sampler: Sampler, chain: Chain) -> sparse.csr_array:
    """The V x N weights that bring one run from the sampler's voxels to the target mesh.

    Dilation fills only cortex that the scan covered. The rest, and the medial wall, get no weights.
    """
    scanned = sampler.reach @ noise.signal > 0
    weights = restrict(sampler.weights, good_voxels(noise, sampler))

    dilation = dilation_operator(chain.native_graph, filled_rows(weights), _NATIVE_DILATION)
    weights = restrict(dilation, rows=chain.native_mask & scanned) @ weights
    weights = restrict(chain.resampling, filled_rows(weights)) @ weights

    wanted = chain.target_mask & (chain.resampling @ scanned > 0.5)
    dilation = dilation_operator(chain.target_graph, filled_rows(weights), _TARGET_DILATION)
    weights = restrict(dilation, rows=wanted) @ weights
    filled = filled_rows(weights)
    return restrict(chain.smoothing, filled, filled) @ weights
