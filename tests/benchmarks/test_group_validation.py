"""A quick, seeded form of each study in docs/validation-groups.md."""

import numpy as np
import pytest

from benchmarks import (
    classical,
    group_calibration,
    group_designs,
    group_memory,
    group_models,
    group_nulls,
    group_power,
    people,
)
from benchmarks.group_layouts import groups, source, twins, visits
from benchmarks.group_nulls import Case
from benchmarks.group_trials import RATES, null_figures
from benchmarks.studies import ball
from bids_app.geometry.structure import Structure


def assert_holds(found, studies):
    """A study's two directions count as one in the sampling error."""
    rates = [found[name] for name in (*RATES, "joint") if name in found]
    assert max(rates) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / studies)
    assert 0.92 < found["Location"] < 0.98 and 0.9 < found["Region"] < 0.99


def assert_finds_an_effect(trial):
    """No false finding would also be the record of a test that never rejects."""
    effect = 7 * np.sqrt(trial.term.estimate()[1].mean()) * (trial.structure.points[:, 2] > 0)
    planted = trial.planted(effect, effect)
    assert planted.t_passes()[0, effect > 0].mean() > 0.7
    assert planted.f_passes()[effect > 0].mean() > 0.3
    assert planted.classical_passes()[0]


@pytest.mark.parametrize(
    "case", [Case("Cortex", (10,), 0.5, has_gaps=True), Case("Cortex", (4, 4), 0, conditions=2)]
)
def test_null_studies_of_simulated_people_seldom_have_a_region(case):
    assert_holds(group_nulls.figures(case, 40, 0, seed=0, vertices=400), 40)
    random = np.random.default_rng(0)
    pool = group_nulls.Pool(case, Structure(ball(400)), random, 1)
    assert_finds_an_effect(group_nulls.draw_trial(case, pool, random)[2])


def test_the_joint_models_test_finds_a_shared_effect():
    case, random = Case("Cortex", (6,), 0), np.random.default_rng(0)
    pool = group_nulls.Pool(case, Structure(ball(400)), random, 1)
    study, group, trial = group_nulls.draw_trial(case, pool, random)
    fits = people.measured(study.structure, np.ones((6, 1, 400)), [1] * 6, random)
    assert group_nulls.joint_finding(people.study_of(fits), group, trial) == 0.5


@pytest.mark.parametrize("layout", [groups((8, 22), (2, 1)), twins(15), visits((5, 5), "group")])
def test_designs_that_one_variance_gets_wrong_seldom_have_a_region(layout):
    found = group_designs.figures("Cortex", layout, 40, 0, seed=0, vertices=400)
    assert_holds(found, 40)
    assert found["One variance"] > found["t"] + 0.04
    random = np.random.default_rng(0)
    assert_finds_an_effect(source("Cortex", 400).trial(layout(random), random))


def test_separate_variances_cost_little_where_groups_are_alike():
    found = group_power.power(source("Cortex", 400), groups((8, 22), (1, 1)), 2.0, 20, seed=0)
    assert found["separate"] >= 0.85 * found["equal"] > 0.4
    assert found["wild bootstrap"] > 0.3


@pytest.mark.slow
def test_random_splits_of_real_people_seldom_have_a_region(real_data):
    assert_holds(group_nulls.figures(Case("Wager", (5, 5)), 30, 0, seed=0), 30)


@pytest.mark.slow
def test_working_memory_is_found_in_parietal_parcels_and_random_groups_are_not(real_data):
    (parcel,) = group_memory.parietal_parcels("L").itertuples()
    assert parcel.Active > 0.9 and parcel.effect_low > 0
    trials = list(group_memory.trials(group_memory.CASES[0], 150, seed=0))
    # A study's parcels err together, so their coverage needs more studies than the rates do.
    regions = np.mean([trial.region_coverage() for trial in trials])
    assert_holds(null_figures(trials[:30]) | {"Region": regions}, 30)


def test_the_classical_group_test_holds_its_error_when_people_differ():
    table = classical.group_errors(studies=100, runs=40, vertices=200).reset_index()
    excess = (table["Family-wise error"] - table["Alpha"]) / table["Sampling error"]
    assert (excess < 3).all()
    assert table["Family-wise error"].max() > 0.01


def test_population_intervals_cover_the_population_map():
    cases = group_calibration.CASES[1:3]
    table = group_calibration.population(4, Structure(ball(2000)), cases, draws=200)
    adaptive, stationary = (
        table.xs(f"population, {prior}", level="Method") for prior in ("adaptive", "stationary")
    )
    assert (adaptive["Coverage"] >= 0.93).all()
    assert adaptive["Where some lack data"].iloc[0] >= 0.93
    assert (adaptive["Found"] > 0.1).all() and (adaptive["False"] < 1).all()
    assert adaptive["Share of the peak"].iloc[1] > stationary["Share of the peak"].iloc[1]


def test_the_two_level_models_oversmooth_and_the_population_model_covers():
    table, mesh, maps = group_models.study(replicates=1, participants=8, vertices=600)
    peak, coverage = table["Share of the peak"], table["Coverage in patches"]
    assert peak[["two-level", "two-level-sampled"]].max() < peak["joint"] < peak["population"]
    assert coverage["population"] > coverage[["joint", "two-level", "two-level-sampled"]].max()
    assert table.loc["population", "Coverage"] > 0.92
    assert len(group_models.draw(mesh, maps).axes[0].lines) == len(table)


def test_joint_intervals_cover_the_mean_of_independent_maps_but_not_of_shared_ones():
    coverage = group_calibration.joint(3, sizes=(8,), vertices=500).coverage
    assert 0.93 < coverage["independent", 8] < 0.97
    assert coverage["shared", 8] < 0.85
