"""The check that volumes lie where the surfaces and labels do."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, signal

from benchmarks.mni_study import Brain, mni_grid
from bids_app.cli import simulate
from bids_app.geometry.blocks import Blocks
from bids_app.geometry.cuts import crossing_lines
from bids_app.glm.checks import check_design
from bids_app.glm.regressors import design_from_events
from bids_app.glm.screening import screening_t
from bids_app.inputs.anatomy.surfaces import in_mni152
from bids_app.inputs.anatomy.templates import Template
from bids_app.inputs.structures.alignment import Alignment, VolumeRun, check_alignment
from bids_app.inputs.structures.volumes import Overview
from tests.brains import ball
from tests.volumes import DEFAULT

GRID = mni_grid(DEFAULT, 3)
DESIGN = design_from_events(simulate.make_events(), simulate.TR * np.arange(simulate.VOLUMES))
REGRESSORS = check_design(DESIGN, None)


@pytest.fixture(scope="module")
def ribbons():
    templates = (Template.of("fsaverage5", None, hemi) for hemi in "LR")
    return [tuple(in_mni152(own).mesh for own in template.ribbon()) for template in templates]


def checked(mean, ribbons=(), centre=(0, 0, 0), peak=0):
    """Of a run whose left hand has a blob about ``centre``."""
    points = GRID.points(np.arange(GRID.n_voxels))
    points = points[np.linalg.norm(points - centre, axis=1) < 15]
    blob = peak * np.exp(-np.sum((points - centre) ** 2, axis=1) / 50)
    noise = np.random.default_rng(0).normal(100, 1, (len(DESIGN), len(points)))
    series = (noise + np.outer(DESIGN["left hand"], blob)).astype(np.float32)
    run = VolumeRun("run-1", Overview(GRID, mean, points, series), REGRESSORS, simulate.TR)
    return check_alignment([run], list(DESIGN), DEFAULT, ribbons, None)


def as_scanned(mean):
    """With a scalp, signal lost behind the eyes, a top that is cut off and a coil's gradient."""
    points, brain = GRID.points(np.arange(GRID.n_voxels)), mean.reshape(GRID.shape, order="F") > 0
    distance = ndimage.distance_transform_edt(~brain, 3).ravel(order="F")
    mean = mean + 600 * ((distance > 7) & (distance < 13)) + 30
    mean[(np.linalg.norm(points - (0, 35, -25), axis=1) < 25) | (points[:, 2] > 68)] = 0
    return mean * (1 - points[:, 1] / 300)


@pytest.mark.parametrize("spoil", [np.copy, as_scanned])
@pytest.mark.parametrize("moved", [(0, 0, 0), (8, 0, 0), (0, -8, 0), (0, 0, 8), (0, 0, -8)])
def test_the_outline_tells_a_brain_that_is_moved_by_8_mm(moved, spoil):
    found = checked(spoil(Brain(GRID, None, moved).baseline()))
    assert np.linalg.norm(np.subtract(found.shift, moved)) < 2
    assert len(found.warnings) == any(moved)
    assert all("outline in run-1 does not fit" in own for own in found.warnings)


def test_a_brain_that_is_too_large_is_told():
    mean = Brain(GRID, None).baseline().reshape(GRID.shape, order="F")
    larger = ndimage.grey_dilation(mean, footprint=ndimage.iterate_structure(np.ones((3,) * 3), 3))
    assert "lies over 8 mm outside" in checked(larger.ravel(order="F")).warnings[0]


def test_a_slab_or_a_volume_without_a_brain_gets_no_verdict():
    slab = Brain(GRID, None).baseline() * (np.abs(Brain(GRID, None).points[:, 2]) < 15)
    for mean in (slab, np.ones(GRID.n_voxels), np.zeros(GRID.n_voxels)):
        found = checked(mean)
        assert (found.shift, found.warnings) == (None, [])


def test_a_response_off_the_cortex_is_named_with_its_place(ribbons):
    mean, ventricle = Brain(GRID, None).baseline(), (-24.5, -9.5, 29.5)
    assert checked(mean, ribbons, (38, -22, 56), 3).warnings == []
    assert checked(mean, ribbons, ventricle, 0).outside is None
    found = Alignment.from_arrays(checked(mean, ribbons, ventricle, 3).to_arrays())
    (warning,) = found.warnings
    assert "100% for 'left hand'" in warning and "'right hand'" not in warning
    place = [cut.position for cut in found.cuts[3:]]
    assert np.linalg.norm(np.subtract(place, ventricle)) < 5
    assert "({:.0f}, {:.0f}, {:.0f})".format(*place) in warning


def test_the_quick_t_is_least_squares_in_white_noise_and_holds_in_slow_noise():
    noise = np.random.default_rng(1).normal(size=(len(DESIGN), 2000))
    design = np.column_stack([DESIGN, np.ones(len(DESIGN))])
    estimates, squares = np.linalg.lstsq(design, noise)[:2]
    weights = np.array([1, -1, 0])
    factor = weights @ np.linalg.inv(design.T @ design) @ weights
    expected = weights @ estimates / np.sqrt(factor * squares / (len(design) - 3))
    np.testing.assert_allclose(screening_t(noise, REGRESSORS, 2)[2], expected, rtol=0.3, atol=0.01)
    slow = signal.lfilter([1], [1, -0.6], noise, axis=0)
    assert screening_t(slow, REGRESSORS, 2).std() < 1.3


def test_a_field_that_a_run_lacks_has_no_t():
    regressors = check_design(pd.DataFrame({"a": 0.0, "b": DESIGN["left hand"]}), None)
    t = screening_t(np.random.default_rng(1).normal(size=(len(DESIGN), 5)), regressors, 2)
    assert (t != 0).all(axis=1).tolist() == [False, True, False, False]


def test_blocks_lie_at_the_mean_of_their_voxels():
    blocks = Blocks(mni_grid(DEFAULT, 2, True, ((0, 0, 0), (14, 16, 18))))
    fine, coarse = (own.points(np.arange(own.n_voxels)) for own in (blocks.fine, blocks.grid))
    np.testing.assert_allclose(blocks.sums(fine @ (1, 10, 100)) / 8, coarse @ (1, 10, 100))


def test_a_plane_cuts_a_ball_in_a_circle():
    lines = crossing_lines(ball(2000, 10.0), 1, 6)
    assert np.linalg.norm(np.diff(lines, axis=1), axis=2).sum() == pytest.approx(16 * np.pi, 0.01)
    np.testing.assert_allclose(lines[..., 1], 6)
