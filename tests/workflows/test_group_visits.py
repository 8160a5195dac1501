"""Patients and controls, repeated visits and twins, as docs/groups.md works them."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_app.cli import simulate
from bids_app.derivatives.results import find_results
from tests import study
from tests.commands import attempt, succeed
from tests.study import BOTTOM, QUICK, TOP, TRUTH, one, sidecar, values
from tests.trees import later_node, stats_model, step

PAGE = (Path(__file__).parents[2] / "docs" / "groups.md").read_text(encoding="utf-8")
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{number:02d}" for number in range(1, 13)],
        "group": ["patient"] * 4 + ["control"] * 8,
        "age": np.repeat([31, 52, 24, 45, 38, 60], 2),
        "twin_pair": np.repeat([*"abcdef"], 2),
        # Of the left hand's effect at the first visit. The patients differ far more.
        "size": [2.6, 3.4, 2.2, 3.8, 0.9, 1.1, 1.1, 0.9, 0.9, 1.1, 1.1, 0.9],
        "visits": ["123", "123", "123", "13", "123", "123", "12", "1", "1", "1", "1", "1"],
    }
).set_index("participant_id")
GROWTH = {"patient": 0.1, "control": 0.0}  # a month
FIRST = "--session-label", "1"


def months(name, visit):
    return (int(visit) - 1) * (5 + int(name[4:]) / 2)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The left hand's effect differs by group and visit, and the right hand's by age."""
    folder = tmp_path_factory.mktemp("visits")
    bids = study.write_study(folder / "bids", len(PEOPLE))
    for func in list(bids.rglob("func")):
        shutil.rmtree(func)
    simulate.write_table(bids / "participants.tsv", PEOPLE.iloc[:, :3].reset_index())
    for name, person in PEOPLE.iterrows():
        own = {f"ses-{visit}": months(name, visit) for visit in person.visits}
        table = pd.DataFrame({"session_id": list(own), "months": own.values()})
        simulate.write_table(bids / name / f"{name}_sessions.tsv", table)
        for visit in person.visits:
            left = person["size"] + GROWTH[person.group] * months(name, visit)
            study.write_run(bids, name, "L", [[left], [person.age / 20]] * TRUTH, visit)
    succeed(bids, folder / "out", "participant", *QUICK)
    return folder


@pytest.fixture
def folders(fitted, tmp_path):
    return fitted / "bids", shutil.copytree(fitted / "out", tmp_path / "out")


def example(heading):
    """The options of the first command under a heading of the page."""
    section = PAGE[PAGE.index(f"### {heading}") :].replace("\\\n", " ")
    return shlex.split(re.search(r"^    surfbayes bids out group (.*)", section, re.MULTILINE)[1])


def size(out, name, hand=0):
    """Of an effect at the top of its patch, as a multiple of the planted map."""
    patch = TRUTH[hand] > 1
    effect = values(out / "group", f"{name}_stat-effect_desc-population")[0]
    return effect[patch].mean() / TRUTH[hand, patch].mean()


def test_patients_against_controls_each_have_their_own_spread(folders):
    options, out = (*QUICK, *FIRST, *example("Patients against controls")), folders[1]
    text = succeed(*folders, "group", *options, reports=True)
    assert "Add (1|twin_pair)" in text
    name = "lefthand_term-diff_stat-{}_desc-population"
    assert size(out, "lefthand_term-diff") == pytest.approx(2, abs=0.3)
    about = sidecar(out / "group", name.format("effect"))
    assert about["Design"]["VarianceGroups"] == list("group " + PEOPLE.group)
    assert set(about["Spread"]["L"]) == {"group patient", "group control"}
    report = (out / "group.html").read_text()
    assert "Spread between people" in report and "no evidence about a population" in report
    separate = values(out / "group", name.format("variance"))[0, TOP]
    succeed(*folders, "group", *options, "--group-variance", "equal", "--group-model", "population")
    assert values(out / "group", name.format("variance"))[0, TOP] < separate


