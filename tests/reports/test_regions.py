import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bids_app.geometry.mesh import Mesh
from bids_app.inference.regions import Patchwork, text_cell, write_regions
from bids_app.reports.cortex import Level

SIDE = 12
CORNERS = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].reshape(-1, 1)
GRID = Mesh(
    2 * np.mgrid[:SIDE, :SIDE].reshape(2, -1).T,
    np.vstack([CORNERS + np.array([0, step, SIDE + 1]) for step in (1, SIDE)]),
)
PATCHWORK = Patchwork.from_mesh("L", GRID)
ABOVE, BELOW = Level("above 0", 0, False), Level("below -0", 0, True)


def block():
    active = np.zeros((SIDE, SIDE))
    active[2:5, 3:7] = 1
    active[0] = np.nan
    return active.ravel()


@given(st.integers(0, 10_000))
def test_regions_are_the_connected_parts_that_scipy_finds(seed):
    effect = np.random.default_rng(seed).normal(size=(SIDE, SIDE))
    labels, count = ndimage.label(effect > 0.5, [[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    expected = {(effect[labels == n].max(), (labels == n).sum()) for n in range(1, count + 1)}
    regions = PATCHWORK.regions(ABOVE, effect.ravel() > 0.5, effect.ravel(), np.ones(SIDE**2))
    assert {(region.peak, region.vertices) for region in regions} == expected


def test_the_table_holds_area_peak_interval_and_place(tmp_path):
    effect = np.arange(SIDE**2) / 100
    regions = PATCHWORK.regions(ABOVE, block(), effect, np.full(SIDE**2, 0.04))
    write_regions(tmp_path / "regions.tsv", "a - b", regions, "percent signal change")
    table = pd.read_csv(tmp_path / "regions.tsv", sep="\t")
    assert table.to_dict("records") == [
        pytest.approx(
            {
                "contrast": "a - b", "map": "above 0", "hemisphere": "L", "vertices": 12,
                "area_mm2": 48, "peak_effect": 0.54, "peak_low": 0.148, "peak_high": 0.932,
                "peak_vertex": 54, "x": 8, "y": 12, "z": 0,
            },
            abs=1e-4,
        )
    ]  # fmt: skip
    assert list(pd.read_json(tmp_path / "regions.json")) == list(table)


def test_the_peak_of_a_negative_region_is_its_lowest_effect():
    (region,) = PATCHWORK.regions(BELOW, block(), -np.arange(SIDE**2), np.ones(SIDE**2))
    assert (region.vertex, region.peak) == (54, -54)


def test_with_nothing_active_the_table_is_its_header(tmp_path):
    regions = PATCHWORK.regions(ABOVE, 0 * block(), block(), block())
    write_regions(tmp_path / "regions.tsv", "a", regions, "")
    assert pd.read_csv(tmp_path / "regions.tsv", sep="\t").shape == (0, 12)


@given(st.text("=+-@\t\r\n \"',;1a", min_size=1).filter(str.strip), st.sampled_from("\t,;"))
def test_any_name_stays_one_cell_of_text_in_a_spreadsheet(name, delimiter):
    ((cell,),) = csv.reader(io.StringIO(text_cell(name)), delimiter=delimiter)
    assert cell.lstrip()[0] not in "=+-@"
    assert "".join(cell.split()).endswith("".join(name.split()))
