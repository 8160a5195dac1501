"""Whether a structure responds to the task at all, asked before any prior is fitted."""

from collections.abc import Sequence

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import RunEvidence
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.spatial.model import Runs


def least_region_p(runs: Sequence[RunEvidence], structure: Structure, structures: int) -> float:
    """The least p of a region in the F test of all fields, corrected over ``structures``."""
    together = Runs(tuple(runs), tuple(f"run-{number}" for number in range(len(runs))))
    test = Unsmoothed(together, structure).f_test(np.eye(len(together.fields))[together.present])
    return float(np.nanmin(test.p(1, structures)))
