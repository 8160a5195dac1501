import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bids_app.derivatives.tables import describe_columns, table_bytes, text_cell
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.inference.regions import keep_significant, region_table
from bids_app.settings import Level

SIDE = 12
CORNERS = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].reshape(-1, 1)
GRID = Mesh(
    2 * np.mgrid[:SIDE, :SIDE].reshape(2, -1).T,
    np.vstack([CORNERS + np.array([0, step, SIDE + 1]) for step in (1, SIDE)]),
)
ABOVE, BELOW = Level(0, 1), Level(0, -1)


def regions_of(level, active, effect, variance):
    maps = {"active": active, "effect": effect, "variance": variance, "fwer": variance / 4}
    return region_table(Structure(GRID, "L"), maps, level.name, level.sign)


def written(regions):
    return pd.read_csv(io.BytesIO(table_bytes(regions)), sep="\t")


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
    regions = regions_of(ABOVE, effect.ravel() > 0.5, effect.ravel(), np.ones(SIDE**2))
    assert set(zip(regions["peak_effect"], regions["vertices"], strict=True)) == expected


def test_the_table_holds_area_peak_interval_and_place():
    effect = np.arange(SIDE**2) / 100
    regions = regions_of(ABOVE, block(), effect, np.full(SIDE**2, 0.04))
    table = written(regions.assign(contrast="a - b"))
    assert table.to_dict("records") == [
        pytest.approx(
            {
                "contrast": "a - b", "map": "above 0", "hemisphere": "L", "vertices": 12,
                "area_mm2": 48, "peak_effect": 0.54, "peak_low": 0.148, "peak_high": 0.932,
                "peak_vertex": 54, "x": 8, "y": 12, "z": 0, "p_fwer": 0.01,
                "structure": "CORTEX_LEFT", "label": np.nan, "volume_mm3": np.nan,
                "peak_z": np.nan,
            },
            abs=1e-4,
            nan_ok=True,
        )
    ]  # fmt: skip
    assert list(describe_columns(table, "percent signal change")) == list(table)


def test_the_peak_of_a_negative_region_is_its_lowest_effect():
    (region,) = regions_of(BELOW, block(), -np.arange(SIDE**2), np.ones(SIDE**2)).itertuples()
    assert (region.peak_vertex, region.peak_effect) == (54, -54)


def test_a_part_stands_whole_if_any_of_it_lies_in_a_region_that_passes():
    active, p = block(), np.ones(SIDE**2)
    active[-1], p[-1], p[54] = 1, 0.06, 0.05
    assert keep_significant(Structure(GRID), active, p.astype(np.float32), 0.05) == 1
    np.testing.assert_array_equal(active, block())


def test_with_nothing_active_the_table_is_its_header():
    regions = regions_of(ABOVE, 0 * block(), block(), block())
    assert written(regions.assign(contrast="a")).shape == (0, 17)


@given(st.text("=+-@\t\r\n \"',;1a", min_size=1).filter(str.strip), st.sampled_from("\t,;"))
def test_any_name_stays_one_cell_of_text_in_a_spreadsheet(name, delimiter):
    ((cell,),) = csv.reader(io.StringIO(text_cell(name)), delimiter=delimiter)
    assert cell.lstrip()[0] not in "=+-@"
    assert "".join(cell.split()).endswith("".join(name.split()))
