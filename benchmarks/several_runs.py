"""False findings when several real runs are fitted together, each with a false design of its own.

python -m benchmarks.several_runs

A map counts as wrong if any region passes. Its active set can only be emptier than that.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from benchmarks.comparison import MSC, Recording, data_folder, print_table, real_recordings
from benchmarks.methods import passes
from benchmarks.planting import KINDS, cases, false_design, falsified
from benchmarks.real_noise import means
from benchmarks.wild_volumes import haxby_files, haxby_runs
from bids_app.geometry.mesh import Mesh
from bids_app.glm.regressors import design_from_events
from bids_app.inference.unsmoothed import Unsmoothed
from bids_app.spatial.model import Runs

_HAXBY_VOXEL_MM = (3.1, 3.75)
_HAXBY_SHIFT = -5.0  # its series fit the events best this many seconds early
_DESIGNS_A_RUN = 25  # of each kind, from which the studies draw


def haxby_recordings(shift=_HAXBY_SHIFT):
    """Twelve runs of one slice, on a flat mesh. ``shift`` moves the real task, in seconds."""
    mask, files = haxby_files(data_folder())
    points = np.argwhere(mask)[:, :2] * _HAXBY_VOXEL_MM
    mesh, recordings = Mesh(np.pad(points, ((0, 0), (0, 1))), Delaunay(points).simplices), []
    for (_, events, _), (bold, _, nuisance, tr) in zip(
        files, haxby_runs(data_folder()), strict=True
    ):
        moved = events.assign(onset=events["onset"] + shift)
        design = design_from_events(moved, tr * np.arange(len(bold)))
        recordings.append(Recording(bold, design, mesh, None, nuisance, tr))
    return recordings


def with_free_shape(recordings):
    """Haxby's runs, with the sum of the real conditions at three other shifts as nuisance."""
    others = zip(*(haxby_recordings(_HAXBY_SHIFT + more) for more in (-2.5, 2.5, 5)), strict=True)
    for run, shifted in zip(recordings, others, strict=True):
        sums = {f"shape_{n}": own.design.sum(axis=1).to_numpy() for n, own in enumerate(shifted)}
        yield replace(run, nuisance=run.nuisance.assign(**sums))


def false_evidence(recording, kind, random):
    return falsified(recording, false_design(recording, kind, 2, random)).evidence


def studies(recordings, counts, number, seed=0):
    """For each kind of design and count of runs, that many fits of two false conditions."""
    random, structure = np.random.default_rng([*b"runs", seed]), recordings[0].structure
    # Where every study takes all the runs, each needs new designs.
    designs = number if len(recordings) == min(counts) else _DESIGNS_A_RUN
    for kind in KINDS:
        pool = [[false_evidence(own, kind, random) for _ in range(designs)] for own in recordings]
        for count in counts:
            for study in range(number):
                chosen = random.choice(len(pool), count, False)
                picks = [study] * count if designs == number else random.choice(designs, count)
                runs = tuple(pool[run][pick] for run, pick in zip(chosen, picks, strict=True))
                together = Runs(runs, tuple(map(str, chosen)))
                yield {"Runs": count, "Design": kind}, Unsmoothed(together, structure, study)


def single_runs(recordings, number):
    """As ``studies``, of one run each. None shares its design, so the rates are surer."""
    for case, run, random in cases(recordings, number, "single", (2,)):
        real = recordings[run]
        false = falsified(real, false_design(real, case["Design"], 2, random))
        yield {"Runs": f"1, {case['Design']}s"}, false.unsmoothed(case["Seed"])


def wrong_maps(fits):
    for case, unsmoothed in fits:
        tests = [unsmoothed.t_test(weights) for weights in np.eye(2)]
        sides = [passes(test, way).any() for test in tests for way in ("positive", "negative")]
        yield case | {
            "t": np.mean(sides),
            "F": passes(unsmoothed.f_test(np.eye(2)), "positive").any(),
        }


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    data = [("MSC", studies(real_recordings(data_folder() / MSC), (2,), 100))]
    for name, runs in ("Haxby", haxby_recordings()), ("Haxby, mistimed", haxby_recordings(0)):
        data += [(name, single_runs(runs, 480)), (name, studies(runs, (2, 4, 12), 100))]
    data += [("Haxby, free shape", single_runs(list(with_free_shape(haxby_recordings())), 480))]
    rows = [{"Data": name} | row for name, fits in data for row in wrong_maps(fits)]
    table = means(pd.DataFrame(rows), ["Data", "Runs"]).rename(columns={"Maps": "Studies"})
    print_table(table, {"Studies": "d", "t": ".1%", "F": ".1%"})


if __name__ == "__main__":
    main()
