"""False findings within a mask, and of a conjunction with one true part; and a real face area.

python -m benchmarks.masks

A map counts as wrong if any region passes. Its active set can only be emptier than that.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.blobs import around
from benchmarks.comparison import FORREST, data_folder, print_table
from benchmarks.data_multiple import ParticipantTests, unit_of
from benchmarks.methods import DEFAULT, passes
from benchmarks.people import wager
from benchmarks.planting import cases, false_design, falsified
from benchmarks.real_noise import datasets, means
from bids_app.derivatives.results import find_results
from bids_app.geometry.diffusion import diffuse
from bids_app.group.first_level import SMOOTHING_MM
from bids_app.group.mixed_effects import FirstLevel
from bids_app.group.rotations import RegionTests
from bids_app.inference.conjunctions import ConjunctionTest

RADII_MM = (8, 20, 50)
VENTRAL_TEMPORAL = "R_FFC + R_VVC + R_PIT + R_V8 + R_TE2p + R_PH + R_TF"
FACE_AREA = (44, -65, -10)
_TRUE_PART = 10.0  # standard errors
_GAP_MM = 15.0  # between two true parts, which smoothing must not bridge


def within_masks(test, fitted, random):
    for radius in RADII_MM:
        mask = around(test.structure, random.choice(np.flatnonzero(fitted)), radius) <= radius
        yield {"Test": f"Mask of {radius} mm"} | _wrong(test.within(mask))


def wrong_maps(tests_with, fitted, random):
    """``tests_with(a, b)`` tests two contrasts, with strong effects where a and b (V) are 1."""
    nothing = np.zeros(len(fitted))
    nulls = tests_with(nothing, nothing)
    for test in nulls:
        yield from within_masks(test, fitted, random)
    points = nulls[0].structure.points
    forward = points[:, 1] - np.median(points[fitted, 1])
    for name, effects in (
        ("one part true", (1 + nothing, nothing)),
        ("parts apart", (forward > _GAP_MM / 2, forward < -_GAP_MM / 2)),
    ):
        yield {"Test": f"Conjunction, {name}"} | _wrong(ConjunctionTest(tests_with(*effects)))


def _wrong(test):
    return {way.capitalize(): passes(test, way).any() for way in ("positive", "both")}


def participants(recordings, designs):
    """Real runs, with false designs of two conditions."""
    for case, number, random in cases(recordings, designs, "mask", (2,)):
        run = falsified(
            recordings[number], false_design(recordings[number], case["Design"], 2, random)
        )
        yield from wrong_maps(_participant_tests(run, case["Seed"]), run.evidence.mask, random)


def _participant_tests(run, seed):
    tests, height = ParticipantTests([run], seed, peers=False), _TRUE_PART * unit_of(run)
    return lambda *effects: [
        tests.tests(weights, height * effect)[DEFAULT]
        for weights, effect in zip(np.eye(2), effects, strict=True)
    ]


def population(studies, size=16):
    """Real people's differences from their mean, with signs drawn anew for each contrast."""
    structure, fitted, maps = wager()
    smoothed = np.zeros(maps.shape, np.float32)
    differences = (maps - maps.mean(axis=0))[:, fitted]
    smoothed[:, fitted] = diffuse(differences.T, structure, fitted, SMOOTHING_MM).T
    for seed in range(studies):
        random = np.random.default_rng([*b"masked group", seed])
        people = smoothed[random.choice(len(maps), size, False)]
        signs = random.choice(np.float32([-1, 1]), (2, size, 1))
        yield from wrong_maps(_population_tests(signs * people, random), fitted, random)


def _population_tests(contrasts, random):
    """A true mean leaves the residuals, and so the null maps, as they were."""
    (structure, fitted, _), size = wager(), contrasts.shape[1]
    variances, weights = np.full(contrasts.shape[1:], 1e-6, np.float32), np.full(size, 1 / size)
    nulls = [
        RegionTests(
            FirstLevel(own[:, None], variances), np.ones((size, 1)), structure, fitted, random
        ).t_test(weights)
        for own in contrasts
    ]
    return lambda *effects: [
        replace(null, z=null.z + _TRUE_PART * effect, second=None).or_by_height()
        for null, effect in zip(nulls, effects, strict=True)
    ]


def face_area(folder):
    """The region nearest the right fusiform face area, in the whole brain and within a mask."""
    for name, options in (("None", []), ("Right ventral temporal", ["--mask", VENTRAL_TEMPORAL])):
        command = [sys.executable, "-m", "bids_app", data_folder() / FORREST, folder, "participant"]
        subprocess.run([*command, "--contrast", "faces=face - house", *options], check=True)
        (result,) = find_results(folder, "02")
        (maps,) = (own for own in result.maps if own.contrast == "faces")
        near = np.linalg.norm(result.anatomy("R").midthickness.vertices - FACE_AREA, axis=1) < 8
        p, active = (result.read(maps, statistic, "R")[0, near] for statistic in ("fwer", "active"))
        yield {"Mask": name, "p": np.nanmin(p), "Active vertices": int(np.nansum(active))}


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    studies = {name: participants(own, 150) for name, own in datasets().items()}
    studies["Population"] = population(300)
    rows = pd.DataFrame({"Data": name} | row for name, own in studies.items() for row in own)
    print_table(means(rows, ["Data", "Test"]), {"Maps": "d", "Positive": ".1%", "Both": ".1%"})
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(face_area(Path(folder))).set_index("Mask")
    print_table(table, {"p": ".3f", "Active vertices": "d"})


if __name__ == "__main__":
    main()
