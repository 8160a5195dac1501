import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.geometry import resampling
from bids_app.geometry.mesh import Mesh, edges, face_areas, vertex_areas
from tests.brains import ball, cortex


@given(st.integers(100, 1500))
def test_a_coarse_sphere_is_closed_even_and_faces_outward(size):
    sphere = resampling.coarse_sphere(size)
    assert sphere.n_vertices == size
    assert size - len(edges(sphere)) + len(sphere.faces) == 2
    assert (np.linalg.det(sphere.vertices[sphere.faces]) > 0).all()
    assert face_areas(sphere).max() < 2 * face_areas(sphere).min()


@given(turn=st.floats(0, 3), radius=st.floats(0.5, 200), shift=st.floats(-50, 50))
def test_interpolation_finds_each_direction_whatever_the_radius_and_centre(turn, radius, shift):
    source, target = ball(300, turn=turn), ball(200)
    moved = Mesh(source.vertices * radius / 100 + shift, source.faces)
    found = resampling.barycentric_operator(moved, target) @ source.vertices
    found *= 100 / np.linalg.norm(found, axis=1, keepdims=True)
    np.testing.assert_allclose(found, target.vertices, atol=1e-3)


def test_interpolation_copes_with_a_badly_distorted_sphere():
    even = ball(2000)
    points = even.vertices * (1, 1, 12)
    source = Mesh(100 * points / np.linalg.norm(points, axis=1, keepdims=True), even.faces)
    found = resampling.barycentric_operator(source, ball(500)) @ source.vertices
    found *= 100 / np.linalg.norm(found, axis=1, keepdims=True)
    np.testing.assert_allclose(found, ball(500).vertices, atol=1e-3)


def test_resampling_to_the_same_sphere_changes_nothing():
    weights = resampling.area_operator(ball(300), ball(300), cortex(ball(300)))
    np.testing.assert_allclose(weights.toarray(), np.eye(300), atol=1e-6)


def test_downsampling_uses_every_vertex_and_keeps_the_integral():
    fine, coarse = ball(4000, turn=1.0), ball(300)
    surface = cortex(fine)
    weights = resampling.area_operator(fine, coarse, surface)
    assert (weights.sum(axis=0) > 0).all()
    values = np.exp(fine.vertices[:, 2] / 60)
    areas = vertex_areas(resampling.resample_surface(surface, fine, coarse))
    expected = np.average(values, weights=vertex_areas(surface))
    assert np.average(weights @ values, weights=areas) == pytest.approx(expected, rel=0.005)


def test_a_sphere_takes_the_area_of_the_cortex():
    surface = cortex(ball(500))
    sphere = resampling.sphere_like(ball(200), surface)
    assert resampling.is_sphere(sphere)
    assert not resampling.is_sphere(surface)
    assert face_areas(sphere).sum() == pytest.approx(face_areas(surface).sum())
