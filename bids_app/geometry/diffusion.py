"""Quick, approximate smoothing by repeated averaging of neighbours."""

import numpy as np
from scipy import sparse

from bids_app.geometry.structure import Structure

# Bounds the work on a mesh that is far finer than the kernel, as one in metres would be.
_MOST_STEPS = 200


def diffuse(values: np.ndarray, structure: Structure, mask: np.ndarray, fwhm: float) -> np.ndarray:
    """Smooth ``values`` (one row per masked location) by about ``fwhm`` mm, within the mask.

    Each result is a weighted mean of the inputs, with weights that are never negative.
    """
    pairs = structure.neighbours
    pairs = pairs[mask[pairs].all(axis=1)]
    if not len(pairs) or not fwhm:
        return values
    squared_length = np.mean(np.sum(np.diff(structure.points[pairs], axis=1) ** 2, axis=2))
    # A whole step to a random neighbour shares the squared edge among the axes' variances.
    whole_steps = fwhm**2 / (8 * np.log(2)) / (squared_length / structure.dimension)
    steps = min(int(np.ceil(whole_steps / 0.75)), _MOST_STEPS)
    rate = min(whole_steps / steps, 0.75)

    start, end = (np.cumsum(mask) - 1)[pairs].T
    size = len(values)
    links = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
    links = links + links.T
    degree = links.sum(axis=1)
    move = sparse.diags_array(rate / np.maximum(degree, 1)) @ links
    step = sparse.csr_array(move + sparse.diags_array(1 - rate * (degree > 0)))
    step = step.astype(np.result_type(values, np.float32))
    for _ in range(steps):
        values = step @ values
    return values
