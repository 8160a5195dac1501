"""Participants' intervals in regions of interest, on real noise.

The designs are false, and the real task is nuisance, as in benchmarks.real_noise. So the truth is
what is planted. A fit's residuals, and hence its error, are the same whatever is planted under its
design, so one fit serves every size of effect. The study ``planted`` checks that on whole fits.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.comparison import print_table
from benchmarks.planting import cases, false_events, false_names, falsified
from benchmarks.roi_data import datasets, mean_series, timed_run
from bids_app.glm.regressors import design_from_events, event_peak, regressor
from bids_app.glm.timecourses import fit_timecourses
from bids_app.inference.intervals import Means, verdict_table
from bids_app.inference.localizers import cross_validated_mean, leave_one_out
from bids_app.inference.roi_means import DOF_SHARE, region_mean, weighted_means

REGIONS = {"6 mm": 6, "12 mm": 12, "20 mm": 20, "40 mm": 40, "Both sides": 20}
SIZES = (1, 5)  # in standard errors
_EACH = 4  # regions of each kind in a fit


def false_fits(people, designs, purpose):
    """Each case with a person under false designs, their events, a contrast and random numbers."""
    for case, number, random in cases(people, designs, purpose):
        person, names = people[number], false_names(case["Fields"])
        events = [false_events(run[0], case["Design"], names, random) for run in person.runs]
        events = [
            own.assign(duration=min(one["duration"].min() for one in events)) for own in events
        ]
        weights = {"false0": 1.0}
        if len(names) > 1 and random.random() < 0.5:
            weights["false1"] = -1.0
        yield case, planted_in(person, events), (person, events), weights, random


def planted_in(person, events, truths=None):
    """The person under these events, with ``truths`` (V by hemisphere) as the first's effect."""
    runs = []
    for run, own in zip(person.runs, events, strict=True):
        design = design_from_events(own, run[0].times)
        first = np.eye(design.shape[1])[0]
        maps = [None] * len(run) if truths is None else [np.outer(first, own) for own in truths]
        runs.append([falsified(side, design, truth) for side, truth in zip(run, maps, strict=True)])
    return person.with_runs(runs)


def regions_of(person, random, each=_EACH):
    for kind, radius in REGIONS.items():
        if kind != "Both sides" or len(person.points) == 2:
            for _ in range(each):
                yield kind, person.sphere(radius, random, kind == "Both sides")


def covers(means, truth=0.0):
    return float(np.mean(np.abs(means.effect - truth) <= means.half_width()))


def means_in(person, regions, weights):
    """All the regions at once, as the tables of parcels take them."""
    patches = person.patches([np.ones(len(own), bool) for own in person.points])
    areas = [
        np.array([inside[side][patch.locations] * patch.areas for inside in regions])
        for side, patch in enumerate(patches)
    ]
    totals = np.hstack(areas).sum(axis=1, keepdims=True)
    shares = [sparse.csr_array(own / totals) for own in areas]
    return weighted_means(patches, shares, weights, patches[0].runs)


def null(people, designs):
    """With nothing planted; and the verdict on an effect just beyond the negligible one."""
    for case, person, _, weights, random in false_fits(people, designs, "regions"):
        kinds, regions = zip(*regions_of(person, random), strict=True)
        means = means_in(person, regions, weights)
        # The bound must not depend on a region's own error: it is 5 of the next one's of its kind.
        bound = 5 * np.roll(np.sqrt(means.variance).reshape(-1, _EACH), 1, axis=1).ravel()
        beyond = Means(means.effect / bound + 1.001, means.variance / bound**2, means.dof)
        scores = {
            "Region": kinds,
            "Coverage": np.abs(means.effect) <= means.half_width(),
            "All the dof": np.abs(means.effect)
            <= replace(means, dof=means.dof / DOF_SHARE).half_width(),
            "Negligible": verdict_table(beyond, 1.0)["verdict"] == "negligible",
        }
        if len(person.runs) == 2:
            scores |= localizer_scores(person, weights, random)
        yield from pd.DataFrame(case | scores).to_dict("records")


