import io

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial import ConvexHull, Delaunay

from bids_app.derivatives.results import Anatomy
from bids_app.errors import DataError, UsageError
from bids_app.geometry.mesh import Mesh
from bids_app.reports.cortex import make_tiles
from bids_app.reports.plot import plot_effect
from tests.reports.pages import cool, warm
from tests.stored_results import hemisphere, nuclei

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
    assert warm(image[375, 750])
    assert cool(image[375, 250])


def test_a_closed_surface_is_seen_from_both_sides():
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    left, right = pictures(plot_effect(Mesh(points, ConvexHull(points).simplices), points[:, 0]))
    assert cool(left[375, 500])
    assert warm(right[375, 500])


def test_the_active_set_is_outlined():
    (image,) = pictures(plot_effect(PLANE, np.ones(144), active=GRID[:, 0] > 5))
    assert (image[375, 496:502] == 0).all(axis=1).any()
    assert (image[375, :490] > 0).all()


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_an_empty_map_with_dollars_in_its_title_is_drawn(fill):
    figure = plot_effect(PLANE, np.full(144, fill), title=r"$\win$ - $5", units=r"$\x$")
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.get_suptitle() == r"$\win$ - $5"


def test_a_map_of_the_wrong_length_is_refused():
    with pytest.raises(DataError, match="144 locations"):
        plot_effect(PLANE, np.ones(10))


@pytest.mark.parametrize("hemi", "LR")
@pytest.mark.parametrize(
    ("view", "toward", "right"),
    [
        ("lateral", (-1, 0, 0), (0, -1, 0)),
        ("medial", (1, 0, 0), (0, 1, 0)),
        ("dorsal", (0, 0, 1), (0, -1, 0)),
        ("ventral", (0, 0, -1), (0, -1, 0)),
        ("anterior", (0, 1, 0), (-1, 0, 0)),
        ("posterior", (0, -1, 0), (1, 0, 0)),
    ],
)
def test_each_view_faces_its_side_and_is_no_mirror_image(hemi, view, toward, right):
    """``toward`` and ``right`` are those of the left hemisphere."""
    mesh, toward, right = hemisphere(hemi), np.array(toward), np.array(right)
    if hemi == "R" and view not in ("anterior", "posterior"):
        toward, right = toward * [-1, 1, 1], -right
    (tile,) = make_tiles({hemi: Anatomy(mesh, None, None)}, 60, [view])
    seen = np.column_stack([tile.view.sample(x) for x in (mesh.vertices - mesh.vertices.mean(0)).T])
    rows, columns = np.nonzero(tile.view.covered)
    assert (seen @ toward).mean() > 10
    assert np.corrcoef(seen @ right, columns)[0, 1] > 0.99
    assert np.corrcoef(seen @ np.cross(toward, right), rows)[0, 1] < -0.99


def test_a_hemisphere_is_drawn_in_the_chosen_views_up_to_vmax():
    mesh = hemisphere("R")
    figure = plot_effect(mesh, mesh.vertices[:, 2], views=["dorsal", "ventral"], vmax=40)
    above, below = pictures(figure)
    assert warm(above).any() and not warm(below).any()
    assert [axis.texts[0].get_text() for axis in figure.axes[:2]] == [
        "Right dorsal",
        "Right ventral",
    ]
    assert figure.axes[-1].get_xlim() == (-40, 40)
    assert figure.get_figwidth() * 25.4 == pytest.approx(180)


def test_voxels_are_drawn_in_slices_through_what_is_active():
    lattice = nuclei()
    spot = np.linalg.norm(lattice.points - [-26, 8, 2], axis=1) < 3
    figure = plot_effect(lattice, 1.0 * spot, active=spot, views=["coronal"])
    drawn = dict(
        zip((axis.texts[0].get_text() for axis in figure.axes[:6]), pictures(figure), strict=True)
    )
    assert np.nonzero(warm(drawn["y = 8"]))[1].max() < drawn["y = 8"].shape[1] / 4


@pytest.mark.parametrize(
    ("options", "words"),
    [({"views": ["top"]}, "dorsal"), ({"views": ["axial"]}, "lateral"), ({"vmax": 0}, "above 0")],
)
def test_a_wrong_view_or_limit_is_refused(options, words):
    with pytest.raises(UsageError, match=words):
        plot_effect(hemisphere("L"), np.ones(500), **options)
