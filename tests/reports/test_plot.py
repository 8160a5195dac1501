import io

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial import ConvexHull, Delaunay

from bids_app.errors import DataError
from bids_app.geometry.mesh import Mesh
from bids_app.reports.plot import plot_effect

GRID = np.mgrid[:12, :12].reshape(2, -1).T
PLANE = Mesh(GRID, Delaunay(GRID).simplices)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def pictures(figure):
    return [np.asarray(image.get_array(), int) for axis in figure.axes for image in axis.images]


def test_a_plane_is_seen_face_on_with_positive_values_warm_and_negative_ones_cool():
    (image,) = pictures(plot_effect(PLANE, GRID[:, 0] - 5.5))
    assert image[300, 600, 0] > image[300, 600, 2] + 100
    assert image[300, 200, 2] > image[300, 200, 0] + 100


def test_a_closed_surface_is_seen_from_both_sides():
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    left, right = pictures(plot_effect(Mesh(points, ConvexHull(points).simplices), points[:, 0]))
    assert left[300, 400, 2] > left[300, 400, 0]
    assert right[300, 400, 0] > right[300, 400, 2]


def test_the_active_set_is_outlined():
    (image,) = pictures(plot_effect(PLANE, np.ones(144), active=GRID[:, 0] > 5))
    assert (image[300, 398:402] == 0).all(axis=1).any()
    assert (image[300, :390] > 0).all()


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_an_empty_map_with_dollars_in_its_title_is_drawn(fill):
    figure = plot_effect(PLANE, np.full(144, fill), title=r"$\win$ - $5", units=r"$\x$")
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.get_suptitle() == r"$\win$ - $5"


def test_a_map_of_the_wrong_length_is_refused():
    with pytest.raises(DataError, match="144 vertices"):
        plot_effect(PLANE, np.ones(10))
