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
        ({"Uncertainty": "independent"}, "independent between vertices"),
        ({"Hyperprior": "flat"}, "maximum marginal likelihood"),
        ({"Hyperprior": "paper"}, "standard normal priors"),
        ({"Integration": "mode"}, "at their mode"),
        ({"Draws": 4000, "Seed": 7}, "4,000 posterior draws (seed 7)"),
        ({"Thresholds": [0.25]}, "a threshold of 0.25%"),
        ({"Alpha": 0.05}, "at least 0.95"),
        ({"Direction": "both"}, "at least 0.995"),
        ({"Direction": "negative"}, "lay below minus"),
        ({"Classical": True, "ClassicalFWHM": 4.0}, "FWHM 4 mm"),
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
