"""Reading a stored fit of either method."""

from pathlib import Path

from bids_app.derivatives.classical import load_classical, read_classical_record
from bids_app.derivatives.record import FitRecord
from bids_app.derivatives.store import load_fit, read_record
from bids_app.glm.classical import ClassicalFit
from bids_app.spatial.model import SpatialFit


def load_stored(path: Path, method: str) -> SpatialFit | ClassicalFit:
    return load_classical(path) if method == "classical" else load_fit(path)


def stored_record(path: Path, method: str) -> FitRecord:
    return read_classical_record(path) if method == "classical" else read_record(path)
