import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation
from scipy.spatial import ConvexHull, Delaunay

from bids_app.geometry.mesh import Mesh
from bids_app.reports.raster import FROM_ABOVE, FROM_FRONT, FROM_LEFT, FROM_RIGHT, rasterise

CAMERAS = [FROM_LEFT, FROM_RIGHT, FROM_FRONT, FROM_ABOVE]


def ball(seed=0):
    points = np.random.default_rng(seed).normal(size=(600, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Mesh(points, ConvexHull(points).simplices)


def spread_out(view, values):
    image = np.full(view.covered.shape, np.nan)
    image[view.covered] = view.sample(values)
    return image


@pytest.mark.parametrize("camera", CAMERAS)
def test_no_camera_mirrors_the_surface(camera):
    assert np.linalg.det(camera) == pytest.approx(1)


@pytest.mark.parametrize("camera", CAMERAS)
def test_only_the_near_side_is_seen(camera):
    mesh = ball()
    nearness = rasterise(mesh, camera, 60, 60).sample(mesh.vertices @ camera[2])
    assert nearness.min() > -0.2
    assert nearness.mean() == pytest.approx(2 / 3, abs=0.02)


def test_from_the_left_the_front_of_the_brain_is_on_the_left_and_its_top_is_up():
    mesh = ball()
    view = rasterise(mesh, FROM_LEFT, 60, 60)
    assert spread_out(view, mesh.vertices[:, 1])[30, 5] > 0.8
    assert spread_out(view, mesh.vertices[:, 2])[5, 30] > 0.8


@given(st.integers(0, 10_000))
def test_a_square_is_drawn_without_cracks_and_a_linear_map_stays_linear(seed):
    inner = np.random.default_rng(seed).uniform(size=(60, 2))
    points = np.vstack([inner, [[0, 0], [0, 1], [1, 0], [1, 1]]])
    view = rasterise(Mesh(points, Delaunay(points).simplices), FROM_ABOVE, 50, 50)
    image = spread_out(view, 3 * points[:, 0] + points[:, 1])[2:-2, 2:-2]
    np.testing.assert_allclose(np.diff(image, axis=1), 3 / 48, atol=1e-3)
    np.testing.assert_allclose(np.diff(image, axis=0), -1 / 48, atol=1e-3)


def test_vertices_without_a_value_do_not_drag_their_neighbours_toward_zero():
    mesh = ball()
    sampled = rasterise(mesh, FROM_ABOVE, 60, 60).sample(
        np.where(mesh.vertices[:, 0] > 0, 5.0, np.nan)
    )
    assert np.isnan(sampled).mean() == pytest.approx(0.5, abs=0.05)
    np.testing.assert_allclose(sampled[~np.isnan(sampled)], 5, rtol=1e-5)


@pytest.mark.parametrize(("size", "thickness"), [(60, 1), (900, 2)])
def test_an_outline_is_the_dilation_of_its_set(size, thickness):
    mesh = ball()
    view, members = rasterise(mesh, FROM_ABOVE, size, size), mesh.vertices[:, 0] > 0.3
    inside = spread_out(view, members) >= 0.5
    expected = binary_dilation(inside, np.ones((3, 3)), thickness) & ~inside
    np.testing.assert_array_equal(view.edge(members), expected)
