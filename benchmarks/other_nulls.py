"""F tests and --hrf-shift auto on real noise, with the false designs of benchmarks.real_noise.

An F test's active set is the regions that pass. A t test's must lie in the excursion set too.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.comparison import print_table
from benchmarks.methods import DEFAULT, compare, passes
from benchmarks.planting import cases, false_design, false_events, false_names, falsified
from benchmarks.real_noise import datasets, means
from bids_app.glm import timing
from bids_app.glm.checks import check_design
from bids_app.glm.regressors import design_from_events


def f_tests(recordings, designs):
    """Whether any of three conditions has an effect, and whether they differ."""
    for case, number, random in cases(recordings, designs, "F", (3,)):
        design = false_design(recordings[number], case["Design"], 3, random)
        unsmoothed, each = falsified(recordings[number], design).unsmoothed(case["Seed"]), np.eye(3)
        for name, matrix in (
            ("F, any of three", each),
            ("F, any difference", np.diff(each, axis=0)),
        ):
            yield {"Test": name, "Wrong": passes(unsmoothed.f_test(matrix), "positive").any()}


def timing_curve(recording, events):
    """As the command's check finds it. The recording has the events' design."""
    fine = np.arange(timing.SHIFTS[0], recording.times[-1] + timing.SHIFTS[-1] + 1, 0.1)
    dense = design_from_events(events.assign(onset=events["onset"] - fine[0]), fine - fine[0])

    def fields_at(shift):
        return dense.apply(lambda column: np.interp(recording.times - shift, fine, column))

    bold = recording.bold[:, recording.evidence.mask].astype(float)
    regressors = check_design(recording.design, recording.nuisance, keep=recording.keep)
    run = timing.TimedRun.of(100 * bold / bold.mean(axis=0), regressors, fields_at)
    return timing.timing_curve([run]), fields_at


def shifts(recordings, designs):
    """Each condition's map, at the shift that auto takes."""
    for case, number, random in cases(recordings, designs, "shift"):
        real = recordings[number]
        events = false_events(real, case["Design"], false_names(case["Fields"]), random)
        recording = falsified(real, design_from_events(events, real.times))
        curve, fields_at = timing_curve(recording, events)
        if curve.is_clear:
            recording = falsified(real, fields_at(curve.best))
        unsmoothed = recording.unsmoothed(case["Seed"])
        for weights in np.eye(recording.design.shape[1]):
            wrong = passed = passes(unsmoothed.t_test(weights), "positive").any()
            if passed:  # else nothing can be active, so no fit is needed
                (maps,) = compare(recording, weights[None], case["Seed"], priors=["adaptive"])
                wrong = maps[DEFAULT].active["positive"].any()
            rates = {"Wrong": wrong, "Passes": float(passed), "Shifted": float(curve.is_clear)}
            yield {"Test": "t, shift auto"} | rates


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = [
        {"Data": name} | row
        for name, recordings in datasets().items()
        for study, designs in ((f_tests, 100), (shifts, 40))
        for row in study(recordings, designs)
    ]
    formats = {"Maps": "d", "Wrong": ".1%", "Passes": ".1%", "Shifted": ".1%"}
    print_table(means(pd.DataFrame(rows), ["Data", "Test"]), formats)


if __name__ == "__main__":
    main()
