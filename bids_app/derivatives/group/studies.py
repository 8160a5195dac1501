"""What one step gathered of a group's fits, so that each model need not read them all again."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.bundles import pack, unpack
from bids_app.geometry.structure import Structure
from bids_app.group.study import FitSummary, Participant, Study
from bids_app.spatial.hyperprior import Gaussian


def save_study(path: Path, study: Study) -> None:
    """All but its participants."""
    values = vars(study) | {
        "structure": study.structure.shape,
        "name": study.structure.name,
        "summaries": [
            [vars(fit) | {"theta": vars(fit.theta)} for fit in own] for own in study.summaries
        ],
    }
    del values["participants"]
    write_arrays(path, pack(values))


def load_study(path: Path, participants: Sequence[Participant]) -> Study:
    values = unpack(read_arrays(path))
    values["structure"] = Structure(values["structure"], values.pop("name"))
    values["summaries"] = tuple(tuple(map(_summary, own)) for own in values["summaries"])
    values["fields"] = tuple(values["fields"])
    return Study(tuple(participants), **values)


def _summary(plain: dict) -> FitSummary:
    theta = Gaussian(**{name: np.array(values) for name, values in plain["theta"].items()})
    fields, streams = tuple(plain["fields"]), tuple(plain["streams"])
    return FitSummary(fields, theta, plain["unit"], streams, plain["converged"])
