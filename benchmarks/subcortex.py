"""The whole brain on real noise, with the false designs of benchmarks.real_noise.

python -m benchmarks.subcortex BIDS_DIR      # one run, as a 91k CIFTI series
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.comparison import print_table, real_recordings
from benchmarks.methods import CLASSICAL, DEFAULT, DIRECTIONS, compare, passes
from benchmarks.planting import cases, false_design, falsified
from benchmarks.real_noise import means
from bids_app.geometry.structure import SUBCORTEX

_PEAKS_PERCENT, _RADIUS_MM = (1.5, 0.8), 12.0


def whole_brain_null(recordings, designs):
    """Whether any region passes in any structure. The active set can only be emptier than that."""
    for case, _, random in cases(recordings, designs, "brain"):
        design = false_design(recordings[0], case["Design"], case["Fields"], random)
        parts = [falsified(own, design).unsmoothed(case["Seed"]) for own in recordings]
        for weights in np.eye(design.shape[1]):
            tests = [part.t_test(weights) for part in parts]
            for name, own in (("anywhere", tests), (SUBCORTEX, tests[-1:])):
                yield {"Where": name} | {
                    way.capitalize(): any(passes(test, way, len(tests)).any() for test in own)
                    for way in DIRECTIONS
                }


def coverage(recording, designs):
    for case, _, random in cases([recording], designs, "coverage"):
        design = false_design(recording, case["Design"], case["Fields"], random)
        each = np.eye(design.shape[1])
        for maps in compare(falsified(recording, design), each, case["Seed"], 3, ["adaptive"]):
            for method in (DEFAULT, CLASSICAL):
                yield {"Method": method, "Coverage": maps[method].covers(0).mean()}


def putamen(recording, designs, peak):
    """A blob about a voxel of a putamen, which ends at that structure's border."""
    points, parts = recording.structure.points, recording.structure.parts
    for case, _, random in cases([recording], designs, "putamen", (1,)):
        side = ("LEFT", "RIGHT")[case["Seed"] % 2]
        inside = parts == f"PUTAMEN_{side}"
        distance = np.linalg.norm(points - random.choice(points[inside]), axis=1)
        truth = peak * inside * (1 - np.minimum(distance / _RADIUS_MM, 1) ** 2) ** 2
        run = falsified(recording, false_design(recording, case["Design"], 1, random), truth[None])
        (by_method,) = compare(run, np.ones((1, 1)), case["Seed"], 3, ["adaptive"])
        truth, mask = truth[run.evidence.mask], run.evidence.mask
        blob, beside = truth > 0, (parts == f"PALLIDUM_{side}")[mask]
        plain = run.unsmoothed().estimate(np.ones(1))[0] - truth
        for method, maps in by_method.items():
            error, active = maps.mean - truth, maps.active["positive"]
            yield {
                "Method": method,
                "Error in the blob": np.linalg.norm(error[blob]) / np.linalg.norm(plain[blob]),
                "Error everywhere": np.linalg.norm(error) / np.linalg.norm(plain),
                "Blobs found": active[blob].any(),
                "Voxels found": active[blob].mean(),
                "Enters the pallidum": active[beside].any(),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir", type=Path)
    recordings = real_recordings(parser.parse_args().bids_dir, structures=("L", "R", SUBCORTEX))
    for rows in (
        *(putamen(recordings[-1], 15, peak) for peak in _PEAKS_PERCENT),
        coverage(recordings[-1], 5),
        whole_brain_null(recordings, 30),
    ):
        rows = pd.DataFrame(rows)
        formats = {name: ".2f" if "Error" in name else ".1%" for name in rows.columns[1:]}
        print_table(means(rows, rows.columns[0]), {"Maps": "d"} | formats)


if __name__ == "__main__":
    main()
