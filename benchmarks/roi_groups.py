"""Groups' intervals in regions of interest, with and without a localizer.

The noise is that of the 50 people of hcp-working-memory, under false designs. A study takes 24 of
them and one region, and plants in each an even effect, so that the truth is the same wherever a
localizer looks. People differ as their real responses to the task do, which is not normally.
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.comparison import MSC, Recording, data_folder, print_table, real_recordings
from benchmarks.people import smooth_noise
from benchmarks.roi_data import Person, hcp_people
from benchmarks.roi_participants import covers, false_fits, means_in
from benchmarks.studies import ball, blocks
from bids_app.geometry.structure import Structure
from bids_app.glm.contrasts import Contrast
from bids_app.group.contrasts import group_contrast
from bids_app.group.dependence import INDEPENDENT
from bids_app.group.roi_terms import term_means
from bids_app.inference.intervals import verdict_table
from bids_app.inference.roi_means import region_mean
from bids_app.inference.rois import Region

PEOPLE, TOP = 24, 10.0
_SPREAD = 0.15  # the sd of the planted effects between people, in percent
_SLOPE_R = 0.2
_FALSE = {"false0": 1.0}


def group_effect(means, design=None, term=(1.0,)):
    """The term that the command gives for these people's means."""
    design = pd.DataFrame({"intercept": np.ones(len(means))}) if design is None else design
    contrast, names = Contrast("c", "c", (_FALSE,)), list(map(str, range(len(means))))
    terms, dependence = {"term": np.array(term)}, INDEPENDENT.with_groups_of(design)
    having = range(len(means))
    group = group_contrast("population", contrast, names, having, design, terms, dependence)
    return term_means(means, group, "term")


def with_effect(patch, effect, sign=1):
    """What the patch's runs would say if the first field's effect were this much higher."""
    runs = {
        label: replace(run, score=sign * run.score + effect * run.precision[:, 0])
        for label, run in patch.runs.items()
    }
    return replace(patch, runs=runs)


def fixed_and_localized(patches, weights):
    region = Region(dict(enumerate(patches)))
    return region.mean(weights), region.cross_validated(weights, TOP).mean(weights)


def load_weights(person):
    """Two back minus none back."""
    return {name: 0.25 if "2bk" in name else -0.25 for name in person.runs[0][0].design}


def coverage(people, studies):
    """Three terms of one design. The 8 patients have twice the sd of the 16 others."""
    pool = false_pool(people)
    everywhere = [np.ones(len(own), bool) for own in people[0].points]
    real = np.array([region_mean(p.patches(everywhere), load_weights(p)).effect[0] for p in people])
    real, patient = _SPREAD * stats.zscore(real), (np.arange(PEOPLE) < 8).astype(float)
    truths = np.array([0.1, 0.1, _SLOPE_R * _SPREAD * np.sqrt(2.5)])  # 2.5: with the groups' noise
    terms = {"Mean": (1, 1 / 3, 0), "Difference": (0, 1, 0), "Slope": (0, 0, 1)}
    for seed in range(studies):
        random = np.random.default_rng(seed)
        design = pd.DataFrame({"one": 1.0, "patient": patient, "age": random.normal(size=PEOPLE)})
        effects = design.to_numpy() @ truths + (1 + patient) * random.choice(real, PEOPLE)
        patches = sample(pool, len(people), random)
        planted = [
            [with_effect(one, e) for one in own] for own, e in zip(patches, effects, strict=True)
        ]
        for region, means in _by_region(planted):
            for name, term in terms.items():
                found = group_effect(means, design, term)
                yield {"Study": name, "Region": region} | _scores(found, term @ truths)


def no_effect(people, studies):
    """Nothing is planted. Each person's noise takes a random sign, since the pool's has a mean."""
    pool = false_pool(people)
    for seed in range(studies):
        random = np.random.default_rng([2, seed])
        patches, signs = sample(pool, len(people), random), random.choice([-1, 1], PEOPLE)
        signed = [
            [with_effect(one, 0, sign) for one in own]
            for own, sign in zip(patches, signs, strict=True)
        ]
        for region, means in _by_region(signed):
            yield {"Study": "No effect", "Region": region} | _scores(group_effect(means), 0.0)


def false_pool(people):
    """Everybody under each kind and size of false design in turn."""
    return [person for _, person, *_ in false_fits(people, len(people), "groups")]


