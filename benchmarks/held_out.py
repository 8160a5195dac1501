"""The data multiple on real responses, whose places come from runs that are not tested.

python -m benchmarks.held_out

A run's real t map is weakened by mixing it with that of a false design, in shares that keep the
noise at its size. A peak of the other runs is found if a region that passes lies near it.
"""

import argparse

import numpy as np
from scipy.spatial import KDTree

from benchmarks import data_multiple, retest
from benchmarks.blobs import Blobs
from benchmarks.comparison import MSC, data_folder, real_recordings, unsmoothed
from benchmarks.data_multiple import HEIGHTS, has_blobs, trial_of
from benchmarks.planting import cases, false_design, falsified
from benchmarks.several_runs import haxby_recordings
from bids_app.glm.evidence import spread

SHARES = HEIGHTS / HEIGHTS[-1]  # of the real response
PEAKS, _APART_MM, _NEAR_MM = 3, 15.0, 6.0
_HAXBY = ("face", "house", "chair")


def t_map(recordings, weights):
    """Unsmoothed, on all V locations."""
    estimate, variance = unsmoothed(recordings).estimate(weights)
    inside = np.all([run.evidence.mask for run in recordings], axis=0)
    return spread(estimate / np.sqrt(variance), inside)


def peaks_of(t, structure, mask):
    """The surroundings of the highest peaks that lie apart."""
    tree, left, members = KDTree(structure.points), np.where(mask, t, -np.inf), []
    for _ in range(PEAKS):
        centre = structure.points[left.argmax()]
        members.append([v for v in tree.query_ball_point(centre, _NEAR_MM) if mask[v]])
        left[tree.query_ball_point(centre, _APART_MM)] = -np.inf
    return Blobs(t, members)


def weakened(real_t, false_run):
    """What must be added to a false condition's estimate, for each share of the real t map."""
    estimate, variance = (
        spread(own, false_run.evidence.mask)
        for own in false_run.unsmoothed().estimate(np.eye(false_run.design.shape[1])[0])
    )
    return [
        share * real_t * np.sqrt(variance) + (np.sqrt(1 - share**2) - 1) * estimate
        for share in SHARES
    ]


def trials(recordings, conditions, designs):
    """Each run is tested in turn, for each condition against rest and against the others."""
    fields = list(recordings[0].design)
    for case, number, random in cases(recordings, designs, "held out"):
        real, others = recordings[number], recordings[:number] + recordings[number + 1 :]
        design, truths = false_design(real, case["Design"], case["Fields"], random), {}
        run, chosen = falsified(real, design), random.integers(len(conditions))
        for kind, rows in retest.contrasts(fields, conditions).items():
            if has_blobs(case["Seed"]):
                peaks = peaks_of(t_map(others, rows[chosen]), real.structure, run.evidence.mask)
                truths[kind] = peaks, weakened(t_map([real], rows[chosen]), run)
        yield trial_of([real], [run], truths, case["Seed"])


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, recordings, conditions, designs in (
        ("MSC", real_recordings(data_folder() / MSC), retest.FIELDS, 40),
        ("Haxby", haxby_recordings(), _HAXBY, 72),
    ):
        data_multiple.report(name, data_multiple.by_method(trials(recordings, conditions, designs)))


if __name__ == "__main__":
    main()
