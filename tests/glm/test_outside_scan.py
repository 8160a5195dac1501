"""Locations outside the scan, which interpolation leaves near zero but not constant."""

import numpy as np
import pytest

from bids_app.glm.checks import usable_vertices
from tests.brains import noise


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize(
    "fill", [lambda z: z / 100, lambda z: np.abs(z) / 10, lambda z: 3 + z / 10]
)
def test_two_thirds_outside_are_left_out_and_the_rest_is_kept(fill, scale):
    bold, outside = 10 * noise(120, 300), np.arange(300) >= 100
    bold[:, outside] = fill(bold[:, outside] / 10 - 100)
    np.testing.assert_array_equal(usable_vertices(bold, scale=scale), ~outside)


def test_a_background_of_scanner_noise_is_not_taken_for_demeaning():
    bold, outside = 10 * noise(120, 300), np.arange(300) >= 100
    bold[:, outside] = 2 * np.abs(bold[:, outside] - 1000)
    np.testing.assert_array_equal(usable_vertices(bold, scale=True), ~outside)
