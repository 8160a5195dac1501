import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.geometry.structure import Structure
from bids_app.spatial.kernels import inverses, sum_maps
from bids_app.spatial.lanes import WIDTH, empty_block, new_block
from bids_app.spatial.prior import Domain
from bids_app.spatial.stencil import Update, helmholtz
from tests.brains import voxel_box
from tests.small_fits import MESH

# Some of the mesh's vertices have more neighbours than a row has fixed places, and some fewer.
DOMAINS = [Domain(Structure(shape)) for shape in (MESH, voxel_box((5, 4, 3)))]
DOMAINS += [domain.banded for domain in DOMAINS]


@given(st.integers(0, 10_000), st.sampled_from(DOMAINS), st.booleans(), st.booleans())
def test_one_pass_equals_the_turn_and_then_the_dense_product(seed, domain, twice, turning):
    random, blocks = np.random.default_rng(seed), new_block(3, domain.size)
    blocks[:] = random.standard_normal(blocks.shape)
    (x, out, solution), between = blocks, domain.stencil.ring()
    kappa2, gain, length, ratio = random.uniform(0.1, 2, (4, WIDTH)).astype(np.float32)
    direction = out + ratio * x if turning else x.copy()
    moved = solution + turning * length * x

    def product(values):
        return kappa2 * domain.mass[:, None] * values + domain.stiffness.toarray() @ values

    expected = gain * product(product(direction) / domain.mass[:, None] if twice else direction)
    update = Update(length, ratio, solution) if turning else None
    helmholtz(domain.stencil, kappa2, gain, x, between if twice else None, out, update)
    np.testing.assert_allclose(out, expected, atol=1e-5 * np.abs(expected).max())
    np.testing.assert_allclose([x, solution], [direction, moved], atol=1e-5)


@pytest.mark.parametrize("size", [1, 6, 259, 512])
def test_weighted_sums_of_maps_are_the_matrix_product(size):
    random, weights, out = np.random.default_rng(size), empty_block(3, 7), empty_block(3, size)
    maps = random.standard_normal((size, 7), np.float32)
    weights[:] = random.standard_normal(weights.shape)
    sum_maps(maps, weights, out)
    np.testing.assert_allclose(out, maps.astype(float) @ weights, atol=1e-5)


@pytest.mark.parametrize(("size", "fields"), [(1, 1), (33, 2), (70, 9)])
def test_inverses_are_those_of_lapack(size, fields):
    roots = np.random.default_rng(size).standard_normal((size, fields, fields + 2))
    np.testing.assert_allclose(inverses(roots @ roots.mT), np.linalg.inv(roots @ roots.mT), 1e-8)
