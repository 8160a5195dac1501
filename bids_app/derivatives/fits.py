"""Reading a stored fit of either method, and the maps of its noise."""

from pathlib import Path

import numpy as np

from bids_app.derivatives.classical import load_classical, read_classical_record
from bids_app.derivatives.record import FitRecord
from bids_app.derivatives.store import load_fit, read_record
from bids_app.derivatives.surfaces import noise_arrays
from bids_app.geometry.structure import Structure
from bids_app.glm.classical import ClassicalFit
from bids_app.spatial.model import SpatialFit


def load_stored(path: Path, method: str) -> SpatialFit | ClassicalFit:
    return load_classical(path) if method == "classical" else load_fit(path)


def stored_record(path: Path, method: str) -> FitRecord:
    return read_classical_record(path) if method == "classical" else read_record(path)


def noise_maps(structure: Structure, fit: SpatialFit) -> dict[str, np.ndarray]:
    """The mask, and the runs' mean AR coefficients and variance, on the outputs' locations."""
    order = max(run.ar.shape[1] for run in fit.runs)
    ar = np.mean([np.pad(run.ar, ((0, 0), (0, order - run.ar.shape[1]))) for run in fit.runs], 0)
    variance = np.where(fit.mask, np.mean([run.variance for run in fit.runs], axis=0), np.nan)
    shown = structure.to_output(variance).astype(np.float32)
    return noise_arrays(structure, fit.mask, ar) | {"noise_variance": shown}
