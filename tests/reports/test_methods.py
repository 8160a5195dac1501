import re

import pytest

from bids_app.inputs.discovery.checks import aborted_warning
from bids_app.reports import methods
from bids_app.reports.methods import confound_terms
from bids_app.reports.references import cited_in
from tests.stored_results import (
    design_entry,
    group_record,
    make_record,
    maps_entry,
    run_entry,
    typed,
)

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
        ({"HRFShift": "auto"}, "were tried, and none was applied"),
        ({"Mask": "R_FFC + R_VVC"}, "covered only the mask R_FFC + R_VVC"),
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
    assert "Only the right hemisphere was fitted in fsaverage5 space, on an ellipsoid." in text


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
    assert (
        "2 runs of 60 to 80 volumes (TR 2 s). Of the 140 volumes, 2 were left out as dummy" in text
    )
    assert "Each run had its own effects" in text


def test_the_group_paragraph_says_where_participants_were_treated_differently():
    members = [make_record(), make_record(), make_record(settings={"AROrder": 6})]
    names = ["sub-01", "sub-02", "sub-03"]
    group = group_record(
        names, Maps=[maps_entry("a", "joint")], Formula="1 + age", Paired=["post", "pre"]
    )
    text = group_methods(group, members)
    assert re.search(r"AR\(2\).*in 2 of 3.*AR\(6\).*in 1 of 3", text)
    assert "session post minus session pre. Its design had the formula 1 + age" in text
    assert "The joint model" in text
    assert "The population model" not in text


def test_volumes_left_out_are_counted_by_cause_and_pooled_sessions_are_described():
    first = run_entry(Censored=[0, 1, 9, 20], Unsteady=[0, 1], Wild=[20], Session="a")
    settings = {"PoolSessions": True, "FDThreshold": 0.5}
    text = participant_methods(make_record(Runs=[first, run_entry(Session="b")], settings=settings))
    assert "Of the 120 volumes, 4 were left out: 1 as dummy scans or for motion, 2 as unst" in text
    assert "and 1 as wild (missing, or with over 10 times" in text
    assert "The runs of 2 sessions were fitted together." in text
    assert not re.search("unsteady|sessions", participant_methods(make_record()))


def test_the_test_of_regions_is_claimed_only_for_maps_that_had_it():
    tested = maps_entry("a", "population") | {"Files": {"fwer": {}, "n": {}}}
    others = [maps_entry("a", "two-level"), maps_entry("a", "classical") | {"Files": {"fwer": {}}}]
    settings = {"FWER": 0.01, "Direction": "both"}
    text = group_methods(group_record(Maps=[tested, *others], settings=settings), [])
    assert "For the population model, a connected part" in text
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
    assert re.search("The population.*Its prior was adaptive.*The joint.*Its prior had one", text)
    assert text.count("adaptive") == 1
    assert "adaptive" not in group_methods(group_record(Maps=maps), [])


@pytest.mark.parametrize(("used", "claimed"), [(-1.0, False), (-0.4, True)])
def test_a_common_scale_is_claimed_only_where_it_changed_a_weight(used, claimed):
    maps = maps_entry("d", "bayesian") | {"Weights": {"a": 1.0, "b": -1.0}}
    record = make_record(Maps=[maps | {"WeightsUsed": [{"a": 1.0, "b": used}]}])
    assert ("common scale" in participant_methods(record)) == claimed


def test_every_kind_of_contrast_is_defined():
    def entry(name, weights=None, **more):
        return maps_entry(name, "population") | {"Weights": weights or {}} | more

    rows = [{"a": 1.0, "b": -1.0}, {"c": 1.0}]
    maps = [
        *(entry(name, {name: 1.0}) for name in "abc"),
        entry("mean", {"a": 1.0, "b": -0.5, "c": -0.5}),
        entry("either", Rows=rows),
        entry("both", Rows=rows, IsConjunction=True),
    ]
    design = design_entry(["Intercept", "age"], [[1, -4.5], [1, 4.5]], {"age": 30})
    more = {"Formula": "1 + age", "Design": design, "Terms": {"decade": [0, 10]}}
    text = group_methods(group_record(Maps=maps, fields="abc", **more), [])
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{MULTIPLICATION SIGN}", "x")
    for words in (
        "The contrast was mean (defined as a - (b + c)/2).",
        "Each condition was also compared with the baseline.",
        "The F test either asked whether (a - b) or c differed from zero.",
        "The conjunction both asked where (a - b) and c both passed",
        "where age was centred on 30.",
        "Across participants, it estimated decade (defined as 10 x age)",
    ):
        assert words in text


def test_what_was_left_out_or_not_tested_is_said():
    warnings = [aborted_warning("run-3", 12, 60), "The contrast 'x' is left out: it has no y."]
    text = participant_methods(make_record(Warnings=warnings))
    for words in (
        "1 further run was left out",
        "No volume was left out.",
        "The subcortex and cerebellum were not analysed.",
        "Negative effects were not tested.",
    ):
        assert words in text
    assert "effects were not tested" not in participant_methods(
        make_record(settings={"Direction": "both"})
    )
    maps = maps_entry("a", "population") | {"Summary": {"L": {"LeftOut": ["sub-02"]}}}
    assert "The contrast a was estimated without sub-02." in group_methods(
        group_record(Maps=[maps]), []
    )


@pytest.mark.parametrize(("dof", "claimed"), [(9, False), (8.4, True)])
def test_the_sandwich_is_claimed_only_where_it_was_used(dof, claimed):
    summary = {"L": {"Spread": {"all": 0.2}, "DegreesOfFreedom": dof}}
    maps = maps_entry("a", "population") | {"Summary": summary}
    assert ("sandwich" in group_methods(group_record(Maps=[maps]), [])) == claimed