def test_visits_with_dropouts_are_one_group(folders):
    text = succeed(*folders, "group", *QUICK, *example("Visits, with dropouts"), reports=True)
    assert "24 sessions of 12 participants" in text and "There are no joint maps" in text
    out = folders[1]
    (result,) = find_results(out, None)
    assert result.names.prefix == "task-motor"
    assert {maps.method for maps in result.maps} == {"population", "prevalence"}
    gained = np.mean([GROWTH["patient"] * months(name, 3) for name in PEOPLE.index[:4]])
    assert size(out, "lefthand_term-change") == pytest.approx(gained, abs=0.25)
    active = values(out / "group", "lefthand_term-visits_stat-active_desc-population")[0]
    assert active[TRUTH[0] > 1].any() and not active[TRUTH[0] < 0.1].any()
    # Each person counts once, however often they came.
    own = [
        np.mean([values(visit, "righthand_stat-active") for visit in person.glob("ses-*")], axis=0)
        for person in out.glob("sub-*/")
    ]
    shares = values(out / "group", "righthand_stat-prevalence")
    np.testing.assert_allclose(shares, np.mean(own, axis=0), atol=1e-6)
    quality = pd.read_csv(one(out / "group", "*_quality.tsv"), sep="\t")
    assert (
        list(quality.runs) == list(PEOPLE.visits.str.len()) and quality.outlier_score.notna().all()
    )
    assert "sub-04_ses-3" in (out / "group.html").read_text()


def test_a_slope_over_each_persons_own_months_goes_with_families(folders):
    formula = "--group-formula", "1 + group * months + (1|twin_pair)"
    succeed(*folders, "group", *QUICK, *formula, "--group-contrast", "growth=patient:months")
    assert size(folders[1], "lefthand_term-growth") == pytest.approx(GROWTH["patient"], rel=0.15)


def test_twins_count_as_pairs(folders):
    text = succeed(*folders, "group", *QUICK, *FIRST, *example("Twins"))
    assert "12 participants in 6 clusters" in text and "unrelated" not in text
    assert size(folders[1], "righthand_term-decade", 1) == pytest.approx(0.5, abs=0.08)
    about = sidecar(folders[1], "righthand_term-decade_stat-effect_desc-population")
    assert about["DegreesOfFreedom"]["L"] <= 6 - 2


def test_paired_leaves_out_those_who_never_came_back(folders):
    options = "--paired", "3", "1", "--group-model", "population"
    text = succeed(*folders, "group", *QUICK, *options)
    assert "lack of data in both ses-3 and ses-1: sub-07, sub-08" in text
    (result,) = find_results(folders[1], None)
    assert result.record.participants == list(PEOPLE.index[:6])
    gains = [GROWTH[PEOPLE.group[name]] * months(name, 3) for name in PEOPLE.index[:6]]
    assert size(folders[1], "lefthand") == pytest.approx(np.mean(gains), abs=0.25)


