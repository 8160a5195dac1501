"""Calibration on real noise: false designs, with the real task as nuisance.

Nothing answers to a false design but what is planted, so the truth is known.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.comparison import FORREST, MSC, data_folder, print_table, real_recordings
from benchmarks.methods import DEFAULT, DIRECTIONS, compare
from benchmarks.planting import TRUTHS, Truths, cases, false_design, false_events, falsified
from bids_app.glm.regressors import design_from_events

FORREST_VERTICES = 10_000
_RATES = {direction.capitalize(): ".1%" for direction in DIRECTIONS}


def datasets():
    return {
        "MSC": real_recordings(data_folder() / MSC),
        "Forrest": real_recordings(data_folder() / FORREST, FORREST_VERTICES),
    }


def _anything_active(maps):
    return {direction.capitalize(): own.any() for direction, own in maps.active.items()}


def null(recordings, designs):
    """A row for each map and method, with nothing planted."""
    for case, number, random in cases(recordings, designs, "null"):
        design = false_design(recordings[number], case["Design"], case["Fields"], random)
        recording = falsified(recordings[number], design)
        for by_method in compare(recording, np.eye(design.shape[1]), case["Seed"]):
            for method, maps in by_method.items():
                found = {"Method": method, "Coverage": maps.covers(0).mean()}
                yield case | found | _anything_active(maps)


def planted(recordings, designs, kinds=TRUTHS):
    """A row for each kind of truth, map and method."""
    truths = list(map(Truths, recordings))
    for kind in kinds:
        for case, number, random in cases(recordings, designs, kind):
            design = false_design(recordings[number], case["Design"], case["Fields"], random)
            truth = truths[number](kind, design.shape[1], random)
            recording = falsified(recordings[number], design, truth)
            results = compare(recording, np.eye(len(truth)), case["Seed"])
            for by_method, own in zip(results, truth[:, recording.evidence.mask], strict=True):
                for method, maps in by_method.items():
                    yield case | {"Truth": kind, "Method": method} | _scores(maps, own)


def _scores(maps, truth):
    inside, active, covered = truth > 0, maps.active["positive"], maps.covers(truth)
    scores = {
        "Coverage": covered.mean(),
        "RMS error": np.sqrt(np.mean((maps.mean - truth) ** 2)),
        "Found": active[inside].mean(),
        "False": active[~inside].sum(),
    }
    if truth.min() == 0:
        scores["Coverage inside"] = covered[inside].mean()
        scores["Height"] = maps.mean[inside].sum() / truth[inside].sum()
    return scores


def unequal(recordings, designs):
    """Two conditions with the same true map, the first with three times the trials."""
    truths = list(map(Truths, recordings))
    for case, number, random in cases(recordings, designs, "unequal", (2,)):
        recording = recordings[number]
        events = false_events(recording, case["Design"], ["a", "a", "a", "b"], random)
        truth = truths[number](("discs", "blobs")[case["Seed"] // 2 % 2], 1, random)
        recording = falsified(recording, design_from_events(events, recording.times), truth[[0, 0]])
        (by_method,) = compare(recording, np.array([[1.0, -1]]), case["Seed"])
        for method, maps in by_method.items():
            yield case | {"Method": method} | _anything_active(maps)


def means(rows, by):
    groups = rows.groupby(by, sort=False)
    return groups.mean(numeric_only=True).assign(Maps=groups.size())


def report(study, rows):
    if study is planted:
        formats = {"Coverage": ".1%", "Coverage inside": ".0%", "Height": ".0%"}
        formats |= {"RMS error": ".3f", "Found": ".0%", "False": ".1f"}
        for kind, own in rows.groupby("Truth", sort=False):
            print(f"\n{kind}:")
            table = means(own, ["Data", "Method"])
            print_table(table, {name: spec for name, spec in formats.items() if name in table})
        return
    formats = {"Maps": "d"} | _RATES | ({"Coverage": ".1%"} if study is null else {})
    print_table(means(rows, ["Data", "Method"]), formats)
    if study is null:
        print_table(means(rows[rows["Method"] == DEFAULT], ["Data", "Design", "Fields"]), formats)


def main():
    designs = {null: 40, planted: 5, unequal: 50}  # of each kind and size
    studies = {study.__name__: study for study in designs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    chosen, data = parser.parse_args().studies or studies, datasets()
    for study in map(studies.get, chosen):
        rows = [{"Data": name} | row for name in data for row in study(data[name], designs[study])]
        report(study, pd.DataFrame(rows))


if __name__ == "__main__":
    main()
