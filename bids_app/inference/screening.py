"""Whether a structure responds to the task at all, asked before any prior is fitted."""

from collections.abc import Sequence

import numpy as np

from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import RunEvidence
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.settings import ModelSettings
from bids_app.spatial.hyperparameters import Convergence
from bids_app.spatial.hyperprior import Gaussian
from bids_app.spatial.model import SpatialFit


def least_region_p(runs: Sequence[RunEvidence], structure: Structure, structures: int) -> float:
    """The least p of a region in the F test of all fields, corrected over ``structures``."""
    fields = len(runs[0].fields)
    # The test of regions leaves the prior aside, so any hyperparameters serve.
    theta = Gaussian(np.zeros((fields, 2)), np.eye(2 * fields))
    seeds = tuple(f"run-{number}" for number in range(len(runs)))
    no_search = Convergence(False, 0, 0, "")
    fit = SpatialFit(tuple(runs), seeds, structure, ModelSettings(), theta, no_search)
    test = Unsmoothed(fit).f_test(np.eye(fields)[fit.present])
    return float(np.nanmin(test.p(1, structures)))
