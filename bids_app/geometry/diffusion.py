"""Quick, approximate smoothing by repeated averaging of neighbours."""

import numpy as np
from scipy import sparse

from bids_app.geometry.structure import Structure
from bids_app.threads import each

# Bounds the work on a mesh that is far finer than the kernel, as one in metres would be.
_MOST_STEPS = 200
_COLUMNS = 16  # that are smoothed together, and stay in the cache


def diffuse(values: np.ndarray, structure: Structure, mask: np.ndarray, fwhm: float) -> np.ndarray:
    """Smooth ``values`` (one row per masked location) by about ``fwhm`` mm, within the mask.

    Each result is a weighted mean of the inputs, with weights that are never negative.
    """
    return Diffusion(structure, mask, fwhm)(values)


class Diffusion:
    """The same, made once for many sets of values."""

    def __init__(self, structure: Structure, mask: np.ndarray, fwhm: float) -> None:
        pairs, squared_lengths = structure.pairs_within(mask)
        self._steps = 0
        if not len(pairs) or not fwhm:
            return
        # A whole step to a random neighbour shares the squared edge among the axes' variances.
        whole_steps = fwhm**2 / (8 * np.log(2)) / (squared_lengths.mean() / structure.dimension)
        self._steps = min(int(np.ceil(whole_steps / 0.75)), _MOST_STEPS)
        rate = min(whole_steps / self._steps, 0.75)

        size = np.count_nonzero(mask)
        links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
        links = links + links.T
        degree = links.sum(axis=1)
        move = sparse.diags_array(rate / np.maximum(degree, 1)) @ links
        self._step = sparse.csr_array(move + sparse.diags_array(1 - rate * (degree > 0)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self._steps:
            return values
        step = self._step.astype(np.result_type(values, np.float32), copy=False)

        def smooth(columns: np.ndarray) -> np.ndarray:
            for _ in range(self._steps):
                columns = step @ columns
            return columns

        if values.ndim == 1 or values.shape[1] <= _COLUMNS:
            return smooth(values)
        parts = np.array_split(values, -(-values.shape[1] // _COLUMNS), axis=1)
        return np.hstack(each(smooth, parts, len(values)))
