"""Variance components and the errors of terms, against dense algebra and textbook tests."""

import numpy as np
import pytest
from scipy import optimize, stats

from bids_app.group.covariance import Components
from bids_app.group.dependence import Dependence
from bids_app.group.region_means import regress_means
from bids_app.group.sandwich import Terms, design_dof

# 24 people in families of two, with up to three visits. Patients have relatives among the controls.
PERSON, VISIT = np.divmod(np.delete(np.arange(72), [2, 5, 10, 11, 31, 44, 62]), 3)
GROUP, FAMILY, ROWS = (PERSON >= 9).astype(int), PERSON // 2, len(PERSON)
DEPENDENCE = Dependence.from_labels(GROUP, PERSON, FAMILY)
DESIGN = np.column_stack([np.ones(ROWS), GROUP, VISIT, np.sin(PERSON)])
WEIGHTS = np.linalg.pinv(DESIGN)
TRUTH = np.array([1.0, 0.4, 2.0, 0.7, 1.2])
SAME_PERSON = PERSON[:, None] == PERSON
PARTS = np.array(
    [
        np.diag(GROUP == 0),
        np.diag(GROUP == 1),
        SAME_PERSON * (GROUP == 0),
        SAME_PERSON * (GROUP == 1),
        FAMILY[:, None] == FAMILY,
    ],
    float,
)


def covariance(within, variances=TRUTH):
    return np.diag(within) + np.tensordot(variances, PARTS, 1)


def simulated(count, seed=0):
    random = np.random.default_rng(seed)
    within = random.uniform(0.1, 1, ROWS)
    values = np.linalg.cholesky(covariance(within)) @ random.standard_normal((ROWS, count))
    return values[:, None], np.repeat(within[:, None], count, axis=1)


@pytest.mark.parametrize("term", range(4))
@pytest.mark.parametrize("absent", [[], [0, 1, 20, 40]])
def test_with_known_variances_it_is_generalised_least_squares(term, absent):
    values, within = simulated(1)
    kept = np.delete(np.arange(ROWS), absent)
    sigma = covariance(within[:, 0])[np.ix_(kept, kept)]
    design, data = DESIGN[kept], values[kept, 0, 0]
    within[absent] = np.inf
    errors = Terms(DESIGN, WEIGHTS[[term]], DEPENDENCE).fit(values, within, TRUTH[:, None])

    precision = np.linalg.inv(sigma)
    variances = np.linalg.inv(design.T @ precision @ design)
    gains = variances @ design.T @ precision
    assert errors.unit[0] * errors.scores[0, 0, 0] == pytest.approx(gains[term] @ data)
    assert errors.unit[0] ** 2 == pytest.approx(variances[term, term])

    # Each family's score, over the share of its variance that is left in the residuals.
    residuals, left = data - design @ gains @ data, sigma - design @ variances @ design.T
    own = gains[term] * (FAMILY[kept] == np.unique(FAMILY)[:, None])
    shares = np.diag(own @ left @ own.T) / np.diag(own @ sigma @ own.T)
    sandwich = np.sum((own @ residuals) ** 2 / shares)
    assert errors.unit[0] ** 2 * errors.sandwich[0, 0, 0] == pytest.approx(sandwich)


