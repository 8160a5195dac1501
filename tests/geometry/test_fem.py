import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh
from scipy.spatial import Delaunay

from bids_app.errors import DataError
from bids_app.geometry.diffusion import diffuse
from bids_app.geometry.fem import check_triangles, finite_elements
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import coarse_sphere
from bids_app.geometry.structure import Structure


def unit_square(random):
    points = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], random.uniform(0.05, 0.95, (30, 2))])
    return Mesh(points, Delaunay(points).simplices)


@given(st.integers(0, 10_000))
def test_a_linear_function_has_its_exact_energy_on_any_triangulation_in_any_pose(seed):
    random = np.random.default_rng(seed)
    flat, slope = unit_square(random), random.standard_normal(3) * [1, 1, 0]
    posed = Mesh(flat.vertices @ np.linalg.qr(random.standard_normal((3, 3)))[0], flat.faces)
    elements, values = finite_elements(posed), flat.vertices @ slope + 5
    assert elements.mass.sum() == pytest.approx(1)
    assert values @ elements.stiffness @ values == pytest.approx(slope @ slope, abs=1e-7)


def test_a_sphere_has_the_eigenvalues_of_the_spherical_harmonics():
    elements = finite_elements(coarse_sphere(600))
    values = eigh(elements.stiffness.toarray(), np.diag(elements.mass), eigvals_only=True)
    np.testing.assert_allclose(values[:9], [0, 2, 2, 2, 6, 6, 6, 6, 6], atol=0.08)


def test_a_flat_triangle_and_a_loose_vertex_leave_the_elements_sound(caplog):
    sphere = coarse_sphere(100)
    mesh = Mesh(np.vstack([sphere.vertices, [9, 9, 9]]), np.vstack([sphere.faces, [0, 0, 1]]))
    check_triangles(mesh)
    elements = finite_elements(mesh)
    assert "1 of 197 triangles without area" in caplog.text
    assert (elements.mass > 0).all()
    assert abs(elements.stiffness[:100, :100] - finite_elements(sphere).stiffness).max() < 1e-12


def test_a_mesh_of_mostly_flat_triangles_is_refused():
    sphere = coarse_sphere(100)
    with pytest.raises(DataError, match="without area"):
        check_triangles(Mesh(sphere.vertices * [1, 0, 0], sphere.faces))


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (np.eye(4), [[0, 1, 2]], "V x 3"),
        (np.full((3, 3), np.nan), [[0, 1, 2]], "finite"),
        (np.eye(3), [[1, 2, 3]], "from 0 to 2"),
        (np.eye(3), [0, 1, 2], "F x 3"),
    ],
)
def test_a_malformed_mesh_is_refused(vertices, faces, message):
    with pytest.raises(DataError, match=message):
        Mesh(vertices, faces)


def test_diffusion_spreads_a_point_to_the_width_asked_for():
    sphere = coarse_sphere(4000)
    mesh = Mesh(30 * sphere.vertices, sphere.faces)
    spot = diffuse(np.eye(4000, 1, -2000)[:, 0], Structure(mesh), np.ones(4000, bool), 6.0)
    squares = np.sum((mesh.vertices - mesh.vertices[2000]) ** 2, axis=1)
    assert np.sqrt(4 * np.log(2) * np.average(squares, weights=spot)) == pytest.approx(6, rel=0.1)
