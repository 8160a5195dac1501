"""Against TMB and the excursions package, on the problem that tests/data/README.md describes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bids_app import Mesh, fit_glm
from tests.dense import relative_error


@pytest.fixture(scope="module")
def reference():
    with np.load(Path(__file__).parents[1] / "data" / "two-fields.npz") as file:
        return dict(file)


@pytest.fixture(scope="module")
def fit(reference):
    return fit_glm(
        reference["bold"],
        pd.DataFrame(reference["design"], columns=["a", "b"]),
        Mesh(reference["vertices"], reference["faces"]),
        mask=reference["mask"],
        scale=False,
        ar_order=0,
        noise_model="global",
        uncertainty="independent",
        hyperprior="flat",
        integration="mode",
    )


@pytest.mark.parametrize(("name", "rows"), [("kappa", [0, 1]), ("tau", [2, 3])])
def test_the_hyperparameters_and_their_intervals_match(reference, fit, name, rows):
    sd = np.sqrt(np.diag(np.linalg.inv(reference["log_hessian"])))[rows]
    table = np.log(fit.hyperparameters)
    assert (np.abs(table[name] - np.log(reference[name])) < sd / 2).all()
    np.testing.assert_allclose(table[f"{name}_high"] - table[f"{name}_low"], 3.92 * sd, rtol=0.1)


@pytest.mark.parametrize(("row", "name"), [(0, "a"), (1, "b")])
def test_the_mean_and_sd_match(reference, fit, row, name):
    effect, mask = fit.contrast(name), reference["mask"]
    assert relative_error(effect.mean[mask], reference["mean"][row, mask]) < 0.02
    assert np.median(np.abs(effect.sd / reference["sd"][row] - 1)[mask]) < 0.05
    assert np.isnan(effect.mean[~mask]).all()


def test_the_excursion_sets_match_in_size(reference, fit):
    effect = fit.contrast("a")
    for threshold, function in zip(reference["thresholds"], reference["excursion"], strict=True):
        ours, theirs = np.sum(effect.excursion(threshold) >= 0.95), np.sum(function >= 0.95)
        assert abs(ours - theirs) <= max(3, 0.08 * theirs)
