"""Each step, and the whole chain, against wb_command on a real volume."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bids_app.formats.images import read_mesh, read_series, read_voxels
from bids_app.geometry.mapping import quiet_voxels
from bids_app.geometry.resampling import area_operator, resample_surface
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.geometry.weights import average, filled_rows, restrict
from bids_app.inputs.structures.volumes import build_projector
from tests import workbench
from tests.brains import ball, write_mesh
from tests.workbench import correlation, wb


@pytest.fixture(scope="module")
def case(real_data, wb_command, tmp_path_factory):
    folder, volume = tmp_path_factory.mktemp("workbench"), real_data / workbench.REAL_VOLUME
    analysis = workbench.native_analysis(folder, volume, 40_000, "L")
    workbench.find_good_voxels(folder, analysis)
    projector = build_projector(analysis, "L")
    workbench.share_good_voxels(folder, volume, projector)
    sampler = projector.samplers[0]
    return SimpleNamespace(
        folder=folder,
        volume=volume,
        projector=projector,
        sampler=sampler,
        voxels=read_voxels(volume, sampler.voxels),
        **workbench.surface_paths(analysis, "L"),
        **workbench.map_hemisphere(folder, analysis, "L"),
    )


def voxel_mask(case, name):
    return nib.load(case.folder / f"{name}.nii").get_fdata().ravel(order="F") > 0


def test_the_ribbon_has_the_same_voxels(case):
    theirs = np.flatnonzero(voxel_mask(case, "ribbon"))
    ours = case.sampler.voxels[case.sampler.ribbon]
    assert len(np.setxor1d(ours, theirs)) < 0.01 * len(theirs)


def test_the_same_voxels_pass_the_hcp_test_of_noise(case):
    theirs = voxel_mask(case, "good")[case.sampler.voxels]
    assert 0.05 < np.mean(~theirs) < 0.5
    ours = quiet_voxels(case.voxels.mean(axis=0), case.voxels.std(axis=0), case.sampler)
    assert np.mean(ours != theirs) < 0.01


def test_ribbon_constrained_mapping_agrees(case):
    weights = restrict(case.sampler.weights, voxel_mask(case, "L.good")[case.sampler.voxels])
    assert correlation(average(weights, case.voxels), case.mapped) > 0.999
    assert np.mean(filled_rows(weights) != read_series(case.mapped, "L").any(axis=0)) < 0.001


def test_resampling_to_the_standard_mesh_agrees(case):
    ours = average(case.projector.chain.resampling, read_series(case.dilated, "L"))
    assert correlation(ours, case.resampled) > 0.999


def test_resampling_to_a_coarse_mesh_agrees(case):
    sphere, target, coarse = read_mesh(case.standard), read_mesh(case.target), ball(6000)
    small_sphere = write_mesh(case.folder / "sphere.6k.surf.gii", coarse, "L")
    small = write_mesh(case.folder / "6k.surf.gii", resample_surface(target, sphere, coarse), "L")
    theirs, areas = case.folder / "6k.func.gii", ("-area-surfs", case.target, small)
    wb(
        "-metric-resample",
        case.filled,
        case.standard,
        small_sphere,
        "ADAP_BARY_AREA",
        theirs,
        *areas,
    )
    ours = average(area_operator(sphere, coarse, target), read_series(case.filled, "L"))
    assert correlation(ours, theirs) > 0.999


def test_a_resampled_surface_has_the_same_coordinates(case):
    ours = resample_surface(*map(read_mesh, (case.midthickness, case.sphere, case.standard)))
    np.testing.assert_allclose(ours.vertices, read_mesh(case.target).vertices, atol=0.02)


@pytest.mark.parametrize("fwhm", [2, 6])
def test_smoothing_agrees(case, fwhm):
    cortex, theirs = case.folder / "L.cortex.shape.gii", case.smoothed
    if fwhm != 2:
        theirs, sigma = case.folder / "wide.func.gii", fwhm * workbench.SIGMA_PER_FWHM
        wb("-metric-smoothing", case.target, case.filled, sigma, theirs, "-roi", cortex)
    operator = smoothing_operator(read_mesh(case.target), fwhm, case.projector.chain.target_mask)
    series = read_series(case.filled, "L")
    ours = average(operator, series)
    assert correlation(ours, theirs) > 0.999
    # No smoothing at all would correlate well too, so the error is set against the change.
    mask, reference = filled_rows(operator), read_series(theirs, "L")
    error, change = (np.linalg.norm((x - reference)[:, mask]) for x in (ours, series))
    assert error < 0.05 * change


def test_the_whole_chain_agrees(case):
    assert correlation(case.projector.read(case.volume), case.smoothed) > 0.99
