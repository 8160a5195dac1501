"""Participants who differ, and participants who do not belong together."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.studies import ball, contrasts_of
from bids_app.errors import DataError
from bids_app.geometry.mesh import Mesh, face_areas
from bids_app.geometry.structure import Structure
from bids_app.group.models import fit_group_model
from bids_app.group.study import Participant, Session, gather_study
from bids_app.settings import GROUP_MODELS, ModelSettings
from bids_app.spatial.model import fit_spatial
from tests.small_fits import DESIGN, MESH, evidence, fields, member, small_fit, study_of

SETTINGS = ModelSettings(draws=128)
TRUTH = fields(99)


def results(study, model, contrasts=None):
    contrasts = contrasts_of(contrasts or {"a": {"a": 1}})
    return {
        r.contrast.name: r for r in fit_group_model(study, model, contrasts, None, None, SETTINGS)
    }


@pytest.fixture(scope="module")
def fits():
    return [small_fit(seed, truth=TRUTH + fields(seed, sd=0.2)) for seed in range(5)]


@pytest.mark.parametrize("model", GROUP_MODELS)
def test_masks_surfaces_runs_and_conditions_may_all_differ(fits, model, caplog):
    larger = Mesh(MESH.vertices[:, [1, 2, 0]] * 1.2 + 40, MESH.faces)
    twice = [evidence(TRUTH, seed) for seed in (7, 8)]
    odd = [
        small_fit(5, truth=TRUTH, mask=np.arange(200) >= 10),
        small_fit(6, DESIGN[["b", "a"]], TRUTH[::-1], larger),
        fit_spatial(twice, Structure(MESH), SETTINGS, ["7", "8"]),
        small_fit(9, DESIGN[["a"]], TRUTH[:1]),
    ]
    found = results(study_of(fits[:2] + odd), model, {"a": {"a": 1}, "b": {"b": 1}})
    for truth, result in zip(TRUTH, found.values(), strict=True):
        assert np.isnan(result.effect.mean[:10]).all() == (model != "population")
        assert np.corrcoef(result.effect.mean[10:], truth[10:])[0, 1] > 0.85
    assert [result.summary["LeftOut"] for result in found.values()] == [[], ["sub-5"]]
    assert "leaves out sub-5" in caplog.text
    assert "sub-2 (10)" in caplog.text
    assert np.nanmin(found["a"].fwer((1, -1), 1)) < 0.05


def test_the_mean_surface_has_the_mean_area_whatever_the_poses(fits):
    posed = replace(
        fits[1], structure=Structure(Mesh(MESH.vertices[:, [1, 2, 0]] * 2 + 40, MESH.faces))
    )
    areas = face_areas(study_of([fits[0], posed]).structure.shape)
    np.testing.assert_allclose(areas, 2.5 * face_areas(MESH))


@pytest.mark.parametrize("model", ["population", "joint"])
def test_regressors_of_another_scale_are_brought_to_the_common_one(fits, model):
    def mean(peak):
        last = small_fit(9, DESIGN / peak, TRUTH * peak)
        members = [member(str(n), fit, {"a": 1, "b": 1}) for n, fit in enumerate(fits)]
        study = gather_study([*members, member("last", last, {"a": peak, "b": peak})])
        return results(study, model)["a"].effect.mean

    np.testing.assert_allclose(mean(4.0), mean(1.0), atol=0.005)


@pytest.mark.parametrize("model", ["population", "joint"])
def test_paired_sessions_give_the_first_minus_the_second(model):
    members = []
    for seed in range(6):
        own = fields(seed, sd=1.0)
        first, second = small_fit(seed, truth=own + TRUTH), small_fit(50 + seed, truth=own)
        members.append(
            Participant(
                str(seed), (Session(lambda f=first: f), Session(lambda f=second: f, {}, -1))
            )
        )
    mean = results(gather_study(members), model)["a"].effect.mean
    assert mean @ TRUTH[0] / (TRUTH[0] @ TRUTH[0]) == pytest.approx(1, abs=0.25)


def test_an_unusual_participant_has_the_highest_outlier_score(fits):
    study = study_of([*fits, small_fit(9, truth=-3 * TRUTH)])
    scores = results(study, "population")["a"].summary["Outliers"]
    assert scores.pop("sub-5") > 2 * max(scores.values())


def test_a_contrast_that_too_few_have_is_skipped_aloud(fits, caplog):
    study = study_of([*fits[:3], small_fit(9, DESIGN[["a"]], TRUTH[:1])])
    assert list(results(study, "population", {"a": {"a": 1}, "b": {"b": 1}})) == ["a"]
    assert "needs 4 participants, and 3 have the contrast 'b'" in caplog.text


def test_the_ar_map_is_the_mean_over_those_who_have_each_vertex(fits):
    holed = small_fit(5, mask=np.arange(200) >= 10)
    ar, own = study_of([fits[0], holed]).ar, fits[0].runs[0].ar
    np.testing.assert_allclose(ar[:10], own[:10])
    np.testing.assert_allclose(ar[10:], (own + holed.runs[0].ar)[10:] / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mesh": ball(100)}, "triangulation"), ({"hyperprior": "paper"}, "hyperprior")],
)
def test_a_fit_that_does_not_belong_is_named(fits, options, message):
    with pytest.raises(DataError, match=f"sub-1 was fitted .* {message}"):
        study_of([fits[0], small_fit(**options)])


def test_copies_of_one_participant_are_no_population(fits):
    with pytest.raises(DataError, match="same data"):
        results(study_of(fits[:1] * 5), "population")
