"""Release 0.2's results for a study with a subcortex: fits of format 2, records and maps."""

import shutil

import numpy as np
import pytest

from bids_app import fit_group, load_fit
from tests.commands import succeed
from tests.release import describe
from tests.release.study import NEW_CONTRAST, write_brains
from tests.study import VERTICES, values

PLACES = {"hemi-L": slice(VERTICES), "subcortex": slice(VERTICES, None)}
CONTRASTS = "lefthand", "righthand", "difference"
# Where a search for hyperparameters ends depends on its path, which no release promises.
REFIT_SD = 0.15


def fits(out, structure):
    paths = sorted(out.glob(f"sub-*/func/*{structure}*_fit.npz"))
    return [path for path in paths if "classical" not in path.name]


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("structure", PLACES)
def test_a_stored_fit_gives_the_maps_that_lie_beside_it(stored_brains, structure):
    effect = load_fit(fits(stored_brains, structure)[0]).contrast("left hand - right hand")
    then = {
        name: values(stored_brains / "sub-01", f"difference_stat-{name}")[:, PLACES[structure]]
        for name in ("effect", "variance", "ppm", "excursion")
    }
    assert_same(effect.mean, then["effect"][0])
    assert_same(effect.sd**2, then["variance"][0])
    for row, threshold in enumerate((0, 0.5, 1)):
        # Another processor's rounding may move one of the 100 draws across the threshold.
        np.testing.assert_allclose(effect.ppm(threshold), then["ppm"][row], atol=0.011)
        np.testing.assert_allclose(effect.excursion(threshold), then["excursion"][row], atol=0.011)


@pytest.mark.parametrize("structure", PLACES)
def test_stored_fits_make_the_joint_group_in_python(stored_brains, structure):
    effect = fit_group(fits(stored_brains, structure), model="joint").contrast("left hand")
    then = values(stored_brains / "group", "lefthand_stat-effect_desc-joint")
    assert_same(effect.mean, then[0, PLACES[structure]])


def test_the_group_level_takes_the_stored_folder_for_a_new_contrast(stored_brains, tmp_path):
    out = shutil.copytree(stored_brains, tmp_path / "out")
    bids, options = write_brains(tmp_path)
    succeed(bids, out, "group", *options, *NEW_CONTRAST, reports=True)
    then = {
        (name, model): values(stored_brains / "group", f"{name}_stat-effect_desc-{model}")
        for name in CONTRASTS
        for model in ("joint", "population", "classical")
    }
    for (name, model), expected in then.items():
        now = values(out / "group", f"{name}_stat-effect_desc-{model}")
        variance = values(stored_brains / "group", f"{name}_stat-variance_desc-{model}")
        assert error_in_sd(now, expected, variance) < REFIT_SD, (name, model)
    both = values(out / "group", "both_stat-effect_desc-joint")
    assert_same(both, (then["lefthand", "joint"] + then["righthand", "joint"]) / 2)
    assert "could not show" not in (out / "group.html").read_text()


def test_a_participants_report_is_drawn_from_the_stored_folder(stored_brains, tmp_path):
    out, bids = shutil.copytree(stored_brains, tmp_path / "out"), write_brains(tmp_path)[0]
    succeed(bids, out, "participant", "--reports-only", "--participant-label", "01")
    text = (out / "sub-01.html").read_text()
    assert "difference" in text and "could not show" not in text


@pytest.fixture(scope="module")
def refitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refit")
    bids, options = write_brains(folder)
    for level in ("participant", "group"):
        succeed(bids, folder / "out", level, *options)
    return folder / "out"


def error_in_sd(now, then, variance):
    """The root mean square of the difference, in standard deviations."""
    assert (np.isnan(now) == np.isnan(then)).all()
    return np.sqrt(np.nanmean((now - then) ** 2 / variance))


@pytest.mark.parametrize("participant", ["sub-01", "sub-02", "sub-03", "sub-04"])
def test_a_refit_agrees_with_the_stored_maps(stored_brains, refitted, participant):
    for name in CONTRASTS:
        now = values(refitted / participant, f"{name}_stat-effect")[0]
        then, variance = (
            values(stored_brains / participant, f"{name}_stat-{statistic}")[0]
            for statistic in ("effect", "variance")
        )
        for place in PLACES.values():
            assert error_in_sd(now[place], then[place], variance[place]) < REFIT_SD


def test_a_refit_has_every_file_key_and_column_of_the_stored_folder(stored_brains, refitted):
    now = describe.outputs(refitted)
    for name, then in describe.outputs(stored_brains).items():
        if name.endswith(".tsv"):
            assert now[name][: len(then)] == then, name
        else:
            assert set(then) <= set(now[name]), name
