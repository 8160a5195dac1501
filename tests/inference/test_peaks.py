"""The table of peaks, and its ties to that of regions."""

import io

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist, pdist

from bids_app.derivatives.tables import describe_columns, table_bytes
from bids_app.geometry.structure import Structure
from bids_app.inference.peaks import PEAKS_APART_MM, find_peaks
from bids_app.inference.tables import join_structures, structure_tables
from bids_app.settings import ActivationSettings
from tests.brains import voxel_box

SHAPE = (14, 9, 5)
BOX = Structure(voxel_box(SHAPE, ["THALAMUS_LEFT"]))
BOTH = ActivationSettings((1.0, 0.0), direction="both")


def random_maps(seed):
    z = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 1).ravel()
    z *= 3 / z.std()
    return {
        "effect": z[None] / 10,
        "variance": np.full((1, BOX.size), 0.01),
        "z": z[None],
        "fwer": np.where([z > 3.1, z < -3.1], 0.01, 1),
        "active": np.array([z > 6, z > 4, z < -6, z < -4], float),
    }


@given(st.integers(0, 10_000))
def test_peaks_are_scipys_local_maxima_less_those_near_a_higher_peak(seed):
    z = random_maps(seed)["z"][0]
    faces = ndimage.generate_binary_structure(3, 1)
    highest = ndimage.maximum_filter(z.reshape(SHAPE), footprint=faces).ravel()
    maxima, peaks = np.flatnonzero((z == highest) & (z > 2)), find_peaks(BOX, z, z > 2)
    assert set(peaks) <= set(maxima) and peaks[0] == z.argmax()
    assert (np.diff(z[peaks]) < 0).all() and (pdist(BOX.points[peaks]) >= PEAKS_APART_MM).all()
    left_out = np.setdiff1d(maxima, peaks)
    is_near = cdist(BOX.points[left_out], BOX.points[peaks]) < PEAKS_APART_MM
    assert (is_near & (z[peaks] > z[left_out, None])).any(axis=1).all()


@given(st.integers(0, 10_000))
def test_a_peak_names_the_row_of_its_region_over_all_structures(seed):
    each = [structure_tables(BOX, random_maps(seed + n), BOTH) for n in range(2)]
    tables = join_structures(each, [level.name for level in BOTH.levels])
    peaks, regions = tables["peaks"], tables["regions"]
    assert peaks["z"].abs().is_monotonic_decreasing
    np.testing.assert_array_equal(peaks["region"].notna(), peaks["z"].abs() > 4)
    np.testing.assert_allclose(peaks["effect_high"], peaks["z"] / 10 + 0.196, atol=1e-4)
    active = peaks.dropna(subset="region")
    own = regions.iloc[active["region"].astype(int) - 1]
    names = active["direction"].map({"positive": "above 0", "negative": "below 0"})
    assert own["map"].tolist() == names.tolist()
    assert (own["peak_z"].abs().to_numpy() >= active["z"].abs()).all()
    assert own["peak_z"].iloc[0] == active["z"].iloc[0]


def test_regions_that_do_not_pass_leave_a_header_alone():
    maps = random_maps(0)
    maps["fwer"] = np.maximum(maps["fwer"], 0.06)
    peaks = structure_tables(BOX, maps, BOTH)["peaks"]
    written = pd.read_csv(io.BytesIO(table_bytes(peaks, "peaks")), sep="\t")
    assert written.empty and list(written) == list(peaks)
    described = describe_columns(peaks, "percent signal change", "peaks")
    assert "Units" not in described["z"] and described["z_mm"]["Units"] == "mm"
