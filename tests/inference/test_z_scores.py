import numpy as np
import pytest
from scipy import stats

from bids_app.inference.z_scores import t_to_z


@pytest.mark.parametrize("dof", [1, 2.5, 20, 300])
@pytest.mark.parametrize("size", [10, 5000])
def test_z_has_the_p_of_its_t(dof, size):
    t = np.random.default_rng(0).standard_t(2, size).clip(-30, 30)
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    np.testing.assert_allclose(t_to_z(t, dof), expected, atol=1e-5)


def test_each_value_may_have_its_own_degrees_of_freedom():
    dof = np.resize([3, 30], 5000)
    np.testing.assert_allclose(t_to_z(np.full(5000, 4.0), dof), stats.norm.isf(stats.t.sf(4, dof)))
