"""Noise components, and a fitted shift."""

import numpy as np
import pandas as pd
import pytest

from bids_app import Mesh, fit_glm
from bids_app.errors import DataError, UsageError
from bids_app.glm.checks import check_design
from bids_app.glm.components import CleanRun, estimates, principal_components
from tests.design import test_settled as settled
from tests.design.test_settled import EVENTS, PATCH, PLACES, SHEET, VOLUMES, series, settle

PATTERNS = np.random.default_rng(0).normal(0, 1, (3, 1, 1)) + np.sin(
    SHEET.points[:, :2].T[[0, 1, 0], None] / [[[9]], [[7]], [[4]]]
)


def with_shared_noise(seed, **options):
    """Three time courses that all locations share, each with a smooth map of its own."""
    courses = np.random.default_rng([seed, 1]).standard_normal((VOLUMES, 3))
    return series(seed, **options) + 15 * courses @ PATTERNS[:, 0], courses


def error(bold, design):
    maps = [settled.estimates(*pair)["a"] for pair in zip(bold, design.runs, strict=True)]
    return np.mean((np.mean(maps, axis=0) - 2 * PATCH) ** 2)


def test_the_components_span_the_shared_noise_and_are_zero_where_a_volume_is_left_out():
    bold, courses = with_shared_noise(0)
    bold[50] = np.nan
    design = settle(bold, EVENTS, denoise=3)
    (run,) = design.runs
    assert not run.nuisance.filter(like="noise_component").iloc[50].any()
    columns = run.nuisance.assign(baseline=1.0)[run.keep]
    left = np.linalg.lstsq(columns, courses[run.keep])[1]
    assert (left < 0.03 * VOLUMES).all()
    assert design.quiet.shape == (PLACES, 4)


def test_auto_lowers_the_error_of_shared_noise_on_average_and_takes_nothing_of_white_noise():
    """The choice rests on few runs, so it need not gain in each study."""
    errors = []
    for study in range(5):
        bold = [with_shared_noise(4 * study + run)[0] for run in range(4)]
        designs = (settle(bold, [EVENTS] * 4, denoise=rule) for rule in (0, "auto"))
        errors.append([error(bold, design) for design in designs])
    without, with_auto = np.mean(errors, axis=0)
    assert with_auto < 0.6 * without
    white = settle([series(run) for run in range(4)], [EVENTS] * 4, denoise="auto")
    assert white.denoising.components == 0 and white.denoising.errors[0] == 1
    assert white.runs[0].nuisance.filter(like="noise").empty


def test_a_response_that_is_everywhere_is_warned_of_and_auto_leaves_it_alone():
    """Its map is that of a noise that all share, so the two make one component."""
    shared = 5 * np.random.default_rng(1).standard_normal((3, VOLUMES, 1))
    bold = [series(run, effects=1 + PATCH) + shared[run] for run in range(3)]
    given = settle(bold, [EVENTS] * 3, denoise=2)
    (warning,) = given.warnings
    assert "the strongest response falls for 'a' by" in warning
    assert settle(bold, [EVENTS] * 3, denoise="auto").denoising.components == 0


def test_effects_with_components_are_those_of_one_dense_regression():
    runs, courses, blocks, rows = [], [], [], []
    for seed in range(2):
        bold, (draft,) = with_shared_noise(seed)[0], settle(series(), EVENTS).runs
        runs.append(CleanRun.of(bold, check_design(draft.fields, draft.nuisance)))
        courses.append(principal_components(runs[-1], np.ones(PLACES, bool), 3))
        own = np.column_stack([draft.nuisance, np.ones(VOLUMES), courses[-1]])
        blocks.append(np.hstack([draft.fields, own * (seed == 0), own * (seed == 1)]))
        rows.append(bold)
    dense = np.linalg.lstsq(np.vstack(blocks), np.vstack(rows))[0][:2]
    np.testing.assert_allclose(estimates(runs, courses, 3), dense, atol=1e-7)


def test_a_rule_that_the_runs_cannot_honour_is_refused():
    with pytest.raises(DataError, match="Give a number of components"):
        settle(series(), EVENTS, denoise="auto")
    with pytest.raises(DataError, match="Give a number of components"):
        settle([series(0), series(1)], [EVENTS, EVENTS.assign(trial_type="c")], denoise="auto")
    with pytest.raises(DataError, match="at most 38 noise components"):
        settle(series(), EVENTS, denoise=45)


def test_fit_glm_denoises_regressors_as_it_does_events():
    bold, mesh = with_shared_noise(0)[0], Mesh(SHEET.shape.vertices, SHEET.shape.faces)
    options = {"tr": 2.0, "ar_order": 1, "draws": 50}
    plain, denoised = (
        fit_glm(bold, EVENTS, mesh, denoise=count, **options).contrast("a") for count in (None, 3)
    )
    assert np.median(denoised.sd) < 0.8 * np.median(plain.sd)
    (run,) = settle(bold, EVENTS).runs
    made = fit_glm(bold, run.fields, mesh, run.nuisance, denoise=3, **options).contrast("a")
    np.testing.assert_allclose(made.mean, denoised.mean, atol=1e-5)
    with pytest.raises(UsageError, match="if not auto"):
        fit_glm(bold, EVENTS, mesh, denoise="yes", **options)
    with pytest.raises(UsageError, match="say how events are modelled"):
        fit_glm(bold, run.fields, mesh, hrf_shift="fit", **options)


@pytest.mark.parametrize("shift", [1.25, -0.75, 0])
def test_a_fitted_shift_is_found_between_the_steps_of_the_search(shift):
    bold = [series(run, effects=3 * PATCH, shift=shift) for run in range(2)]
    design = settle(bold, [EVENTS] * 2, hrf_shift="fit")
    assert design.shift == pytest.approx(shift, abs=0.3) and not design.warnings
    later = settle(bold, [EVENTS.assign(onset=EVENTS["onset"] + design.shift)] * 2)
    pd.testing.assert_frame_equal(design.runs[0].fields, later.runs[0].fields, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_chooses_no_shift(seed):
    design = settle(series(seed, effects=0 * PATCH), EVENTS, hrf_shift="fit")
    assert design.shift == 0 and "no shift is fitted" in design.warnings[0]
