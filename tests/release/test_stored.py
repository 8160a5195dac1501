"""What users stored with release 0.1 opens, whole."""

import numpy as np
import pytest

from bids_app import fit_group, load_fit
from tests.commands import succeed
from tests.release.study import NEW_CONTRAST, OPTIONS, write_inputs
from tests.study import one, values

WHERE = "hemi-L_space-fsLR_den-300"


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-3, atol=2e-4)


def test_a_stored_fit_gives_the_maps_that_lie_beside_it(released):
    folder = released / "out" / "sub-01"
    effect = load_fit(one(folder, f"*{WHERE}_fit.npz")).contrast("left hand - right hand")
    assert_same(effect.mean, values(folder, f"{WHERE}_contrast-difference_stat-effect")[0])
    assert_same(effect.sd**2, values(folder, f"{WHERE}_contrast-difference_stat-variance")[0])


def test_stored_fits_make_a_group_in_python(released):
    paths = sorted((released / "out").glob(f"sub-*/func/*{WHERE}_fit.npz"))
    effect = fit_group(paths, model="joint").contrast("left hand")
    expected = values(released / "expected", f"{WHERE}_contrast-lefthand_stat-effect_desc-joint")
    assert_same(effect.mean, expected[0])


def test_the_group_level_takes_stored_fits_for_a_new_contrast(released):
    succeed(write_inputs(released / "bids"), released / "out", "group", *OPTIONS, *NEW_CONTRAST)
    for contrast in ("difference", "both"):
        for model in ("joint", "population", "classical"):
            name = f"{WHERE}_contrast-{contrast}_stat-effect_desc-{model}"
            now, then = (values(released / n / "group", name) for n in ("out", "expected"))
            if model == "joint":
                assert_same(now, then)
            else:
                # On purpose, these now weigh a participant by its own variance plus that between
                # people, and the population model has the adaptive prior.
                assert np.sqrt(np.mean((now - then) ** 2)) < 0.1


def test_old_fits_and_new_ones_make_one_group(released):
    folders = write_inputs(released / "bids"), released / "out"
    succeed(*folders, "participant", *OPTIONS, "--participant-label", "01")
    succeed(*folders, "group", *OPTIONS, "--group-model", "joint")
    name = f"{WHERE}_contrast-difference_stat-effect_desc-joint"
    now, then = (values(released / n / "group", name) for n in ("out", "expected"))
    np.testing.assert_allclose(now, then, atol=0.02)


def test_the_participant_level_adds_a_contrast_to_a_stored_folder(released):
    folder, bids = released / "out" / "sub-01", write_inputs(released / "bids")
    hands = [values(folder, f"{WHERE}_contrast-{h}hand_stat-effect") for h in ("left", "right")]
    # The release had only this prior.
    options = (*OPTIONS, *NEW_CONTRAST, "--participant-label", "01", "--prior", "stationary")
    succeed(bids, released / "out", "participant", *options)
    # Another version fits again, and that need only agree to 0.15 posterior standard deviations.
    now, variance = (
        values(folder, f"{WHERE}_contrast-both_stat-{s}") for s in ("effect", "variance")
    )
    assert np.sqrt(np.mean((now - np.mean(hands, axis=0)) ** 2 / variance)) < 0.15


@pytest.mark.parametrize(("level", "page"), [("participant", "sub-01"), ("group", "group")])
def test_reports_are_drawn_from_a_stored_folder(released, level, page):
    succeed(write_inputs(released / "bids"), released / "out", level, "--reports-only")
    text = (released / "out" / f"{page}.html").read_text()
    assert "difference" in text
    assert "could not show" not in text
