"""A participant's means in regions, their verdicts, localizers and time courses, on arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from benchmarks.studies import ball, blocks, simulate
from bids_app.derivatives.store import load_runs_at, save_fit
from bids_app.errors import DataError
from bids_app.geometry.structure import Structure
from bids_app.glm.evidence import BY_LOCATION, reduce_run
from bids_app.glm.regressors import regressor
from bids_app.glm.timecourses import TimedRun, fit_timecourses
from bids_app.inference.intervals import Means, holm, verdict_table
from bids_app.inference.localizers import cross_validated_mean, leave_one_out
from bids_app.inference.roi_means import Patch, region_mean
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial.model import fit_spatial

SHEET = Structure(ball(120))
ALL, NORTH = np.ones(120, bool), SHEET.points[:, 2] > 0
DESIGN, A = blocks(("a", "b")), {"a": 1.0}


def evidence(bold, design=DESIGN, order=1):
    return reduce_run(bold, design, SHEET, NoiseSettings(False, order), tr=2.0)


def series(seed, effects=0.0):
    return simulate(DESIGN, effects * np.ones((2, 120)), np.random.default_rng(seed))


def patch(*runs, inside=NORTH, structure=SHEET):
    return Patch.of(structure, inside, {str(n): run for n, run in enumerate(runs)})


def test_the_mean_is_that_of_least_squares_weighted_by_area():
    bold = series(0, 1.0)
    estimates = np.linalg.lstsq(np.column_stack([DESIGN, np.ones(120)]), bold)[0]
    expected = np.average((estimates[0] - estimates[1])[NORTH], weights=SHEET.extents[NORTH])
    mean = region_mean([patch(evidence(bold, order=0))], {"a": 1, "b": -1})
    assert mean.effect[0] == pytest.approx(expected, abs=1e-4)


def test_locations_without_data_do_not_count_and_a_missing_condition_gives_nothing():
    bold = series(0)
    bold[:, np.flatnonzero(NORTH)[:7]] = 0
    own = patch(evidence(bold, DESIGN.assign(b=0.0)))
    assert len(own.locations) == NORTH.sum() - 7
    assert np.isfinite(region_mean([own], A).table()).all(axis=None)
    assert region_mean([own], {"b": 1}).table().isna().all(axis=None)


def test_a_coarser_fit_is_read_at_the_locations_of_its_maps():
    run, order = evidence(series(1)), np.random.default_rng(0).permutation(120)
    weights = sparse.csr_array((np.ones(120), (np.arange(120), order)))
    own = patch(run, structure=Structure(SHEET.shape, "", SHEET.shape, weights))
    estimates = np.linalg.solve(run.precision, run.score[..., None])[:, 0, 0]
    expected = np.average(estimates[order][NORTH], weights=SHEET.extents[NORTH])
    assert region_mean([own], A).effect[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("shared", [0.0, 0.3])
def test_two_structures_give_what_one_would_that_held_both(shared):
    ratios = []
    for seed in range(8):
        bold = series(seed) + shared * series(100 + seed)[:, :1]
        halves = [evidence(np.where(side, bold, 0)) for side in (NORTH, ~NORTH)]
        whole = region_mean([patch(evidence(bold), inside=ALL)], A)
        apart = region_mean([patch(half, inside=ALL) for half in halves], A)
        older = [patch(replace(half, noise_courses=None), inside=ALL) for half in halves]
        assert region_mean(older, A).variance >= apart.variance
        ratios.append(apart.variance / whole.variance)
    np.testing.assert_allclose(ratios, 1, atol=0.12)


def test_some_rows_of_a_stored_fit_are_read_alone(tmp_path):
    run, rows = evidence(series(0)), np.array([3, 50, 51])
    save_fit(tmp_path / "fit.npz", fit_spatial([run], SHEET, ModelSettings(), ["run"]))
    (read,) = load_runs_at(tmp_path / "fit.npz", rows)
    for name in BY_LOCATION:
        np.testing.assert_array_equal(getattr(read, name), getattr(run, name)[rows])
    np.testing.assert_array_equal(read.noise_courses, run.noise_courses)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_rejects_what_stepping_down_does(p):
    passed = np.cumprod(np.sort(p) * np.arange(len(p), 0, -1) <= 0.05).sum()
    adjusted = holm(np.array([np.nan, *p]))
    assert np.isnan(adjusted[0]) and np.sum(adjusted <= 0.05) == passed


def test_verdicts_and_the_data_that_would_decide():
    effects, errors = np.array([[1, 0.05, 0.1, np.nan], [0.1, 0.01, 0.3, np.nan]])
    means = Means(effects, errors**2, np.full(4, 20.0))
    table = verdict_table(means, 0.2)
    assert table["verdict"][:3].tolist() == ["present", "negligible", "undecided"]
    assert table["verdict"].isna().tolist() == [False, False, False, True]
    assert table["data_needed"].notna().tolist() == [False, False, True, False]
    multiple = table["data_needed"][2]
    limit = stats.t.isf(0.05 / 3 / 2, 20 * multiple)
    power = stats.nct.sf(limit, 20 * multiple, 0.2 / 0.3 * multiple**0.5)
    assert power == pytest.approx(0.8, abs=0.01)
    assert verdict_table(means, None)["verdict"][:3].tolist() == ["present", "present", "undecided"]


def test_a_localizer_never_sees_the_run_that_it_measures():
    spot = 3.0 * (SHEET.points[:, 2] > np.quantile(SHEET.points[:, 2], 0.95))
    patches = [patch(evidence(series(0, spot)), evidence(series(1, spot[::-1])), inside=ALL)]
    choices = leave_one_out(patches, A, 5)
    np.testing.assert_array_equal(choices["1"].chosen, spot > 0)
    np.testing.assert_array_equal(choices["0"].chosen, spot[::-1] > 0)
    assert abs(cross_validated_mean(patches, choices, A, A).effect[0]) < 0.3
    assert leave_one_out([patch(evidence(series(0)))], A, 5) == {}


@pytest.mark.parametrize("runs", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_folds_variance_allows_for_their_overlap(runs):
    random, run = np.random.default_rng(0), evidence(series(0), DESIGN[["a"]])
    run, found = replace(run, precision=np.ones((120, 1, 1)), noise_dof=120), []
    run = replace(run, noise_maps=np.eye(120, dtype=np.float32))
    for _ in range(300):
        own = [replace(run, score=random.standard_normal((120, 1))) for _ in range(runs)]
        patches = [patch(*own, inside=ALL)]
        mean = cross_validated_mean(patches, leave_one_out(patches, A, 10), A, A)
        found.append([mean.effect[0], mean.variance[0]])
    effects, variances = np.transpose(found)
    assert abs(effects.mean()) < 3 * np.sqrt(variances.mean() / 300)
    assert variances.mean() * 12 * runs > 1.2
    assert effects.var() / variances.mean() == pytest.approx(1, abs=0.2)


def timed_run(onsets, conditions, duration, volumes=200):
    events = {"onset": onsets, "duration": duration, "amplitude": 1.0, "condition": conditions}
    times = 2.0 * np.arange(volumes)
    return TimedRun(times, 2.0, times > 0, times[:, None], pd.DataFrame(events))


def test_overlapping_responses_of_any_shape_are_separated():
    random, shapes = np.random.default_rng(0), {"a": [0, 1, 3, 2, 1], "b": [0, 0, 0, -1, -2, -1]}
    runs, bold = [], []
    for _ in range(2):
        volumes, names = np.cumsum(random.integers(1, 5, 70)), random.choice(["a", "b"], 70)
        runs.append(timed_run(2.0 * volumes, names, 1.0))
        own = random.normal(100, 0.02, 300)
        for volume, name in zip(volumes, names, strict=True):
            own[volume : volume + len(shapes[name])] += shapes[name]
        bold.append(own[:200, None])
    found = fit_timecourses(bold, runs, "spm")
    for name, shape in shapes.items():
        own = np.array(found.conditions) == name
        np.testing.assert_array_equal(found.times[own], 2.0 * np.arange(13))
        np.testing.assert_allclose(found.effect[own, 0], np.pad(shape, (0, 13))[:13], atol=0.04)


def test_a_regular_design_off_the_grid_gives_the_response_within_its_intervals():
    onsets = np.arange(6.7, 380, 24.0)
    run = timed_run(onsets, np.resize(["a", "b"], len(onsets)), 12.0)
    signal = regressor(onsets[::2], 12, run.times - 1) + 2 * regressor(
        onsets[1::2], 12, run.times - 1
    )
    noise = simulate(pd.DataFrame(np.zeros(200)), np.zeros((1, 200)), np.random.default_rng(0), 0.3)
    found = fit_timecourses([signal[:, None] + noise], [run], "spm", shift=1.0)
    truth = regressor(0, 12, found.times - 1) * np.where(np.array(found.conditions) == "a", 1, 2)
    errors = (found.effect - truth[:, None]) / np.sqrt(found.variance)
    assert found.times.max() >= 16 and np.median(found.variance) < 0.25**2
    assert 0.92 < np.mean(np.abs(errors) < stats.t.isf(0.025, found.dof)) < 0.98


def test_conditions_that_always_come_together_have_no_time_courses():
    run = timed_run(np.repeat(np.arange(10, 380, 37.0), 2), ["a", "b"] * 10, 1.0)
    with pytest.raises(DataError, match="too regular"):
        fit_timecourses([series(0)[:1].repeat(200, 0)[:, :1]], [run], "spm")
