"""Coverage, peaks and power of the population model beside its peers, and the joint's coverage.

python -m benchmarks.group_calibration [--studies 8] [--joint-studies 3] [--seed 0]
"""

import argparse
import logging

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from benchmarks import people
from benchmarks.calibration import judge
from benchmarks.comparison import covered, print_table
from benchmarks.studies import Matern, ball, contrasts_of, fit_participants
from bids_app import fit_group
from bids_app.geometry.geodesic import distances_within
from bids_app.group.classical import classical_tests
from bids_app.group.first_level import first_level_maps
from bids_app.group.models import study_contrast
from bids_app.group.population import contrast_estimates
from bids_app.group.second_level import SecondLevel
from bids_app.settings import DEFAULT_FWER, PRIORS, ActivationSettings, ModelSettings

ALPHA = 0.01
SIZES = (8, 20)
# The population's map, who differs from it, how many of them, and whether some lack locations.
CASES = (
    ("Matérn field", "simulated", 10, False),
    ("Matérn field", "unequal noise", 10, True),
    ("Patches", "unequal noise", 20, False),
    ("Patches", "Wager", 20, False),
)
_RADIUS, _PATCHES, _PEAK = 14.0, 6, 1.0


class Population:
    """Draws a population's map on a structure, and people from that population."""

    def __init__(self, structure):
        self.structure = structure
        self._shared, self._own = Matern(structure.shape, 30, 0.8), Matern(structure.shape, 20, 0.4)
        self._distances = distances_within(structure.shape, _RADIUS).tocsr()

    def truth(self, kind, random):
        if kind == "Matérn field":
            return self._shared(random, 1)[0]
        near = self._distances[random.choice(self.structure.size, _PATCHES, replace=False)]
        near.data = _PEAK * np.cos(np.pi / 2 * near.data / _RADIUS) ** 2
        return near.toarray().max(axis=0)

    def fits(self, truth, kind, count, random):
        if kind == "Wager":
            _, mask, maps = people.wager()
            # With random signs, real people's deviations from their mean have a mean of zero.
            deviations = random.permutation(maps - maps.mean(axis=0))[:count]
            signs = random.choice([-1, 1], (count, 1))
            return people.as_given(self.structure, mask, truth + 0.4 * signs * deviations)
        effects = (truth + self._own(random, count))[:, None]
        if kind == "simulated":
            return people.measured(self.structure, effects, [0.5] * count, random, fwhm=0)
        return people.measured(self.structure, effects, np.resize([0.25, 0.5, 0.75], count), random)


def methods(study, seed, draws):
    """Each method's effect, the multiple of its sd in a 95% interval, and what is active."""
    group = study_contrast(study, "population", contrasts_of({"a": {"a": 1.0}})[0], None, None)
    ((_, unsmoothed, smoothed),) = first_level_maps(study, [group])
    for prior in PRIORS:
        level = SecondLevel(study.structure, 1, ModelSettings(draws=draws, seed=seed, prior=prior))
        (estimate,) = contrast_estimates(level, group, unsmoothed, smoothed)
        active = estimate.maps(ActivationSettings((0.0,), ALPHA))[0]["active"][0]
        yield f"population, {prior}", estimate.effect, 1.96, active == 1
    ((_, effect, _),) = classical_tests(group, smoothed, study.structure, seed)
    multiple = stdtrit(effect.local_dof, 0.975)
    active = effect.maps(ActivationSettings((0.0,), DEFAULT_FWER))["active"][0]
    yield "classical", effect, multiple, active == 1
    yield "6 mm, regions", effect, multiple, estimate.fwer((1,), 1)[0] <= DEFAULT_FWER


def population(studies, structure, cases=CASES, seed=0, draws=1000):
    source, rows = Population(structure), []
    for number, (kind, who, count, has_gaps) in enumerate(cases):
        for study in range(studies):
            random = np.random.default_rng([seed, number, study])
            truth = source.truth(kind, random)
            fits = source.fits(truth, who, count, random)
            group = people.study_of(people.with_gaps(fits, random) if has_gaps else fits)
            label = f"{count}, {who}" + (", unequal coverage" if has_gaps else "")
            for method, *found in methods(group, study, draws):
                labels = {"Map": kind, "People": label, "Method": method}
                rows.append(labels | _figures(*found, truth, group))
    return pd.DataFrame(rows).groupby(list(labels), sort=False).mean()


def _figures(effect, multiple, active, truth, study):
    holds, fitted = covered(effect, truth, multiple), study.covered
    positive, partial = fitted & (truth > 0), fitted & ~study.mask
    peaks = fitted & (truth > 0.8 * np.quantile(truth[fitted], 0.999))
    return {
        "Coverage": holds[fitted].mean(),
        "Where some lack data": holds[partial].mean() if partial.any() else np.nan,
        "Where positive": holds[positive].mean(),
        "Share of the peak": effect.mean[peaks].sum() / truth[peaks].sum(),
        "RMS error": np.sqrt(np.mean((effect.mean - truth)[fitted] ** 2)),
        "Found": active[positive].mean(),
        "False": np.sum(active & (truth <= 0)),
    }


def joint(studies, sizes=SIZES, vertices=1000):
    """The truth is the participants' own mean. Shared maps have 80% of their variance in common."""
    mesh, rows = ball(vertices), []
    prior = Matern(mesh, 14, 0.45)
    for study in range(studies):
        for maps, share in (("independent", 0), ("shared", 0.8), ("identical", 1)):
            random = np.random.default_rng(study)
            effects = share**0.5 * prior(random, 1) + (1 - share) ** 0.5 * prior(random, max(sizes))
            fits = fit_participants(mesh, effects[:, None], random, seed=study, prior="stationary")
            for size in sizes:
                effect = fit_group(fits[:size], "joint").contrast("task")
                figures = judge(effect, effects[:size].mean(axis=0), ALPHA)
                rows.append({"maps": maps, "participants": size, **figures})
    return pd.DataFrame(rows).groupby(["maps", "participants"]).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=8)
    parser.add_argument("--joint-studies", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    table = population(options.studies, people.wager()[0], seed=options.seed)
    shares = dict.fromkeys(table, ".0%") | {"Coverage": ".1%", "Where some lack data": ".1%"}
    print_table(table, shares | {"RMS error": ".3f", "False": ".1f"})
    if options.joint_studies:
        print_table(joint(options.joint_studies), {"coverage": ".0%"})


if __name__ == "__main__":
    main()
