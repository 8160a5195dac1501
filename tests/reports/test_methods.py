import re

import pytest

from bids_app.reports import methods
from bids_app.reports.methods import confound_terms
from bids_app.reports.references import cited_in
from tests.stored_results import group_record, make_record, maps_entry, run_entry, typed

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def participant_methods(record):
    return methods.participant_methods(typed(record))


def group_methods(record, members):
    return methods.group_methods(typed(record), list(map(typed, members)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"HRF": "glover"}, "Glover, 1999"),
        ({"HighPass": 100.0}, "cut-off 100 s"),
        ({"FDThreshold": 0.9}, "above 0.9 mm"),
        ({"Scaling": False}, "in the data's units"),
        ({"AROrder": 0}, "white in time"),
        ({"AROrder": 5}, "AR(5)"),
        ({"ARMap": "ar.gii"}, "a given map"),
        ({"NoiseModel": "global"}, "one variance for all"),
        ({"DummyScans": 3}, "3 dummy scans"),
        ({"Uncertainty": "independent"}, "independent between locations"),
        ({"Hyperprior": "flat"}, "maximum marginal likelihood"),
        ({"Hyperprior": "paper"}, "standard normal priors"),
        ({"Integration": "mode"}, "at their mode"),
        ({"Draws": 4000, "Seed": 7}, "4,000 posterior draws (seed 7)"),
        ({"Thresholds": [0.25]}, "a threshold of 0.25%"),
        ({"Alpha": 0.05}, "at least 0.95"),
        ({"Direction": "both"}, "at least 0.995"),
        ({"Direction": "negative"}, "lay below minus"),
        ({"Classical": True, "ClassicalFWHM": 4.0}, "FWHM 4 mm"),
        ({"Prior": "adaptive"}, "smoothed pilot map"),
        ({"HRFShift": -2.5}, "shifted by -2.5 s"),
        ({"HRFShift": "auto"}, "the best shift was taken"),
        ({"StatsModel": "model.json"}, "BIDS Stats Model"),
    ],
)
def test_the_paragraph_follows_each_setting(settings, words):
    text = participant_methods(make_record(settings=settings))
    assert words in text
    assert words not in participant_methods(make_record())
    cited = set(re.findall(r"\(([^()]+, \d{4})\)", text))
    assert cited == {reference.citation for reference in cited_in(text)}


def test_the_paragraph_says_how_the_data_reached_which_mesh():
    record = make_record(
        hemispheres="R",
    )
    record["Input"] |= {"Kind": "volume", "Space": "T1w"}
    text = participant_methods(record)
    assert "The volumes, in T1w space, were brought to the surface" in text
    assert "The right hemisphere was fitted in fsaverage5 space, on an ellipsoid." in text


def test_confounds_that_were_asked_for_but_absent_are_not_claimed():
    assert "motion" not in participant_methods(make_record(settings={"Confounds": ["motion12"]}))


def test_confounds_are_put_in_words():
    names = [
        *MOTION,
        *(f"{n}_derivative1" for n in MOTION),
        "a_comp_cor_00",
        "a_comp_cor_01",
        "csf",
    ]
    assert confound_terms(names) == [
        "the six motion parameters",
        "their temporal derivatives",
        "up to 2 a_comp_cor columns",
        "csf",
    ]
    assert confound_terms(MOTION[:2]) == ["trans_x", "trans_y"]


def test_runs_that_differ_are_given_as_a_range():
    runs = [run_entry(Volumes=80, Censored=[0, 1]), run_entry("run-2")]
    text = participant_methods(make_record(Runs=runs, settings={"PerRun": True}))
    assert "2 runs of 60 to 80 volumes (TR 2 s); 2 of the 140 volumes" in text
    assert "Each run had its own effects" in text


def test_the_group_paragraph_says_where_participants_were_treated_differently():
    members = [make_record(), make_record(), make_record(settings={"AROrder": 6})]
    names = ["sub-01", "sub-02", "sub-03"]
    group = group_record(
        names, Maps=[maps_entry("a", "joint")], Formula="1 + age", Paired=["post", "pre"]
    )
    text = group_methods(group, members)
    assert re.search(r"AR\(2\).*in 2 of 3.*AR\(6\).*in 1 of 3", text)
    assert "session post minus session pre, and the design 1 + age" in text
    assert "The joint model" in text
    assert "The population model" not in text


def test_unsteady_volumes_and_pooled_sessions_are_described():
    runs = [run_entry(Censored=[0, 1, 9], Unsteady=[0, 1], Session="a"), run_entry(Session="b")]
    text = participant_methods(make_record(Runs=runs, settings={"PoolSessions": True}))
    assert "3 of the 120 volumes were left out. These included 2 unsteady volumes" in text
    assert "The runs of 2 sessions were fitted together." in text
    assert not re.search("unsteady|sessions", participant_methods(make_record()))


def test_the_test_of_regions_is_claimed_only_for_maps_that_had_it():
    tested = maps_entry("a", "population") | {"Files": {"fwer": {}, "n": {}}}
    others = [maps_entry("a", "two-level"), maps_entry("a", "classical") | {"Files": {"fwer": {}}}]
    settings = {"FWER": 0.01, "Direction": "both"}
    text = group_methods(group_record(Maps=[tested, *others], settings=settings), [])
    assert "In the population maps, a connected part" in text
    assert "p of at most 0.01" in text
    assert "the number of structures and directions" in text
    assert "The population model covered each location" in text
    assert {"Bullmore et al., 1999", "Šidák, 1967"} <= {one.citation for one in cited_in(text)}
    assert "were not tested" in group_methods(group_record(Maps=others, settings=settings), [])


@pytest.mark.parametrize(("version", "weighs"), [(1, False), (2, True)])
def test_the_population_model_is_described_as_its_release_fitted_it(version, weighs):
    group = group_record(Maps=[maps_entry("a", "population")], FormatVersion=version)
    assert ("first-level precision" in group_methods(group, [])) == weighs


def test_only_the_population_model_is_called_adaptive():
    maps = [maps_entry("a", "population"), maps_entry("a", "joint")]
    text = group_methods(group_record(Maps=maps, settings={"Prior": "adaptive"}), [])
    assert "population model's prior was adaptive" in text
    assert "prior was stationary for joint" in text
    assert "adaptive" not in group_methods(group_record(Maps=maps), [])


@pytest.mark.parametrize(("used", "claimed"), [(-1.0, False), (-0.4, True)])
def test_a_common_scale_is_claimed_only_where_it_changed_a_weight(used, claimed):
    maps = maps_entry("d", "bayesian") | {"Weights": {"a": 1.0, "b": -1.0}}
    record = make_record(Maps=[maps | {"WeightsUsed": [{"a": 1.0, "b": used}]}])
    assert ("common scale" in participant_methods(record)) == claimed