@pytest.mark.parametrize("terms", [[1], [2], [1, 2]])
def test_both_errors_are_unbiased_and_the_models_has_its_degrees_of_freedom(terms):
    values, within = simulated(3000)
    known = np.repeat(TRUTH[:, None], 3000, axis=1)
    errors = Terms(DESIGN, WEIGHTS[terms], DEPENDENCE).fit(values, within, known)
    assert errors.scale.mean() == pytest.approx(1, abs=0.03)
    assert 2 / errors.scale.var() == pytest.approx(errors.model_dof[0], rel=0.15)
    np.testing.assert_allclose(errors.sandwich.mean(axis=2), np.eye(len(terms)), atol=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_the_components_maximise_the_restricted_likelihood(seed):
    values, within = simulated(1, seed)

    def deviance(variances):
        precision = np.linalg.inv(covariance(within[:, 0], variances))
        gram, data = DESIGN.T @ precision @ DESIGN, values[:, 0, 0]
        residuals = data - DESIGN @ np.linalg.solve(gram, DESIGN.T @ precision @ data)
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(precision)[1]
        return logs + residuals @ precision @ residuals

    best = optimize.minimize(deviance, TRUTH, bounds=[(0, None)] * 5)
    found = Components(DEPENDENCE, ROWS).estimate(values, within, DESIGN, np.ones(1), pooled=False)
    np.testing.assert_allclose(found[:, 0], best.x, atol=5e-3)


def test_pooled_components_are_recovered_and_summarised():
    components = Components(DEPENDENCE, ROWS)
    found = components.estimate(*simulated(400), DESIGN, np.full(400, 2.0), pooled=True)
    np.testing.assert_allclose(2 * found[:, 0], TRUTH, rtol=0.15)
    assert components.summary(TRUTH)["Spread"] == pytest.approx({"0": 4.2**0.5, "1": 2.3**0.5})


def test_a_small_group_has_the_mean_variance_of_the_others_people():
    components = Components(Dependence.from_labels("aaaabbbbbbbbbbbbccc"), 19)
    spreads = components.summary(np.array([9.0, 1.0]))["Spread"]
    assert spreads == pytest.approx({"a": 3, "b": 1, "c": 3**0.5})


def test_a_term_counts_the_people_or_families_that_it_compares():
    person, visit = np.divmod(np.arange(36), 3)
    design = np.column_stack([np.ones(36), person < 6, visit])
    visits, families = (Dependence.from_labels((), person, own) for own in ((), person // 2))
    _, group, time = np.linalg.pinv(design)[:, None]
    assert [design_dof(design, term, visits) for term in (group, time)] == [10, 23]
    assert [design_dof(design, term, families) for term in (group, time)] == [4, 23]


def assert_is(test, means, design, dependence):
    weights, variances = np.linalg.pinv(design)[-1], np.full(means.shape, 0.01)
    estimate, error, dof = regress_means(means, variances, design, weights, dependence)
    np.testing.assert_allclose(estimate / error, test.statistic, rtol=1e-6)
    np.testing.assert_allclose(dof, test.df, rtol=1e-3)


def test_regions_get_students_welchs_and_the_paired_t_test():
    means, later = 100 + np.random.default_rng(0).standard_normal((20, 6)), np.arange(20) >= 14
    means[later] *= 3
    design, groups = np.column_stack([np.ones(20), later]), Dependence.from_labels(later)
    assert_is(stats.ttest_1samp(means, 0), means, np.ones((20, 1)), Dependence.from_labels())
    student, welch = (stats.ttest_ind(means[14:], means[:14], equal_var=e) for e in (True, False))
    assert_is(student, means, design, groups.with_equal_variances())
    assert_is(welch, means, design, groups)
    design[:, 1], people = np.arange(20) >= 10, Dependence.from_labels(people=np.arange(20) % 10)
    assert_is(stats.ttest_rel(means[10:], means[:10]), means, design, people)


def test_a_region_depends_on_no_other_and_needs_four_rows_in_five():
    values, within = simulated(3)
    means = values[:, 0].copy()
    means[:20, 0] = means[:2, 1] = np.nan
    together = np.array(regress_means(means, within, DESIGN, WEIGHTS[1], DEPENDENCE))
    assert np.isnan(together[:, 0]).all()
    rest = DESIGN[2:], np.linalg.pinv(DESIGN[2:])[1], DEPENDENCE.take(range(2, ROWS))
    alone = regress_means(means[2:, 1:2], within[2:, 1:2], *rest)
    np.testing.assert_allclose(together[:, 1:2], alone, rtol=1e-3)


@pytest.mark.parametrize("term", [1, 2])
def test_the_intervals_of_regions_cover(term):
    values, within = simulated(1000)
    estimate, error, dof = regress_means(values[:, 0], within, DESIGN, WEIGHTS[term], DEPENDENCE)
    assert 0.92 < np.mean(np.abs(estimate) < stats.t.ppf(0.975, dof) * error) < 0.98
