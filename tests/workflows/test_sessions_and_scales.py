"""Pooled sessions, and contrasts between conditions of unequal duration."""

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import compute_regressor, run_glm

from bids_app import load_fit
from bids_app.cli import simulate
from tests.brains import noise, write_gifti
from tests.commands import succeed
from tests.study import QUICK, TOP, VERTICES, one, sidecar, values, write_study

LEFT = "contrast-lefthand_stat-"


def test_pooled_sessions_give_one_map_that_is_surer_than_each(tmp_path):
    bids = write_study(tmp_path / "bids", sizes=lambda _, session: 1 + (session == "post"))
    succeed(bids, tmp_path / "apart", "participant", *QUICK)
    succeed(bids, tmp_path / "pooled", "participant", *QUICK, "--pool-sessions")
    assert not list((tmp_path / "pooled").rglob("*ses-*statmap*"))
    apart = [values(tmp_path / "apart", f"ses-{own}_*{LEFT}effect") for own in ("pre", "post")]
    assert abs(values(tmp_path / "pooled", LEFT + "effect") - np.mean(apart, axis=0))[0, TOP] < 0.3
    pooled = values(tmp_path / "pooled", LEFT + "variance")
    assert pooled[0, TOP] < values(tmp_path / "apart", f"ses-post_*{LEFT}variance")[0, TOP]


def test_a_difference_of_unequal_durations_has_nilearns_t(tmp_path):
    """Both conditions have the same response for each second, so nothing differs."""
    bids, out = write_study(tmp_path / "bids"), tmp_path / "out"
    events = simulate.make_events()
    events.loc[events["trial_type"] == "right hand", "duration"] = 3.0
    simulate.write_table(one(bids, "*events.tsv"), events)
    times = simulate.TR * np.arange(simulate.VOLUMES)
    raw = np.hstack([
        compute_regressor((own.onset, own.duration, np.ones(len(own))), "spm", times)[0]
        for _, own in events.groupby("trial_type")
    ])  # fmt: skip
    bold = noise(len(times), VERTICES) + 2 * raw.sum(axis=1, keepdims=True)
    write_gifti(one(bids, "*bold.func.gii"), bold, "L")
    options = "--classical", "--classical-fwhm", 0, "--ar-order", 0
    succeed(bids, out, "participant", *QUICK, *options, "--contrast", "d=left hand - right hand")

    nuisance = pd.read_table(one(out, "*design.tsv")).iloc[:, 2:]
    columns = np.column_stack([raw, nuisance, np.ones(len(times))])
    weights = np.r_[1, -1, np.zeros(columns.shape[1] - 2)]
    theirs = compute_contrast(*run_glm(bold, columns, "ols"), weights, "t").stat()
    np.testing.assert_allclose(
        values(out, "contrast-d_stat-t_desc-classical")[0], theirs, atol=0.05
    )
    assert not values(out, "contrast-d_stat-active").any()
    (used,) = sidecar(out, "contrast-d_stat-effect")["WeightsUsed"]
    assert abs(used["right hand"]) > 1.5 * used["left hand"]
    effect = load_fit(one(out, "*den-300_fit.npz")).contrast("left hand - right hand")
    np.testing.assert_allclose(effect.mean, values(out, "contrast-d_stat-effect")[0], atol=1e-6)
