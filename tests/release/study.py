"""The studies and the options that the releases were pinned with."""

from functools import cache

import numpy as np
import pandas as pd

from bids_app import fit_glm, fit_group
from tests import grayordinates
from tests.study import QUICK, TRUTH, cortex, write_study

OPTIONS = (*QUICK, "--classical", "--contrast", "difference=left hand - right hand")
NEW_CONTRAST = ("--contrast", "both=(left hand + right hand) / 2")
STRUCTURES = ("L", "subcortex")


def write_inputs(folder):
    return write_study(folder, 4, hemispheres="LR")


def write_brains(folder):
    """A CIFTI study with a subcortex, in ``folder``/bids. Returns it, and its options."""
    bids = grayordinates.write_study(folder / "bids", 4, STRUCTURES)
    keys = np.concatenate([TRUTH[0] > 1, 2 * (grayordinates.BLOB > 1)])
    atlas = grayordinates.write_atlas(folder / "atlas.dlabel.nii", keys, ["a", "b"], STRUCTURES)
    return bids, (*OPTIONS, "--atlas", atlas, "--f-contrast", "any=left hand;right hand")


@cache
def python_objects():
    """One of each kind of object that the public functions return."""
    rng, mesh = np.random.default_rng(0), cortex("L")
    design = pd.DataFrame({"a": rng.normal(size=40)})
    fit = fit_glm(rng.normal(100, 1, (40, mesh.n_vertices)), design, mesh, ar_order=1, draws=20)
    group = fit_group([fit], model="joint")
    return {"mesh": mesh, "fit": fit, "effect": fit.contrast("a"), "group": group}
