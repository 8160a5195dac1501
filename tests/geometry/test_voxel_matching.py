"""Voxels are known by their place in mm, however a file stores them."""

from dataclasses import replace

import nibabel as nib
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_app.geometry.lattice import match_voxels, same_voxels, to_voxels
from bids_app.geometry.ribbon import Grid
from tests.brains import stored_otherwise, voxel_box

BOX = voxel_box((6, 4, 3), sides=(2.0, 2.4, 3.0))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_values_follow_their_voxels(seed, flip):
    other, order = stored_otherwise(BOX, seed, flip)
    other = replace(other, affine=other.affine.astype(np.float32).astype(float))
    values = np.random.default_rng(seed).normal(size=(2, len(order)))
    assert same_voxels(BOX, other)
    np.testing.assert_array_equal(match_voxels(other, BOX), order)
    np.testing.assert_array_equal(to_voxels(values[:, order], other, BOX), values)


def test_a_voxel_that_is_not_stored_is_missing():
    fewer = replace(BOX, voxels=BOX.voxels[5:], parts=BOX.parts[5:])
    found = to_voxels(np.arange(5, len(BOX.voxels)), fewer, BOX, -1)
    assert found.tolist() == [-1] * 5 + list(range(5, len(BOX.voxels)))
    assert not same_voxels(BOX, fewer)


def test_voxels_that_are_moved_or_in_other_parts_are_not_the_same():
    moved = replace(BOX, affine=BOX.affine + 0.5 * np.eye(4, k=3))
    assert (match_voxels(BOX, moved) == -1).all() and not same_voxels(BOX, moved)
    assert not same_voxels(BOX, replace(BOX, parts=1 - BOX.parts))


def test_a_point_between_two_voxels_gets_the_same_one_in_las_and_ras():
    ras = nib.Nifti1Image(np.arange(120.0).reshape(6, 5, 4), np.diag([2.0, 2, 2, 1]))
    points = np.indices((4, 3, 2)).reshape(3, -1).T * 3.0
    found = [
        image.get_fdata().ravel(order="F")[Grid(image.shape, image.affine).voxels(points)]
        for image in (ras, ras.slicer[::-1])
    ]
    np.testing.assert_array_equal(*found)
