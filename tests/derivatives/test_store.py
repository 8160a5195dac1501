import json
from pathlib import Path

import numpy as np
import pytest

from bids_app import load_fit
from bids_app.derivatives import store
from bids_app.derivatives.record import FitRecord
from bids_app.errors import DataError, MissingInputError
from bids_app.inference.posterior import draw_posterior
from tests.dense import Dense, relative_error
from tests.small_fits import small_fit


@pytest.fixture(scope="module")
def fit():
    return small_fit(uncertainty="robust", draws=64)


@pytest.fixture
def path(fit, tmp_path):
    store.save_fit(tmp_path / "fit.npz", fit, FitRecord(warnings=["é"]))
    return tmp_path / "fit.npz"


def rewrite(path, header=None, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    np.savez(path, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)} | changes)


def test_a_stored_fit_gives_exactly_the_same_draws(fit, path):
    ours, theirs = (draw_posterior(x).contrast("a - b") for x in (store.load_fit(path), fit))
    np.testing.assert_array_equal(ours.mean, theirs.mean)
    np.testing.assert_array_equal(ours.deviations, theirs.deviations)
    assert store.read_record(path) == FitRecord(warnings=["é"])


def test_a_fit_of_format_version_1_opens_and_gives_its_posterior():
    path = Path(__file__).parents[1] / "data" / "fit-version-1.npz"
    stored = store.load_fit(path)
    expected = Dense(stored).posterior(stored.theta.mean)[0].reshape(2, -1)
    assert relative_error(load_fit(path).contrast("b").mean, expected[1]) < 1e-4


def test_a_fit_of_format_version_2_gives_the_maps_that_it_gave_when_it_was_stored():
    folder = Path(__file__).parents[1] / "data"
    effect = load_fit(folder / "fit-version-2.npz").contrast("a - b")
    mean, sd, p = np.load(folder / "fit-version-2-maps.npy")
    np.testing.assert_allclose(effect.mean, mean, atol=1e-3)
    np.testing.assert_allclose(effect.sd, sd, rtol=0.02)
    np.testing.assert_allclose(effect.fwer(), p, atol=0.01)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_fit_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DataError, match=r"fit\.npz is truncated"):
        store.load_fit(path)


def test_one_changed_byte_is_noticed(fit, path):
    content = bytearray(path.read_bytes())
    content[content.index(fit.runs[0].score.tobytes()) + 100] ^= 1
    path.write_bytes(content)
    with pytest.raises(DataError, match="damaged"):
        store.load_fit(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, {"format_version": store.FORMAT_VERSION + 1})
    with pytest.raises(DataError, match="Upgrade surfbayes"):
        store.read_record(path)


@pytest.mark.parametrize("array", [np.zeros((3, 2)), np.array([{}], object)])
def test_a_wrong_or_pickled_array_is_refused(path, array):
    rewrite(path, run0_score=array)
    with pytest.raises(DataError, match="damaged"):
        store.load_fit(path)


def test_a_missing_fit_is_named(tmp_path):
    with pytest.raises(MissingInputError, match=r"gone\.npz"):
        store.load_fit(tmp_path / "gone.npz")
