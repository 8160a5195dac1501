"""A stored classical fit: plain arrays and a JSON record, in one .npz file."""

import json
from pathlib import Path

import numpy as np

from bids_app.derivatives.record import FitRecord, from_plain, to_plain
from bids_app.errors import DataError
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.glm.classical import ClassicalFit

FORMAT_VERSION = 1


def save_classical(path: Path, fit: ClassicalFit, record: FitRecord) -> None:
    text = json.dumps({"FormatVersion": FORMAT_VERSION, **to_plain(record)})
    write_arrays(path, {**fit.to_arrays(), "record": np.array(text)})


def read_classical_record(path: Path) -> FitRecord:
    record = json.loads(str(read_arrays(path, ["record"])["record"]))
    if record["FormatVersion"] > FORMAT_VERSION:
        raise DataError(f"{path} was written by a newer surfbayes. Upgrade surfbayes to read it.")
    return from_plain(record, FitRecord)


def load_classical(path: Path) -> ClassicalFit:
    fit = ClassicalFit.from_arrays(read_arrays(path).get)
    if fit is None:
        raise DataError(f"{path} holds no classical fit. Run the participant level again.")
    return fit
