"""What one spatial model covers, and its place in the output."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_app.geometry.fem import Elements, finite_elements
from bids_app.geometry.mesh import Mesh, edges, vertex_areas
from bids_app.geometry.resampling import nearest_operator
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.geometry.weights import average, finite_columns, restrict


@dataclass(frozen=True, eq=False)
class Structure:
    """A hemisphere's V locations, on which a model is fitted."""

    shape: Mesh
    name: str = ""  # L or R
    output_shape: Mesh | None = None  # if it is not ``shape``
    output_weights: sparse.csr_array | None = None  # if its locations are others

    @property
    def dimension(self) -> int:
        return 2

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def points(self) -> np.ndarray:
        """V x 3, in mm."""
        return self.shape.vertices

    @cached_property
    def extents(self) -> np.ndarray:
        """Each location's area, in mm²."""
        return vertex_areas(self.shape)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each pair of adjacent locations once, E x 2."""
        return edges(self.shape)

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
        return finite_elements(self.shape)

    def smoothing(self, fwhm: float, mask: np.ndarray) -> sparse.csr_array:
        """The V x V weights of a Gaussian kernel of ``fwhm`` mm, within the mask."""
        return smoothing_operator(self.shape, fwhm, mask)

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