def localizer_scores(person, weights, random):
    """The top 10% of 40 mm, chosen on the other run by the very contrast that is measured."""
    scores = []
    for _ in range(_EACH):
        patches = person.patches(person.sphere(40, random, bilateral=True))
        choices = leave_one_out(patches, weights, 10)
        mean = cross_validated_mean(patches, choices, weights, weights)
        folds = [region_mean(patches, weights, [run], own.chosen) for run, own in choices.items()]
        apart = Means.weighted_sum(folds, [0.5, 0.5])
        scores.append([mean.effect[0] / np.sqrt(mean.variance[0]), covers(mean), covers(apart)])
    names = "Localizer's mean t", "Localizer", "Folds as independent"
    return dict(zip(names, np.mean(scores, axis=0), strict=True))


def planted(people, designs):
    """How far the error moves, in standard errors, when an even effect is planted in a region."""
    for case, person, real, weights, random in false_fits(people, designs, "planted regions"):
        regions = list(regions_of(person, random, each=1))
        _, inside = regions[random.integers(len(regions))]
        mean = region_mean(person.patches(inside), weights)
        row, error = dict(case), np.sqrt(mean.variance[0])
        for size in SIZES:
            again = planted_in(*real, [size * error * own for own in inside])
            found = region_mean(again.patches(inside), weights)
            t = (found.effect[0] - size * error) / np.sqrt(found.variance[0])
            row[f"{size} se"] = abs(t - mean.effect[0] / error)
        yield row


def courses(people, designs):
    """Time courses of no response, and of one of 1% that is later and wider than the model's."""
    for case, _, (person, events), _, random in false_fits(people, designs, "courses"):
        kinds, regions = zip(*regions_of(person, random, each=2), strict=True)
        series = [
            np.column_stack(own)
            for own in zip(*(mean_series(person, r) for r in regions), strict=True)
        ]
        runs = [timed_run(run[0], own) for run, own in zip(person.runs, events, strict=True)]
        duration = pd.concat(events)["duration"].median()

        def response(onsets, durations, times, duration=duration):
            return regressor(onsets + 1.0, durations + 1.0, times) / event_peak(duration + 1)

        added = [
            response(own["onset"], own["duration"], run.times)
            for own, run in zip(events, runs, strict=True)
        ]
        both = [
            np.hstack([own, own + more[:, None]]) for own, more in zip(series, added, strict=True)
        ]
        found = fit_timecourses(both, runs, "spm")
        truth = response(0, duration, found.times)
        for number, kind in enumerate(kinds):
            row = case | {"Region": kind}
            for name, column, own in (
                ("No response", number, 0),
                ("1%", number + len(kinds), truth),
            ):
                dof = np.full(len(truth), found.dof)
                row[name] = covers(
                    Means(found.effect[:, column], found.variance[:, column], dof), own
                )
            yield row


def report(study, rows):
    shares = [name for name in rows if name not in ("Data", "Design", "Fields", "Seed", "Region")]
    formats = {name: "z.2f" if name.endswith("mean t") else ".1%" for name in shares}
    print(f"\n{study.__name__}:")
    if study is planted:
        print_table(rows.groupby("Data", sort=False)[shares].max(), dict.fromkeys(shares, ".4f"))
        return
    if study in (null, courses):
        for name in shares[: 1 if study is null else 2]:
            table = rows.pivot_table(name, "Data", "Region", sort=False)
            print_table(table, dict.fromkeys(REGIONS, ".1%"))
        print_table(rows.groupby(["Data", "Design"], sort=False)[shares].mean(), formats)
    fits = rows.drop_duplicates(["Data", "Design", "Fields", "Seed"]).groupby("Data").size()
    table = rows.groupby("Data", sort=False)[shares].mean().assign(Fits=fits)
    print_table(table, {"Fits": "d"} | formats)


def main():
    designs = {null: 50, courses: 25, planted: 1}  # of each kind and size
    studies = {study.__name__: study for study in designs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--designs", type=int, help="of each kind and size")
    args, data = parser.parse_args(), datasets()
    for study in map(studies.get, args.studies or studies):
        rows = [
            {"Data": name} | row
            for name, people in data.items()
            for row in study(people, args.designs or designs[study])
        ]
        report(study, pd.DataFrame(rows))


if __name__ == "__main__":
    main()
