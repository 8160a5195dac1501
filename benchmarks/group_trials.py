"""One group study, as the models see it, and the figures that the validation takes from it."""

import argparse
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from benchmarks.comparison import covered
from benchmarks.people import smooth_noise
from benchmarks.studies import Matern
from bids_app.geometry.structure import Structure
from bids_app.group.contrasts import FEWEST_DOF
from bids_app.group.dependence import INDEPENDENT, Dependence
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.population import fit_term
from bids_app.group.region_means import regress_means
from bids_app.group.rotations import f_map, f_nulls, in_mask, least_p_values, t_map, t_nulls
from bids_app.group.second_level import SecondLevel
from bids_app.group.unequal import regress
from bids_app.inference.nulls import NullFields, RegionTest
from bids_app.settings import DEFAULT_FWER, ModelSettings

# A p this large in the first 150 null maps is never under 0.05 in all, so the rest are not made.
_HOPELESS, _FEWEST_NULLS = 0.2, 150
_ROTATIONS, _PLACES = 500, 50
RATES = ("t", "F", "classical")
COVERAGES = ("Posterior", "Location", "Region")


@dataclass(frozen=True, eq=False)
class Trial:
    """N rows' maps, whose true effects are zero; a design; and its terms' weights on the columns.

    The t test is of the first term and the contrast's first row, and the F test of all of them.
    """

    structure: Structure
    unsmoothed: FirstLevel
    smoothed: FirstLevel
    design: np.ndarray
    terms: np.ndarray
    dependence: Dependence
    seed: int

    @cached_property
    def weights(self):
        return np.atleast_2d(self.terms) @ np.linalg.pinv(self.design)

    @cached_property
    def mask(self):
        return self.smoothed.covered(self.design, FEWEST_DOF["population"])

    def regression(self, data):
        return regress(data, self.design, self.structure, self.mask, self.dependence)

    @cached_property
    def _regression(self):
        return self.regression(_first_row(self.smoothed))

    @cached_property
    def term(self):
        return self._regression.term(self.weights[0])

    def planted(self, effect, smoothed_effect):
        """With this map (V) as the truth of the first term."""
        column = np.linalg.pinv(self.weights)[:, 0, None, None].astype(np.float32)
        both = zip((self.unsmoothed, self.smoothed), (effect, smoothed_effect), strict=True)
        unsmoothed, smoothed = (
            replace(data, estimates=data.estimates + column * own.astype(np.float32))
            for data, own in both
        )
        return replace(self, unsmoothed=unsmoothed, smoothed=smoothed)

    def t_passes(self, signs=(1, -1)):
        """For each direction, the locations whose region passes."""
        nulls = t_nulls(self.term, self.mask, self.seed)
        return self.passes(t_map(self.term), nulls, signs, or_by_height=True)

    def f_passes(self):
        rows, terms = self.smoothed.estimates.shape[1], len(self.weights)
        regression = self._regression if rows == 1 else self.regression(self.smoothed)
        term = self.term if rows == terms == 1 else regression.term(self.weights)
        nulls = f_nulls(term, terms, self.mask, self.seed)
        return self.passes(f_map(term, rows, terms)[0], nulls, (1,), or_by_height=False)[0]

    def passes(self, z, nulls, signs, *, or_by_height):
        def p_values(parts):
            test = RegionTest(self.structure, in_mask(z, self.mask), NullFields.join(parts))
            test = test.or_by_height() if or_by_height else test
            return np.array([test.p(sign, 1) for sign in signs])

        parts, is_first = [], True
        for parts in accumulate([part] for part in nulls):
            if is_first and sum(part.count for part in parts) >= _FEWEST_NULLS:
                if np.nanmin(p := p_values(parts)) > _HOPELESS:
                    return p <= DEFAULT_FWER
                is_first = False
        return p_values(parts) <= DEFAULT_FWER

    def classical_passes(self):
        """For each direction, whether any location passes."""
        estimate, variance = self.term.estimate()
        t = estimate / np.sqrt(variance)
        least = [stdtr(self.term.dof, -sign * t).min() for sign in (1, -1)]
        for count in (_FEWEST_NULLS // 2, _ROTATIONS):
            null = np.sort(least_p_values(self.term, count, self.seed))
            p = (1 + np.searchsorted(null, least, side="right")) / (1 + len(null))
            if p.min() > _HOPELESS:
                break
        return p <= DEFAULT_FWER

    def false_findings(self):
        """The share of each test's maps with a finding, and the classical intervals' coverage."""
        estimate, variance = self.term.estimate()
        p = stdtr(self.term.dof[::8], -np.abs(estimate / np.sqrt(variance))[::8])
        return {
            "t": self.t_passes().any(axis=1).mean(),
            "F": float(self.f_passes().any()),
            "classical": self.classical_passes().mean(),
            "Location": np.mean(p > 0.025),
        }

    def with_one_variance(self):
        """As independent people who differ alike."""
        return replace(self, dependence=INDEPENDENT)

    def region_coverage(self):
        """Of the intervals of a region's mean, for which some smoothed locations stand."""
        places = np.random.default_rng(self.seed).choice(np.flatnonzero(self.mask), _PLACES)
        means, variances = self.smoothed.estimates[:, 0, places], self.smoothed.variances[:, places]
        estimate, error, dof = regress_means(
            means, variances, self.design, self.weights[0], self.dependence
        )
        return np.mean(np.abs(estimate) <= stdtrit(dof, 0.975) * error)

    def posterior_coverage(self, draws=200):
        """Of the population model's intervals, for a true map twice as large as the errors."""
        error = np.sqrt(np.median(self.term.estimate()[1]))
        truth = 2 * error * _true_maps(self.structure)(np.random.default_rng(self.seed))
        regression = self.regression(_first_row(self.planted(truth, truth).unsmoothed))
        level = SecondLevel(self.structure, 1, ModelSettings(draws=draws, seed=self.seed))
        effect, _ = fit_term(level, regression, self.weights[0], "a")
        return covered(effect, truth, 1.96)[self.mask].mean()


def _first_row(data):
    return replace(data, estimates=data.estimates[:, :1])


@cache
def _true_maps(structure):
    """Draws maps with an sd of 1: Matérn fields on a mesh, and smoothed noise on voxels."""
    if structure.dimension == 3:
        return lambda random: smooth_noise(structure, 12.0, random, 1)[0]
    matern = Matern(structure.shape, 30, 1.0)
    return lambda random: matern(random, 1)[0]


def null_figures(trials):
    """The means over the trials, of which every third also has its regions' intervals judged."""
    rows = [
        trial.false_findings() | ({} if number % 3 else {"Region": trial.region_coverage()})
        for number, trial in enumerate(trials)
    ]
    return dict(pd.DataFrame(rows).mean())


def posterior_figures(trials):
    shares = [trial.posterior_coverage() for trial in trials]
    return {"Posterior": np.mean(shares)} if shares else {}


def study_options(description, rows):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--studies", type=int, default=300, help="twice as many if simulated")
    parser.add_argument("--posteriors", type=int, default=80, help="a quarter if simulated")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--rows", type=int, nargs="+", default=range(1, rows + 1), help="counted from 1"
    )
    return parser.parse_args()


def study_counts(options, data):
    """Simulated studies are quick, and their errors have no part that the whole map shares."""
    if data == "Wager":
        return options.studies, options.posteriors
    return 2 * options.studies, options.posteriors // 4


def print_row(labels, figures, columns):
    """One line of a Markdown table, at once."""
    cells = [format(figures[name], ".1%") if name in figures else "" for name in columns]
    print("| " + " | ".join([*labels, *cells]) + " |", flush=True)


def print_head(labels, columns):
    print("\n| " + " | ".join([*labels, *columns]) + " |")
    print("|" + "---|" * len(labels) + "--:|" * len(columns), flush=True)
