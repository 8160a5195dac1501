"""Separate variances, sessions and families in maps, and from fit_group."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import people
from benchmarks.group_layouts import groups, source, visits
from benchmarks.studies import ball, patches
from bids_app import fit_group, threads
from bids_app.api import groups as api
from bids_app.api.fits import Fit
from bids_app.api.group_rows import rows_of_fits
from bids_app.derivatives.record import FitRecord
from bids_app.geometry.structure import Structure
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel, MixedRegression
from bids_app.group.rotations import f_map, t_map
from bids_app.group.unequal import needs_sandwich, regress

STRUCTURE = Structure(ball(300))
EVERYWHERE, PATCHES = np.ones(300, bool), patches(STRUCTURE.shape, 1.0)


def trial(layout, seed=0):
    random = np.random.default_rng(seed)
    return source("Cortex", 400).trial(layout(random), random)


def white(spreads, rows=1):
    values = np.random.default_rng(0).standard_normal((len(spreads), rows, 300))
    return FirstLevel(values * np.reshape(spreads, (-1, 1, 1)), np.full((len(spreads), 300), 1e-4))


def test_the_error_of_a_difference_is_that_of_the_groups_own_spreads():
    codes = np.arange(30) >= 8
    design, data = np.column_stack([np.ones(30), codes]), white(np.where(codes, 1, 3))
    dependence = Dependence.from_labels(np.where(codes, "control", "patient"))
    regression = regress(data, design, STRUCTURE, EVERYWHERE, dependence)
    estimate, variance = regression.term(np.linalg.pinv(design)[1]).estimate()
    means = [own.mean(axis=0) for own in np.split(data.estimates[:, 0], [8])]
    np.testing.assert_allclose(estimate, means[1] - means[0], atol=1e-6)
    assert variance.mean() == pytest.approx(9 / 8 + 1 / 22, rel=0.08)
    assert regression.summary()["Spread"] == pytest.approx({"patient": 3, "control": 1}, rel=0.1)
    np.testing.assert_allclose(regression.outlier_scores(), 1, atol=0.2)


def test_an_f_of_two_conditions_in_unequal_groups_has_about_uniform_p_values():
    codes = np.repeat([0, 1, 2], [6, 10, 14])
    design, data = np.eye(3)[codes], white(3 - codes, rows=2)
    regression = regress(data, design, STRUCTURE, EVERYWHERE, Dependence.from_labels(codes))
    term = regression.term(np.diff(np.linalg.pinv(design), axis=0))
    assert stats.kstest(f_map(term, 2, 2)[0], "norm").pvalue > 0.01
    np.testing.assert_allclose(np.linalg.norm(term.null_maps(), axis=2), 1, rtol=1e-5)


def test_the_mean_of_twins_counts_pairs():
    data = white(np.ones(20))
    data.estimates[1::2] += 3 * data.estimates[::2]
    dependence = Dependence.from_labels(families=np.arange(20) // 2)
    term = regress(data, np.ones((20, 1)), STRUCTURE, EVERYWHERE, dependence).term(np.ones(20) / 20)
    pairs = data.estimates[:, 0].reshape(10, 2, -1).mean(axis=1)
    estimate, variance = term.estimate()
    np.testing.assert_allclose(estimate / variance**0.5, stats.ttest_1samp(pairs, 0)[0], 1e-4)
    assert term.full_dof == 9


@pytest.mark.parametrize(("sizes", "expected"), [([30], False), ([3, 20], False), ([4, 4], True)])
def test_one_variance_serves_one_group_or_one_with_a_few_others(sizes, expected):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    design, dependence = np.eye(len(sizes))[codes], Dependence.from_labels(codes)
    assert needs_sandwich(design, dependence) == expected
    assert not needs_sandwich(design, dependence.with_equal_variances())


def test_equal_variances_are_the_regression_with_one_variance():
    own = trial(groups((8, 22), (2, 1)))
    own = replace(own, dependence=own.dependence.with_equal_variances())
    plain = MixedRegression(own.smoothed, own.design, own.structure, own.mask)
    np.testing.assert_array_equal(own.term.estimate(), plain.estimate(own.weights[0]))


def test_columns_with_two_values_between_people_make_the_groups():
    design = pd.DataFrame({"one": 1, "ill": [0.5] * 4 + [-0.5] * 4, "later": [0, 1] * 4})
    design["age"] = np.arange(8) // 2
    found = Dependence.from_labels(people=design["age"]).with_groups_of(design)
    assert (found.groups, found.group_names) == ((0,) * 4 + (1,) * 4, ("ill = 0.5", "ill = -0.5"))
    assert len(INDEPENDENT.with_groups_of(design).group_names) == 4


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_rows_in_another_order_and_another_coding_give_the_same_tests(seed):
    first, random = trial(visits((6, 8), "visit", family=2), seed), np.random.default_rng(seed)
    first.smoothed.variances[:3, :100] = np.inf
    order, coding = random.permutation(len(first.design)), np.triu(random.uniform(1, 2, (4, 4)))
    data = FirstLevel(first.smoothed.estimates[order], first.smoothed.variances[order])
    second = replace(
        first,
        smoothed=data,
        design=first.design[order] @ coding,
        terms=first.terms @ coding,
        dependence=first.dependence.take(order),
    )
    np.testing.assert_allclose(t_map(first.term), t_map(second.term), atol=1e-3)
    one, other = (
        f_map(own.regression(own.smoothed).term(np.linalg.qr(weights.T)[0].T), 1, 2)[0]
        for own, weights in ((first, first.weights), (second, second.weights[::-1]))
    )
    np.testing.assert_allclose(one, other, atol=0.05)


TABLE = pd.DataFrame(
    [
        (f"sub-{n:02}", session, "patient" if n < 6 else "control", f"f{n // 2}", n % 2)
        for n in range(16)
        for session in ("pre", "post")
        if (n, session) != (3, "post")
    ],
    columns=["participant_id", "session", "group", "family", "site"],
)
NAMES = list(TABLE.participant_id + "_ses-" + TABLE.session)
FORMULA = "1 + group * session + (1|family)"


@pytest.fixture(scope="module")
def fits():
    """Patients have the patches, twice as high after as before."""
    random = np.random.default_rng(0)
    size = (TABLE.group == "patient") * (1 + (TABLE.session == "post"))
    own = (
        0.2 * people.smooth_noise(STRUCTURE, 10, random, 16)[pd.factorize(TABLE.participant_id)[0]]
    )
    made = people.measured(STRUCTURE, (np.outer(size, PATCHES) + own)[:, None], [0.1] * 31, random)
    quick = (replace(fit, settings=replace(fit.settings, draws=200)) for fit in made)
    return {name: Fit(fit, FitRecord()) for name, fit in zip(NAMES, quick, strict=True)}


@pytest.mark.parametrize(
    ("term", "size"), [("patient - control", 1.5), ("patient:post - patient:pre", 1)]
)
def test_a_formula_recovers_a_difference_and_a_change(fits, term, size):
    effect = fit_group(fits, design=TABLE, formula=FORMULA).contrast("a", term)
    assert effect.mean @ PATCHES / (PATCHES @ PATCHES) == pytest.approx(size, rel=0.15)
    assert effect.active()[PATCHES.argmax()]


@settings(max_examples=3)
@given(st.permutations(range(31)), st.permutations(range(31)))
def test_fits_and_rows_in_another_order_give_one_answer(fits, of_fits, of_rows):
    shuffled = {NAMES[number]: fits[NAMES[number]] for number in of_fits}
    ours, theirs = (
        fit_group(own, design=table, formula=FORMULA).contrast("a", "patient - control")
        for own, table in ((fits, TABLE), (shuffled, TABLE.iloc[of_rows]))
    )
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=0.02 * ours.sd.min())
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.05)
    np.testing.assert_allclose(ours.fwer(), theirs.fwer(), atol=0.01)


def test_the_variance_is_separate_unless_it_is_asked_to_be_equal(fits):
    first = TABLE[TABLE.session == "pre"]
    own = {name: fit for name, fit in fits.items() if name.endswith("pre")}
    numbers = pd.DataFrame({"one": 1, "ill": first.group == "patient"}).set_axis(list(own))
    for design, formula in ((first, "1 + group"), (numbers, None)):
        spreads = [
            fit_group(own, design=design, formula=formula, **how).contrast("a")._estimate.summary
            for how in ({}, {"variance": "equal"})
        ]
        assert [len(summary["Spread"]) for summary in spreads] == [2, 1]


def test_what_cannot_be_honoured_is_refused(fits):
    with pytest.raises(ValueError, match="cannot honour sessions or families"):
        fit_group(fits, "joint", TABLE, formula=FORMULA)
    with pytest.raises(ValueError, match="needs the table"):
        fit_group(fits, formula=FORMULA)
    with pytest.raises(ValueError, match=r"needs 3 degrees of freedom\. It has 1"):
        fit_group(fits, design=TABLE, formula="1 + (1|site)").contrast("a")


def test_sessions_that_are_taken_as_people_get_a_warning(fits, caplog):
    fit_group(fits)
    assert "sub-00 has several fits, which are taken as different people" in caplog.text


def test_fit_group_has_the_granted_cores(fits, monkeypatch):
    seen, estimates = [], api.model_estimates
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(threads, "granted_cores", lambda: 2)
    monkeypatch.setattr(
        api, "model_estimates", lambda *own: seen.append(threads._count.get()()) or estimates(*own)
    )
    fit_group(list(fits.values())[:5]).contrast("a")
    assert seen == [2]


LABELS = ["sub-08", "sub-09", "sub-10"]
FILES = [f"{label}_task-x_hemi-L_fit.npz" for label in LABELS]
NUMBERED = ["fits[0]", "fits[1]", "fits[2]"]


@pytest.mark.parametrize(("names", "labels"), [(LABELS, LABELS), (NUMBERED, FILES)])
def test_rows_are_matched_by_label_and_a_stray_label_is_named(names, labels):
    table = pd.DataFrame({"participant_id": ["sub-10", "sub-11", *LABELS[:2]], "x": [2, 3, 0, 1]})
    for design in (table, table.set_index("participant_id"), table.sort_values("x")[["x"]][:3]):
        assert rows_of_fits(design, names, labels).x.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"no row for 'sub-08.*No fit has its 'sub-8'"):
        rows_of_fits(pd.DataFrame({"x": 1}, ["sub-8", *LABELS[1:]]), names, labels)


def test_two_fits_never_take_one_row():
    names = ["sub-01_ses-a", "sub-01_ses-b"]
    with pytest.raises(ValueError, match="one row for 'sub-01_ses-a'"):
        rows_of_fits(pd.DataFrame({"x": [1, 2]}, ["sub-01", "sub-02"]), names, names)