@pytest.mark.parametrize(
    ("formula", "options", "code", "phrase"),
    [
        ("session", ("--paired", "2", "1"), 64, "--paired makes one value"),
        ("months", ("--pool-sessions",), 64, "--pool-sessions makes one value"),
        ("session", ("--group-model", "joint"), 64, "Use --group-model population"),
        ("1 + (1|group)", FIRST, 65, "population model needs"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused_at_once(fitted, formula, options, code, phrase):
    command = fitted / "bids", fitted / "out", "group", "--dry-run", "--group-formula", formula
    attempt(*command, *options).fails(code, phrase)


def test_each_persons_own_slope_goes_to_the_group(fitted, tmp_path):
    """Their months differ, one missed the second visit, and one came only once."""
    x = ["trial_type.left hand", "trial_type.right hand"]
    slope = {"Name": "slope", "ConditionList": ["months"], "Weights": [1], "Test": "t"}
    node = later_node(
        "Subject", "s", ["subject", "contrast"], {"X": [1, "months"]}, Contrasts=[slope]
    )
    model = stats_model(tmp_path / "model.json", [step("Convolve", x)], [1, *x], node)
    folders = fitted / "bids", tmp_path / "out"
    options = *QUICK, "--model", model, "--participant-label", "01", "02", "03", "04", "08"
    both = "--f-contrast", f"any={x[0]}; {x[1]}", "--conjunction", f"both={x[0]}; {x[1]}"
    succeed(*folders, "participant", *options, *both, "--classical", "--classical-fwhm", 0)
    text = succeed(*folders, "group", *options, "--classical")
    assert "each participant gives their own contrast" in text
    assert "The conjunction 'both' is left out" in text
    assert values(folders[1] / "group", "any_stat-active_desc-joint")[0, [TOP, BOTTOM]].all()
    assert values(folders[1] / "group", "any_stat-F_desc-population")[0, TOP] > 5
    assert size(folders[1], "lefthandslope") == pytest.approx(GROWTH["patient"], rel=0.15)
    name = "lefthandslope_stat-effect_desc-classical"
    own = [values(folder, name)[0, TOP] for folder in folders[1].glob("sub-0[1-4]")]
    assert values(folders[1] / "group", name)[0, TOP] == pytest.approx(np.mean(own), rel=0.05)
    assert sidecar(folders[1] / "group", name)["LeftOut"]["L"] == ["sub-08"]
    own = [
        values(folder, "lefthandslope_stat-effect")[0] for folder in folders[1].glob("sub-0[1-4]")
    ]
    joint = values(folders[1] / "group", "lefthandslope_stat-effect_desc-joint")[0]
    assert joint[TRUTH[0] > 1].mean() == pytest.approx(
        np.mean(own, 0)[TRUTH[0] > 1].mean(), rel=0.1
    )
    # The mean over their visits has other weights for each, too.
    assert (
        sidecar(folders[1] / "group", "righthand_stat-effect_desc-population")["LeftOut"]["L"] == []
    )
    ages = PEOPLE.age.iloc[[0, 1, 2, 3, 7]]
    assert size(folders[1], "righthand", 1) == pytest.approx(ages.mean() / 20, rel=0.1)
    assert values(folders[1] / "group", "lefthandslope_stat-prevalence")[0, TOP] > 0.5

    # With the slope's sign reversed for one of them, their weights would only seem their own.
    model.write_text(model.read_text().replace('"Weights": [1]', '"Weights": [-1]'))
    succeed(*folders, "participant", *QUICK, "--model", model, "--participant-label", "01")
    attempt(*folders, "group", *options).fails(65, "different versions of the Stats Model")


def test_regions_follow_visits_families_and_paired_sessions(folders):
    """Each group row is held against a plain analysis of the participants' own rows."""
    x, y, z = study.cortex("L").vertices[TOP]
    region = "--roi", f"top=sphere({x:.1f}, {y:.1f}, {z:.1f}, 10)", "--group-model", "population"

    def tables(*options):
        succeed(*folders, "group", *QUICK, *region, *options)
        own = (
            one(folders[1] / "group", f"*desc-{n}_rois.tsv") for n in ("population", "participants")
        )
        found = [pd.read_table(path).query("contrast == 'left hand'") for path in own]
        shutil.rmtree(folders[1] / "group")
        return found[0].set_index("term"), found[1].pivot(
            index="participant_id", columns="session", values="effect"
        )

    group, people = tables("--paired", "3", "1")
    gains = (people.iloc[:, -1] - people.iloc[:, 0]).dropna()
    plain = stats.ttest_1samp(gains, 0)
    assert len(gains) == 6
    assert group.effect["mean"] == pytest.approx(gains.mean(), abs=0.03)
    assert group.t["mean"] == pytest.approx(plain.statistic, rel=0.1)

    formula = "--group-formula", "1 + group * months + (1|twin_pair)"
    group, people = tables(*formula, "--group-contrast", "growth=patient:months")
    patients = people.iloc[:4]
    slopes = (patients.iloc[:, -1] - patients.iloc[:, 0]) / [months(n, 3) for n in patients.index]
    assert group.effect["growth"] == pytest.approx(slopes.mean(), rel=0.1)
    assert group.effect_low["growth"] < slopes.mean() < group.effect_high["growth"]
