"""A quick, seeded form of each study in docs/validation-groups.md."""

import numpy as np

from benchmarks import classical, group_calibration, group_models, group_nulls
from benchmarks.group_nulls import Case
from benchmarks.studies import ball
from bids_app.geometry.structure import Structure


def assert_holds(rates, studies):
    """A study's two directions count as one in the sampling error."""
    assert np.nanmax(rates) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / studies)


def test_null_studies_of_simulated_people_seldom_have_a_region():
    cases = Case("Cortex", (10,), 0.5, has_gaps=True), Case("Cortex", (3, 3), 0, conditions=2)
    table = group_nulls.study(40, cases, vertices=400)
    assert_holds(table[["population", "classical", "joint"]], 40)


def test_random_splits_of_real_people_seldom_have_a_region(real_data):
    table = group_nulls.study(15, [Case("Wager", (5, 5))])
    assert_holds(table[["population", "classical"]], 15)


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
