"""What one spatial model covers, and its place in the output."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_app.geometry.fem import Elements, finite_elements
from bids_app.geometry.lattice import Lattice, lattice_elements, lattice_smoothing, links
from bids_app.geometry.mesh import Mesh, edges, vertex_areas
from bids_app.geometry.resampling import nearest_operator
from bids_app.geometry.smoothing import FWHM_PER_SIGMA, smoothing_operator
from bids_app.geometry.weights import average, finite_columns, restrict

SUBCORTEX = "subcortex"
CIFTI_NAMES = {"L": "CORTEX_LEFT", "R": "CORTEX_RIGHT"}

Shape = Mesh | Lattice


@dataclass(frozen=True, eq=False)
class Structure:
    """The V locations that one model is fitted on: a hemisphere's vertices, or a CIFTI's voxels."""

    shape: Shape
    name: str = ""  # L, R or subcortex
    output_shape: Shape | None = None  # if it is not ``shape``
    output_weights: sparse.csr_array | None = None  # if its locations are others

    @property
    def dimension(self) -> int:
        return 2 if isinstance(self.shape, Mesh) else 3

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def points(self) -> np.ndarray:
        """V x 3, in mm."""
        return self.shape.vertices if isinstance(self.shape, Mesh) else self.shape.points

    @cached_property
    def extents(self) -> np.ndarray:
        """Each location's area in mm², or its volume in mm³."""
        return vertex_areas(self.shape) if isinstance(self.shape, Mesh) else self.mass

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each pair of adjacent locations once, E x 2."""
        return edges(self.shape) if isinstance(self.shape, Mesh) else links(self.shape)

    @cached_property
    def squared_lengths(self) -> np.ndarray:
        """Of those pairs, in mm²."""
        return np.sum(np.diff(self.points[self.neighbours], axis=1) ** 2, axis=(1, 2))

    def pairs_within(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs in a mask, as numbers among its locations; and their squared lengths."""
        inside = mask[self.neighbours[:, 0]] & mask[self.neighbours[:, 1]]
        pairs = (np.cumsum(mask) - 1)[self.neighbours.compress(inside, axis=0)]
        return pairs, self.squared_lengths[inside]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The same pairs as a V x V matrix, with each on one side of the diagonal only."""
        ones = np.ones(len(self.neighbours), bool)
        return sparse.csr_array((ones, tuple(self.neighbours.T)), shape=(self.size, self.size))

    @cached_property
    def parts(self) -> np.ndarray:
        """Each location's CIFTI structure, such as CORTEX_LEFT or PUTAMEN_RIGHT."""
        if isinstance(self.shape, Mesh):
            return np.full(self.size, CIFTI_NAMES.get(self.name, "CORTEX"))
        return self.shape.names[self.shape.parts]

    def mostly_missing(self, mask: np.ndarray) -> list[str]:
        """The parts that have less than half of their locations in the mask."""
        names, parts = np.unique(self.parts, return_inverse=True)
        return names[2 * np.bincount(parts, mask) < np.bincount(parts)].tolist()

    def hemispheres(self, locations: np.ndarray) -> list[str | None]:
        """L or R for each of these locations; None for a part such as the brain stem."""
        sides = {"LEFT": "L", "RIGHT": "R"}
        return [sides.get(part.rpartition("_")[2]) for part in self.parts[locations]]

    @property
    def mass(self) -> np.ndarray:
        """C: the extents, but never zero."""
        return self._elements.mass

    @property
    def stiffness(self) -> sparse.csr_array:
        """G, V x V."""
        return self._elements.stiffness

    @cached_property
    def _elements(self) -> Elements:
        if isinstance(self.shape, Mesh):
            return finite_elements(self.shape)
        return lattice_elements(self.shape)

    def smoothing(self, fwhm: float, mask: np.ndarray) -> sparse.csr_array:
        """The V x V weights of a Gaussian kernel of ``fwhm`` mm, within the mask."""
        if isinstance(self.shape, Mesh):
            return smoothing_operator(self.shape, fwhm, mask)
        return lattice_smoothing(self.shape, fwhm / FWHM_PER_SIGMA, mask)

    @cached_property
    def output(self) -> "Structure":
        """The structure that the maps are written on."""
        return self if self.output_shape is None else Structure(self.output_shape, self.name)

    def to_output(self, maps: np.ndarray, nearest: bool = False) -> np.ndarray:
        """Bring maps (V, or N x V) to the output. A place that was not fitted is NaN.

        ``nearest`` copies values instead of interpolating, so that a set stays a set and still
        agrees with its probabilities.
        """
        if self.output_weights is None:
            return maps
        fitted, closest = finite_columns(maps), nearest_operator(self.output_weights)
        weights = closest if nearest else self.output_weights
        return average(restrict(weights, fitted, closest @ fitted > 0), maps)
