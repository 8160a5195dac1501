"""Looking for activation within a mask only."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.studies import ball, blocks, patches, simulate
from bids_app import fit_glm
from bids_app.api.effects import Effect
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.inference.excursions import ContrastPosterior
from bids_app.inference.nulls import THRESHOLD, NullFields, RegionTest
from bids_app.settings import ActivationSettings
from tests.brains import voxel_box
from tests.inference.test_excursions import random_effect

BOX = Structure(voxel_box((6, 5, 4), ["THALAMUS_LEFT"]))
MESH = ball(500)
TRUTH = patches(MESH)
FITTED = np.arange(500) != 250
ONE_PATCH = np.linalg.norm(MESH.vertices - MESH.vertices[TRUTH.argmax()], axis=1) < 5


def null_fields(z):
    fields, locations = np.nonzero(z > THRESHOLD)
    return NullFields(fields, locations, z[fields, locations], len(z))


@pytest.fixture(scope="module")
def fit():
    design = blocks(("a", "b"))
    bold = simulate(design, np.array([TRUTH, -TRUTH]), np.random.default_rng(0))
    return fit_glm(bold, design, MESH, mask=FITTED, ar_order=1, draws=200)


@given(st.integers(0, 10_000))
def test_a_masked_test_is_that_of_maps_with_nothing_outside_the_mask(seed):
    random = np.random.default_rng(seed)
    z, mask = random.normal(1.5, 1, (50, BOX.size)), random.random(BOX.size) < 0.6
    masked = RegionTest(BOX, z[0] + 1, null_fields(z[1:])).within(mask)
    cleared = RegionTest(BOX, (z[0] + 1) * mask, null_fields(z[1:] * mask))
    np.testing.assert_array_equal(masked.p(1, 1), cleared.p(1, 1))


@given(st.integers(0, 10_000))
def test_a_masked_excursion_function_is_that_of_the_masks_vertices_alone(seed):
    effect, within = random_effect(seed), np.random.default_rng(seed + 1).random(40) < 0.5
    kept = within & effect.mask
    alone = ContrastPosterior(effect.mean[kept], effect.deviations[kept], kept[kept])
    function = effect.excursion(0.2, within=within)
    np.testing.assert_array_equal(function[kept], alone.excursion(0.2))
    assert (function[effect.mask & ~within] == 0).all()


def test_only_the_mask_is_active_and_what_was_not_fitted_stays_nan(fit):
    effect = fit.contrast("a")
    assert (effect.active()[~ONE_PATCH] == 1).any()
    active, p = effect.active(mask=ONE_PATCH), effect.fwer(mask=ONE_PATCH)
    np.testing.assert_array_equal(active, np.where(FITTED, ONE_PATCH, np.nan))
    assert (p[ONE_PATCH] < 0.01).all() and (p[FITTED & ~ONE_PATCH] == 1).all()
    assert effect.regions(mask=ONE_PATCH)["vertices"].tolist() == [ONE_PATCH.sum()]
    assert (effect.excursion(mask=ONE_PATCH)[FITTED & ~ONE_PATCH] == 0).all()


def test_a_mask_of_everything_changes_nothing_and_an_active_map_serves_as_one(fit):
    effect = fit.contrast("b")
    whole = effect.active(direction="both")
    np.testing.assert_array_equal(effect.active(direction="both", mask=np.ones(500)), whole)
    np.testing.assert_array_equal(effect.active(direction="both", mask=whole[1]), whole)


def test_the_family_of_a_mask_leaves_out_the_other_structures(fit):
    alone = fit.contrast("a")
    of_three = Effect(alone._estimate, Structure(MESH), True, structures=3)
    assert np.nanmin(of_three.fwer()) == pytest.approx(3 * np.nanmin(alone.fwer()), rel=0.01)
    np.testing.assert_array_equal(of_three.fwer(mask=FITTED), alone.fwer())


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ([3, 4, 5], "500 true or false values"),
        (np.arange(500), "labels == key"),
        (np.full(500, "yes"), "true or false"),
        (~FITTED, "no vertex that was fitted"),
    ],
)
def test_a_mask_that_is_none_is_refused(fit, mask, message):
    with pytest.raises(ValueError, match=message):
        fit.contrast("a").active(mask=mask)


def test_an_f_test_keeps_to_the_mask(fit):
    estimate = fit._estimator.estimate(Contrast("any", "", ({"a": 1}, {"b": 1}), "F"))
    maps, _ = estimate.maps(ActivationSettings(), mask=ONE_PATCH)
    np.testing.assert_array_equal(maps["active"][0] == 1, ONE_PATCH)
    assert np.isfinite(maps["F"][0, FITTED]).all()


def test_on_a_finer_mesh_the_active_set_ends_where_the_mask_does(fit):
    fine = ball(2000, 1.5)
    nearest = np.argmax(fine.vertices @ MESH.vertices.T, axis=1)
    weights = sparse.csr_array((np.ones(2000), (np.arange(2000), nearest)), shape=(2000, 500))
    mask = ONE_PATCH[nearest] & (np.arange(2000) % 3 > 0)
    outputs = fit.contrast("a")._estimate.outputs(
        Structure(MESH, "L", fine, weights), ActivationSettings((0.0,)), mask=mask
    )
    for statistic in ("active", "mask"):
        np.testing.assert_array_equal(outputs.maps[statistic][0] == 1, mask)
    assert mask[outputs.tables["peaks"]["vertex"]].all()
