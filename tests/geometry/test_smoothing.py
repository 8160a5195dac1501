import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from bids_app.errors import UsageError
from bids_app.geometry.geodesic import dilation_operator, distances_within, path_graph
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.smoothing import smoothing_operator
from bids_app.geometry.weights import average
from tests.brains import ball, cortex, sheet


def test_the_search_by_patches_finds_what_a_whole_search_does():
    mesh = cortex(ball(900))
    whole = dijkstra(path_graph(mesh), limit=9)
    found = distances_within(mesh, 9)
    assert found.nnz == np.isfinite(whole).sum()
    np.testing.assert_allclose(found.data, whole[found.row, found.col], rtol=1e-6)


def test_distances_on_a_sphere_are_close_to_great_circles():
    sphere = ball(1000)
    found = distances_within(sphere, 60)
    cosines = np.sum(sphere.vertices[found.row] * sphere.vertices[found.col], axis=1) / 100**2
    apart = found.row != found.col
    # A path through vertices zigzags, so it is a little too long, and hardly ever too short.
    ratio = found.data[apart] / (100 * np.arccos(cosines[apart]))
    assert 0.995 < ratio.min() < ratio.max() < 1.1
    assert ratio.mean() < 1.03


def test_the_kernel_has_the_stated_width():
    mesh = sheet(41)
    centre = mesh.n_vertices // 2
    kernel = smoothing_operator(mesh, 6)[[centre]].toarray()[0]
    assert kernel[centre + 3] / kernel[centre] == pytest.approx(0.5, abs=0.01)


def test_smoothing_does_not_jump_between_the_banks_of_a_sulcus():
    flat = sheet(31)
    x, y, _ = flat.vertices.T
    hairpin = Mesh(np.column_stack([np.abs(x - 15), y, 0.2 * np.sign(x - 15)]), flat.faces)
    smoothed = smoothing_operator(hairpin, 6) @ (x < 5)
    assert smoothed[x < 2].min() > 0.8
    assert not smoothed[x > 15].any()


@given(seed=st.integers(0, 1000), fwhm=st.floats(0, 12))
def test_smoothing_keeps_a_constant_and_ignores_what_is_masked(seed, fwhm):
    mask = np.random.default_rng(seed).random(200) < 0.7
    operator = smoothing_operator(cortex(ball(200)), fwhm, mask)
    np.testing.assert_allclose(operator @ np.where(mask, 3.0, np.nan), 3 * mask, rtol=1e-5)
    assert operator.data.min() > 0


def test_collapsed_triangles_and_loose_vertices_keep_a_value():
    flat = sheet(5)
    points = np.vstack([flat.vertices, [[50, 50, 50]]])
    points[1] = points[0]
    np.testing.assert_allclose(smoothing_operator(Mesh(points, flat.faces), 2).sum(axis=1), 1, 1e-6)


def test_a_negative_width_is_refused():
    with pytest.raises(UsageError, match="fwhm"):
        smoothing_operator(sheet(3), -1)


def test_dilation_copies_the_nearest_good_value_within_its_radius():
    mesh = sheet(21)
    x = mesh.vertices[:, 0]
    good = (x <= 2) | (x >= 19)
    filled = average(dilation_operator(path_graph(mesh), good, 4.5), np.where(good, x, np.nan))
    expected = np.select([good, x <= 6, x >= 15], [x, 2, 19], np.nan)
    np.testing.assert_array_equal(filled, expected)


def test_dilation_without_a_good_vertex_fills_nothing():
    assert dilation_operator(path_graph(sheet(4)), np.zeros(16, bool), 10).nnz == 0
