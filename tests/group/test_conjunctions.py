"""Conjunctions in the population model."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.people import measured
from benchmarks.studies import ball
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.models import fit_group_model
from bids_app.group.study import Participant, Session, gather_study
from bids_app.settings import ActivationSettings, ModelSettings

SPHERE = Structure(ball(400))
X = SPHERE.points[:, 0]
EFFECTS = np.array([X > -4, X < 4], float)  # they overlap in a band
BOTH = Contrast("both", "a; b", ({"a": 1.0}, {"b": 1.0}), "conjunction")
QUICK = ModelSettings(draws=200)


@pytest.fixture(scope="module")
def fits():
    return measured(SPHERE, np.array([EFFECTS] * 12), np.full(12, 0.4), np.random.default_rng(0))


def study_of(fits, own=None):
    sessions = (Session(lambda fit=fit: fit, contrasts=own or {}) for fit in fits)
    return gather_study([Participant(f"sub-{n}", (one,)) for n, one in enumerate(sessions)])


def active(estimate):
    return estimate.maps(ActivationSettings((0.3,)))[0]["active"][0] == 1


def test_each_term_with_an_effect_gets_the_overlap_of_the_contrasts(fits):
    design = pd.DataFrame({"intercept": 1.0, "x": np.linspace(-1, 1, 12)})
    terms = {None: np.array([1.0, 0]), "x": np.array([0, 1.0]), "any": np.eye(2)}
    mean, slope = fit_group_model(study_of(fits), "population", [BOTH], design, terms, QUICK)
    assert (mean.term, slope.term) == (None, "x") and not active(slope).any()
    assert active(mean)[np.abs(X) < 4].mean() > 0.8 and not active(mean)[np.abs(X) > 7].any()


def test_each_contrast_takes_a_participants_own_row_of_weights(fits):
    stand_in = Contrast("both", "", ({"both 0": 1.0}, {"both 1": 1.0}), "conjunction")
    (shared,), (own,) = (
        fit_group_model(study, "population", [contrast], None, None, QUICK)
        for study, contrast in ((study_of(fits), BOTH), (study_of(fits, {"both": BOTH}), stand_in))
    )
    np.testing.assert_array_equal(active(own), active(shared))


@pytest.mark.parametrize("model", ["joint", "two-level"])
def test_the_other_models_have_none(fits, model):
    assert not list(fit_group_model(study_of(fits), model, [BOTH], None, None, QUICK))
