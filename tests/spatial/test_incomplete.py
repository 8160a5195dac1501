import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.studies import ball
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.structure import Structure
from bids_app.spatial.lanes import WIDTH, new_block
from bids_app.spatial.prior import Domain
from tests.brains import voxel_box

SIZE = 15 * WIDTH


def preconditioned_eigenvalues(domain, diagonal):
    factor, x = domain.first_order.factorise(diagonal, 1.0), new_block(SIZE // WIDTH, SIZE)
    x[:] = np.split(np.diag(diagonal) + domain.stiffness.toarray(), len(x), axis=1)
    for block in x:
        factor.solve(block, block)
    return np.linalg.eigvals(np.hstack(list(x))).real


@given(st.integers(0, 10_000), st.floats(-3, 1), st.booleans(), st.booleans())
def test_the_factor_is_near_the_matrix_at_any_range(seed, log_kappa, is_mesh, is_banded):
    domain = Domain(Structure(ball(SIZE) if is_mesh else voxel_box((8, 6, 5))))
    domain = domain.banded if is_banded else domain
    uneven = np.random.default_rng(seed).lognormal(0, 1, SIZE)
    values = preconditioned_eigenvalues(domain, np.exp(2 * log_kappa) * domain.mass * uneven)
    assert 0 < values.max() < 2 * values.min()


@pytest.mark.parametrize("stretch", [10, 100, 1000])
def test_a_mesh_of_thin_triangles_still_gets_a_usable_factor(stretch):
    mesh = ball(SIZE)
    domain = Domain(Structure(Mesh(mesh.vertices * [stretch, 1, 1], mesh.faces)))
    values = preconditioned_eigenvalues(domain, 1e-3 * domain.mass)
    assert 0 < values.max() < 10 * values.min()
