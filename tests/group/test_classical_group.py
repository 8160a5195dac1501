from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.comparison import effect_of
from benchmarks.studies import contrasts_of
from bids_app.errors import DataError, MissingInputError
from bids_app.geometry.structure import Structure
from bids_app.group.classical import fit_classical_group
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.group.study import Participant, Session
from bids_app.settings import ActivationSettings
from tests.classical_runs import DESIGN, MESH, fit_of, series

DIFFERENCE = {"a-b": {"a": 1.0, "b": -1.0}}


@cache
def fit(number, a=0.0):
    return fit_of(series(number, a=a, sd=1 + number % 3), stream=str(number))


def session(stored, **options):
    return Session(lambda: stored, **options)


def members_of(fits):
    return {f"sub-{number}": [session(stored)] for number, stored in enumerate(fits)}


def results(members, contrasts=DIFFERENCE, design=None, terms=None, peaks=None):
    members = [Participant(name, tuple(sessions)) for name, sessions in members.items()]
    return list(
        fit_classical_group(
            members,
            Structure(MESH),
            contrasts_of(contrasts),
            design,
            terms,
            peaks=peaks or {},
            seed=0,
        )
    )


def assert_is_the_mixed_effects_fit(effect, columns, term, means, sds):
    """That regression is checked against dense algebra by itself."""
    data = FirstLevel(np.array(means)[:, None], np.square(sds))
    regression = MixedRegression(data, columns, Structure(MESH), np.ones(MESH.n_vertices, bool))
    expected = regression.estimate(term @ np.linalg.pinv(columns))
    np.testing.assert_allclose([effect.mean, effect.sd**2], expected, rtol=1e-4, atol=1e-6)
    assert effect.dof == len(columns) - columns.shape[1]


def test_each_term_is_fitted_to_the_participants_estimates():
    fits = [fit(number, 1.0) for number in range(7)]
    design = pd.DataFrame({"Intercept": 1.0, "born": [1990, 1985, 2001, 1977, 1995, 1969, 1988]})
    terms = {None: np.array([1.0, 1986]), "born": np.array([0.0, 1])}
    effects = [effect_of(stored, "a - b") for stored in fits]
    found = results(members_of(fits), design=design, terms=terms)
    assert [(result.contrast.name, result.term) for result in found] == [
        ("a-b", None),
        ("a-b", "born"),
    ]
    for result in found:
        assert_is_the_mixed_effects_fit(
            result.effect,
            design.to_numpy(),
            terms[result.term],
            [effect.mean for effect in effects],
            [effect.sd for effect in effects],
        )


def test_paired_sessions_give_their_difference():
    pairs = [(fit(number, 1.0), fit(10 + number)) for number in range(5)]
    members = {
        str(i): [session(one), session(two, weight=-1)] for i, (one, two) in enumerate(pairs)
    }
    effects = [[effect_of(stored, "a - b") for stored in pair] for pair in pairs]
    assert_is_the_mixed_effects_fit(
        results(members)[0].effect,
        np.ones((5, 1)),
        np.ones(1),
        [one.mean - two.mean for one, two in effects],
        [np.hypot(one.sd, two.sd) for one, two in effects],
    )


def test_regressors_are_brought_to_a_common_scale():
    members = members_of([fit(number, 1.0) for number in range(4)])
    expected = results(members)[0].effect
    halved = fit_of(series(0, a=1.0), DESIGN / [2, 1], stream="0")
    members["sub-0"] = [session(halved, peaks={"a": 1.6, "b": 0.9})]
    effect = results(members, peaks={"a": 0.8, "b": 0.9})[0].effect
    np.testing.assert_allclose([effect.mean, effect.sd], [expected.mean, expected.sd], rtol=1e-4)


def test_a_shared_effect_is_found_in_both_directions_at_the_default_alpha():
    truth = np.repeat([5.0, -5.0], 72)
    fits = [fit_of(series(n, a=truth), stream=str(n), fwhm=0) for n in range(8)]
    maps = results(members_of(fits))[0].effect.maps(ActivationSettings((0,), 0.01, "both"))
    np.testing.assert_array_equal(maps["active"], [truth > 0, truth < 0])


def test_a_vertex_is_tested_in_those_who_have_it_if_they_are_four_in_five():
    vertices = np.arange(MESH.n_vertices)
    holed = [fit_of(series(3), mask=vertices > 1), fit_of(series(4), mask=vertices > 0)]
    (result,) = results(members_of([fit(0), fit(1), fit(2), *holed]))
    effect = result.effect
    assert np.flatnonzero(np.isnan(effect.mean)).tolist() == [0]
    assert result.counts[:3].tolist() == [3, 4, 5]
    assert result.summary["Vertices"] == MESH.n_vertices - 1
    expected = stats.t.sf(effect.mean[1:3] / effect.sd[1:3], [3, 4])
    np.testing.assert_allclose(effect.maps(ActivationSettings())["p"][0, 1:3], expected, 1e-5)


def test_a_member_without_the_condition_is_left_out_of_that_contrast(caplog):
    lacking, others = fit_of(series(9), DESIGN[["a"]]), [fit(0), fit(1), fit(2)]
    difference, alone = results(members_of([lacking, *others]), DIFFERENCE | {"a": {"a": 1.0}})
    assert (difference.summary["LeftOut"], alone.summary["LeftOut"]) == (["sub-0"], [])
    np.testing.assert_allclose(difference.effect.mean, results(members_of(others))[0].effect.mean)
    assert "leaves out sub-0" in caplog.text
    assert results(members_of([lacking, *others[:2]])) == []
    assert "needs 3 participants, and 2 have the contrast" in caplog.text


def test_a_term_that_the_design_cannot_estimate_is_skipped_aloud(caplog):
    design, terms = pd.DataFrame(np.ones((5, 2))), {"first": np.array([1.0, 0])}
    assert results(members_of(map(fit, range(5))), design=design, terms=terms) == []
    assert "cannot estimate first" in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"fwhm": 4.0}, "smoothing"), ({"scaled": True}, "scaling"), ({"mask": np.ones(9)}, "number")],
)
def test_a_member_that_was_fitted_otherwise_is_named(change, cause):
    with pytest.raises(DataError, match=f"sub-2: .*{cause}"):
        results(members_of([fit(0), fit(1), replace(fit(2), **change)]))


def test_an_error_in_loading_names_the_member():
    def missing():
        raise MissingInputError("No classical fit is stored.")

    with pytest.raises(MissingInputError, match="sub-x: No classical fit"):
        results(members_of([fit(0), fit(1)]) | {"sub-x": [Session(missing)]})