def sample(pool, count, random):
    """One region's patches in some of the ``count`` people, each under one of their designs."""
    chosen = random.choice(count, PEOPLE, replace=False)
    chosen += count * random.integers(len(pool) // count, size=PEOPLE)
    inside = pool[0].sphere(40, random)
    return [pool[number].patches(inside) for number in chosen]


def _by_region(people):
    means = [fixed_and_localized(patches, _FALSE) for patches in people]
    return zip(("Fixed", "Localizer"), zip(*means, strict=True), strict=True)


def _scores(found, truth):
    """For the verdict negligible, the truth is moved to just beyond a bound of several errors."""
    bound = 2 * _SPREAD
    beyond = replace(found, effect=found.effect - truth + 1.001 * bound)
    return {
        "Coverage": covers(found, truth),
        "Error": found.effect[0] - truth,
        "t": found.effect[0] / np.sqrt(found.variance[0]),
        "Present": float(verdict_table(found, None)["verdict"][0] == "present"),
        "Negligible": float(verdict_table(beyond, bound)["verdict"][0] == "negligible"),
    }


def report_coverage(rows):
    groups = rows.groupby(["Study", "Region"], sort=False)
    table = groups.mean().assign(Studies=groups.size(), SE=groups["Error"].sem())
    formats = {"Studies": "d", "Coverage": ".1%", "Error": "z.4f", "SE": ".4f", "t": "z.2f"}
    print_table(table, formats | {"Present": ".1%", "Negligible": ".1%"})


def patch_pools():
    """Pairs of runs with no effect: MSC's under false designs, and noise of 4 mm FWHM."""
    runs = real_recordings(data_folder() / MSC)
    msc = Person([[run] for run in runs], [runs[0].mesh.vertices])
    mesh, design, random = ball(600), blocks(("false0",), volumes=100), np.random.default_rng(0)
    noise = (
        100 + smooth_noise(Structure(mesh), 4.0, random, len(design)) for _ in range(2 * PEOPLE)
    )
    simulated = [[Recording(own, design, mesh, find_unsteady=False)] for own in noise]
    return {
        "MSC": [person for _, person, *_ in false_fits([msc], PEOPLE // 4, "patches")],
        "Simulated": [Person(simulated[n::PEOPLE], [mesh.vertices]) for n in range(PEOPLE)],
    }


def shifted_patches(studies):
    """Each person's patch has an sd of 5 mm, and is 5 mm (sd) from the centre of 20 mm."""
    for (name, pool), seed in product(patch_pools().items(), range(studies)):
        random, points, means = np.random.default_rng([1, seed]), pool[0].points[0], {}
        centre = random.choice(points[pool[0].runs[0][0].evidence.mask])
        distance = np.linalg.norm(points - centre, axis=1)
        nearby = np.exp(-(distance**2) / (2 * 5.0**2))
        for person in pool:
            (patch,), size = person.patches([distance <= 20]), random.normal(1, 0.3)
            own = random.choice(points, p=nearby / nearby.sum())
            shape = np.exp(-np.sum((points[patch.rows] - own) ** 2, axis=1) / (2 * 5.0**2))
            for peak in (0.25, 0.5, 1.0):
                planted = with_effect(patch, peak * size * shape[:, None])
                means.setdefault(peak, []).append(fixed_and_localized([planted], _FALSE))
        for peak, own in means.items():
            fixed, localized = (group_effect(one).table()["t"][0] for one in zip(*own, strict=True))
            scores = {"Fixed t": fixed, "Localizer t": localized}
            yield {"Noise": name, "Peak": peak, "Localizer higher": localized > fixed} | scores


def plain_analysis(person):
    """Each parcel's effect by nilearn's AR(1) model, with its own design, averaged over runs."""
    from nilearn.glm.first_level import make_first_level_design_matrix, mean_scaling, run_glm

    from bids_app.glm.regressors import event_peak

    effects, weights = [], load_weights(person)
    for run, events in zip(person.runs, person.events, strict=True):
        events = events[["onset", "duration", "trial_type"]]
        design = make_first_level_design_matrix(run[0].times, events, "spm", high_pass=1 / 128)
        bold = mean_scaling(np.hstack([side.bold for side in run]).astype(float))[0]
        labels, fits = run_glm(bold, design.to_numpy(), noise_model="ar1")
        effect, vector = np.empty(len(labels)), [weights.get(name, 0) for name in design]
        for label, fit in fits.items():
            effect[labels == label] = vector @ fit.theta
        effects.append(effect * event_peak(events["duration"].median()))
    return np.mean(effects, axis=0)


def agreement(people):
    """Two back minus none back in the 100 parcels: our table, and nilearn's with SciPy's."""
    left = len(people[0].points[0])
    each = [np.split(own, [left]) for own in np.eye(sum(map(len, people[0].points)), dtype=bool)]
    rows = [means_in(person, each, load_weights(person)) for person in people]
    plain = np.array([plain_analysis(person) for person in people])
    return (
        group_effect(rows)
        .table()
        .assign(
            unweighted=np.mean([row.effect for row in rows], axis=0),
            plain=plain.mean(axis=0),
            plain_t=stats.ttest_1samp(plain, 0).statistic,
        )
    )


def report_agreement(table):
    limit = stats.t.isf(0.025, table["dof"].median())
    for ours, plain in (("effect", "plain"), ("unweighted", "plain"), ("t", "plain_t")):
        slope = table[ours] @ table[plain] / (table[plain] @ table[plain])
        off = (table[ours] - table[plain]).abs()
        print(
            f"{ours}: r = {table[ours].corr(table[plain]):.4f}, slope {slope:.3f}, median and "
            f"largest difference {off.median():.3f} and {off.max():.3f}, "
            f"from {table[ours].min():.2f} to {table[ours].max():.2f}"
        )
    inside = table["plain"].between(table["effect_low"], table["effect_high"]).sum()
    same = ((table["t"].abs() > limit) == (table["plain_t"].abs() > limit)).sum()
    print(f"Plain means within our interval: {inside}. The same side of p = 0.05: {same}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="agreement, patches, coverage or null")
    parser.add_argument("--repeats", type=int, default=400, help="studies of each kind")
    args, people = parser.parse_args(), hcp_people()
    chosen = args.studies or ("agreement", "patches", "coverage", "null")
    if "agreement" in chosen:
        report_agreement(agreement(people))
    if "patches" in chosen:
        table = (
            pd.DataFrame(shifted_patches(max(args.repeats // 25, 1)))
            .groupby(["Noise", "Peak"])
            .mean()
        )
        print_table(table, dict.fromkeys(table, ".1f") | {"Localizer higher": ".0%"})
    if "coverage" in chosen:
        report_coverage(pd.DataFrame(coverage(people, args.repeats)))
    if "null" in chosen:
        report_coverage(pd.DataFrame(no_effect(people, args.repeats)))


if __name__ == "__main__":
    main()
