"""The same voxels, however a CIFTI file stores them, give one answer."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.cifti2 import BrainModelAxis, ScalarAxis

from bids_app.derivatives.results import find_results
from bids_app.derivatives.store import load_fit
from bids_app.formats.images import has_subcortical_signal
from bids_app.geometry.lattice import to_voxels
from bids_app.glm.contrasts import Contrast
from bids_app.group.study import Participant, Session, gather_study
from bids_app.group.voxel_order import fit_in_order
from bids_app.inference.participant import participant_estimates
from tests.brains import stored_otherwise
from tests.commands import succeed
from tests.grayordinates import BLOB, BOX, axis, write_study
from tests.study import QUICK, one, values

STRUCTURES = ("L", "subcortex")
VOXELS = slice(-len(BLOB), None)
EFFECT = "contrast-lefthand_stat-effect"
AR = np.linspace(0, 0.6, len(BLOB))


def store_otherwise(path, seed):
    image, (lattice, order) = nib.load(path, mmap=False), stored_otherwise(BOX, seed)
    parts = lattice.names[lattice.parts]
    rows = axis(["L"]) + BrainModelAxis(parts, lattice.voxels, None, lattice.affine, (10, 6, 6))
    data = image.get_fdata(dtype="f4")
    data[:, VOXELS] = data[:, VOXELS][:, order]
    nib.Cifti2Image(data, (image.header.get_axis(0), rows)).to_filename(path)


def write_ar_map(path):
    data = np.full((1, len(axis(STRUCTURES))), 0.3, np.float32)
    data[0, VOXELS] = AR
    nib.Cifti2Image(data, (ScalarAxis(["lag 1"]), axis(STRUCTURES))).to_filename(path)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("order")
    bids = write_study(folder / "bids", 1, STRUCTURES, (1, 2))
    succeed(bids, folder / "out", "participant", *QUICK, "--ar-map", write_ar_map(folder / "a.nii"))
    return folder


def refitted(folder, tmp_path, runs):
    """With these runs and the AR map each stored in its own way."""
    bids = shutil.copytree(folder / "bids", tmp_path / "bids")
    ar_map = write_ar_map(tmp_path / "ar.dscalar.nii")
    for seed, path in enumerate([ar_map, *(one(bids, f"*run-{n}*.dtseries.nii") for n in runs)]):
        store_otherwise(path, seed)
    succeed(bids, tmp_path / "out", "participant", *QUICK, "--ar-map", ar_map)
    return find_results(tmp_path / "out", "01")[0]


def test_a_later_run_and_an_ar_map_in_other_orders_change_nothing(folder, tmp_path):
    result = refitted(folder, tmp_path, [2])
    np.testing.assert_allclose(result.diagnostics("subcortex")["ar"][:, 0], AR, atol=1e-6)
    np.testing.assert_array_equal(values(tmp_path / "out", EFFECT), values(folder / "out", EFFECT))


def test_maps_take_the_first_runs_order_and_agree_place_by_place(folder, tmp_path):
    result = refitted(folder, tmp_path, [1, 2])
    found = to_voxels(values(tmp_path / "out", EFFECT)[0, VOXELS], result.lattice(), BOX)
    error = found - values(folder / "out", EFFECT)[0, VOXELS]
    variance = values(folder / "out", "lefthand_stat-variance")[0, VOXELS]
    assert np.sqrt(np.mean(error**2 / variance)) < 0.15


@settings(max_examples=4)
@given(st.integers(0, 1000), st.booleans())
def test_a_stored_fit_in_any_order_has_one_posterior_and_joins_a_group(folder, seed, flip):
    fit = load_fit(one(folder, "*subcortex_fit.npz"))
    lattice, order = stored_otherwise(BOX, seed, flip)
    other = fit_in_order(fit, lattice)
    contrast = Contrast("a", "left hand", ({"left hand": 1.0},))
    own, moved = (next(participant_estimates(one, [contrast])).effect for one in (fit, other))
    np.testing.assert_allclose(moved.mean, own.mean[order], atol=2e-3)

    members = [
        Participant("a", (Session(lambda: fit),)),
        Participant("b", (Session(lambda: other),)),
    ]
    ((_, joined),) = gather_study(members).fits(1)
    np.testing.assert_array_equal(joined.estimates, fit.estimates)


def outside_the_scan(path, lost):
    image = nib.load(path, mmap=False)
    data = image.get_fdata(dtype="f4")
    data[:, VOXELS][:, lost] = np.random.default_rng(0).normal(0, 0.01, (len(data), lost.sum()))
    nib.Cifti2Image(data, image.header).to_filename(path)
    return path


def test_two_thirds_of_the_voxels_outside_the_scan_are_nan_and_the_rest_is_fitted(tmp_path):
    bids, lost = write_study(tmp_path / "bids", 1, STRUCTURES), BOX.voxels[:, 2] // 2 != 1
    outside_the_scan(one(bids, "*.dtseries.nii"), lost)
    succeed(bids, tmp_path / "out", "participant", *QUICK)
    effect = values(tmp_path / "out", EFFECT)[0]
    assert np.isfinite(effect[: VOXELS.start]).all()
    np.testing.assert_array_equal(np.isnan(effect[VOXELS]), lost)
    assert effect[VOXELS][~lost & (BLOB > 1)].mean() == pytest.approx(
        BLOB[~lost & (BLOB > 1)].mean(), rel=0.2
    )


def test_voxels_that_all_lie_outside_the_scan_have_no_signal(tmp_path):
    path = one(write_study(tmp_path, 1, STRUCTURES), "*.dtseries.nii")
    assert has_subcortical_signal(outside_the_scan(path, np.arange(len(BLOB)) != 1))
    assert not has_subcortical_signal(outside_the_scan(path, np.ones(len(BLOB), bool)))
