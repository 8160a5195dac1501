"""Regions of interest in release 0.2's stored fits."""

import shutil

import pandas as pd
import pytest

from bids_app import load_fit
from tests.commands import succeed
from tests.release.study import write_brains
from tests.study import VERTICES, one


@pytest.mark.slow
def test_a_group_measures_regions_in_them_but_has_no_time_courses(stored_brains, tmp_path):
    out = shutil.copytree(stored_brains, tmp_path / "out")
    bids, options = write_brains(tmp_path)
    regions = "--roi", "cortex=CORTEX_LEFT", "--roi", "both=CORTEX_LEFT + PUTAMEN_LEFT"
    said = succeed(bids, out, "group", *options, *regions)
    assert "has no time courses. An earlier release fitted it" in said
    people = pd.read_table(one(out, "*desc-participants_rois.tsv")).query("contrast == 'left hand'")
    fit = load_fit(one(out / "sub-01", "*hemi-L_space-fsLR_den-300_fit.npz"))
    expected = fit.contrast("left hand").roi([True] * VERTICES)
    assert people.iloc[0]["t"] == pytest.approx(expected["t"], rel=1e-3)
    assert pd.read_table(one(out, "*desc-population_rois.tsv"))["p"].notna().all()
