import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_app.geometry.mapping import Chain, Sampler, VoxelNoise, good_voxels, projection
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.ribbon import Grid, ribbon_mask, ribbon_weights
from bids_app.geometry.weights import average
from tests.brains import ball, noise, sheet

WHITE, MIDDLE, PIAL = (ball(1500, radius) for radius in (20.0, 22.0, 24.0))


def grid_of(size=2.0, turn=0.0, flip=1, shape=(32, 33, 34)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([turn, turn, 0]).as_matrix() * size * (flip, 1, 1)
    affine[:3, 3] = -affine[:3, :3] @ (15.5, 16, 16.5)
    return Grid(shape, affine)


def project(series, sampler, chain):
    return average(projection(VoxelNoise.of(series), sampler, chain), series)


def sampler_of(grid):
    return Sampler.between(WHITE, PIAL, grid, ribbon_mask(WHITE, PIAL, grid))


@pytest.fixture(scope="module")
def sampler():
    return sampler_of(grid_of())


@pytest.fixture(scope="module")
def chain():
    everywhere = np.ones(MIDDLE.n_vertices, bool)
    return Chain.linking(MIDDLE, everywhere, None, MIDDLE, everywhere)


@settings(max_examples=10)
@given(size=st.floats(1.8, 3), turn=st.floats(0, 3), flip=st.sampled_from([-1, 1]))
def test_a_shell_is_found_and_measured_in_any_grid(size, turn, flip):
    grid = grid_of(size, turn, flip)
    radius = np.linalg.norm(grid.points(np.arange(grid.n_voxels)), axis=1)
    clear = (np.abs(radius - 20) > 0.1) & (np.abs(radius - 24) > 0.1)
    inside = (radius > 20) & (radius < 24)
    np.testing.assert_array_equal(ribbon_mask(WHITE, PIAL, grid)[clear], inside[clear])
    # Each prism counts for its three vertices.
    volume = ribbon_weights(WHITE, PIAL, grid).sum() / 3 * size**3
    assert volume == pytest.approx(4 / 3 * np.pi * (24**3 - 20**3), rel=0.02)


def test_surfaces_through_the_sample_points_count_each_once():
    white = sheet(5)
    pial = Mesh(white.vertices + np.array([0, 0, 2]), white.faces)
    affine = np.eye(4)
    affine[:3, 3] = -2
    assert ribbon_weights(white, pial, Grid((9, 9, 9), affine)).sum() == pytest.approx(3 * 32)


def test_cortex_without_thickness_has_no_weights():
    assert ribbon_weights(WHITE, WHITE, grid_of()).nnz == 0


def test_a_gradient_is_sampled_at_the_vertices(sampler, chain):
    height = sampler.grid.points(sampler.voxels)[:, 2]
    series = np.outer([1, 2], 100 + height).astype(np.float32)
    np.testing.assert_allclose(
        project(series, sampler, chain)[0] - 100, MIDDLE.vertices[:, 2], 0, 0.6
    )


def test_a_vessel_is_left_out_and_its_vertices_filled(sampler, chain):
    series = noise(60, len(sampler.voxels))
    vessel = np.linalg.norm(sampler.grid.points(sampler.voxels) - (22, 0, 0), axis=1) < 3.5
    series[:, vessel] += 20 * (series[:, vessel] - 100)
    assert not good_voxels(VoxelNoise.of(series), sampler)[vessel].any()
    assert project(series, sampler, chain).std(axis=0).max() < 1.2


def test_a_strong_response_is_not_taken_for_noise(sampler, chain):
    series = noise(120, len(sampler.voxels))
    patch = np.linalg.norm(sampler.grid.points(sampler.voxels) - (22, 0, 0), axis=1) < 5
    response = 3 * np.sin(np.arange(120) * 2 * np.pi / 20)
    series[:, patch] += response[:, None]
    centre = MIDDLE.vertices[:, 0].argmax()
    slope = np.polyfit(response, project(series, sampler, chain)[:, centre], 1)[0]
    assert slope == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("blank", [0, np.nan, np.inf])
def test_cortex_where_the_volume_is_blank_is_not_invented(sampler, chain, blank):
    series = noise(20, len(sampler.voxels))
    series[:, sampler.grid.points(sampler.voxels)[:, 2] > 0] = blank
    present, height = np.isfinite(project(series, sampler, chain)[0]), MIDDLE.vertices[:, 2]
    assert present[height < -1].all()
    assert not present[height > 4].any()


def test_cortex_beyond_a_slab_is_not_invented(chain):
    slab = sampler_of(grid_of(shape=(32, 33, 17)))
    present = np.isfinite(project(noise(20, len(slab.voxels)), slab, chain)[0])
    assert present[MIDDLE.vertices[:, 2] < -1].all()
    assert not present[MIDDLE.vertices[:, 2] > 4].any()


def test_a_demeaned_series_keeps_all_its_voxels(sampler):
    series = noise(20, len(sampler.voxels))
    assert good_voxels(VoxelNoise.of(series - series.mean(axis=0)), sampler).all()


@pytest.mark.parametrize("factor", [np.nan, 0, 1.2, 3])
@pytest.mark.parametrize("whole", [True, False])
def test_a_wild_volume_passes_through_and_changes_no_other(sampler, chain, factor, whole):
    series = noise(30, len(sampler.voxels))
    others = np.arange(30) != 7
    expected = project(series[others], sampler, chain)
    series[7, whole | (sampler.grid.points(sampler.voxels)[:, 2] > 0)] *= factor
    found = project(series, sampler, chain)
    np.testing.assert_allclose(found[others], expected, rtol=1e-6)
    np.testing.assert_allclose(found[7, MIDDLE.vertices[:, 2] > 6], 100 * factor, rtol=0.05)


def test_cortex_outside_the_scan_is_missing_though_it_is_not_constant(sampler, chain):
    series = noise(20, len(sampler.voxels))
    outside = sampler.grid.points(sampler.voxels)[:, 2] > -8
    series[:, outside] = 0.01 * (series[:, outside] - 100)
    present, height = np.isfinite(project(series, sampler, chain)[0]), MIDDLE.vertices[:, 2]
    assert present[height < -9].all() and not present[height > -4].any()
