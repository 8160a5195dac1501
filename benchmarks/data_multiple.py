"""How many times the data a classical test needs, to find as many blobs at the same error rate.

python -m benchmarks.data_multiple [BIDS_DIR]      # with the subcortex of one 91k CIFTI series

Planting an effect leaves a run's residuals as they were. So each false design is fitted once, and
the blobs are added to its estimates, at every height.
"""

import argparse
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtr

from benchmarks.blobs import kinds_for, make_blobs
from benchmarks.comparison import FWHM, print_table, real_recordings, run_names, unsmoothed
from benchmarks.methods import CLASSICAL, DEFAULT, REGIONS
from benchmarks.planting import cases, false_design, falsified
from benchmarks.real_noise import datasets
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.classical import combine_runs
from bids_app.glm.contrasts import Contrast
from bids_app.inference.participant import Estimator
from bids_app.inference.t_tests import t_test
from bids_app.settings import DEFAULT_FWER, ActivationSettings

MASS_ALONE = "mass alone"
HEIGHTS = np.geomspace(1.8, 9, 7)  # of a peak, in standard errors of the median location
DESIGNS = {"MSC": 40, "Forrest": 30, "Subcortex": 20}  # of each kind and size
_RESAMPLES = 200


@dataclass
class Trial:
    """One method on one false design."""

    null: list = field(default_factory=list)  # each null map's least p, in each direction
    blobs: dict = field(default_factory=dict)  # by kind, each one's least p: heights x blobs


class ParticipantTests:
    """Our test, that of mass alone in its sharp map, and that after smoothing by 6 mm."""

    def __init__(self, recordings, seed, peers=True):
        self._unsmoothed = unsmoothed(recordings, seed)
        self._mask = np.all([run.evidence.mask for run in recordings], axis=0)
        first = np.eye(recordings[0].design.shape[1])[0]
        ours = self._unsmoothed.noise(first)
        widths = {MASS_ALONE: ours.fwhm, REGIONS: FWHM} if peers else {}
        self._noises = {DEFAULT: ours} | {
            method: unsmoothed(recordings, seed, fwhm).noise(first)
            for method, fwhm in widths.items()
        }

    def tests(self, weights, truth):
        """By method, with this true map (V) added to the contrast."""
        estimate, variance = self._unsmoothed.estimate(weights)
        t = (estimate + truth[self._mask]) / np.sqrt(variance)
        return {method: noise.t_test(t) for method, noise in self._noises.items()}

    def p(self, weights, truth, sign=1):
        return {method: test.p(sign, 1) for method, test in self.tests(weights, truth).items()}


def unit_of(*recordings):
    """The standard error of the first condition at the median location."""
    first = np.eye(recordings[0].design.shape[1])[0]
    return np.sqrt(np.median(unsmoothed(recordings).estimate(first)[1]))


@cache
def _smoothed(recording):
    """The run smoothed by 6 mm, and what that makes of an effect in percent."""
    mask, mean = recording.evidence.mask, recording.bold.mean(axis=0)
    kernel = recording.structure.smoothing(FWHM, mask)
    smoothed = replace(recording, bold=(kernel @ recording.bold.T).T, mask=mask)
    return smoothed, lambda truth: kernel @ (mean * truth) / np.where(mask, kernel @ mean, 1)


class VertexTest:
    """The classical GLM of the smoothed series, with its permutation test."""

    def __init__(self, reals, designs, seed):
        smoothed, smooths = zip(*map(_smoothed, reals), strict=True)
        runs = [falsified(*own).classical_run(0) for own in zip(smoothed, designs, strict=True)]
        self._fit, self._smooth = combine_runs(runs, run_names(runs), seed), smooths[0]
        self._least = np.sort(self._fit.least_p)

    def p(self, weights, truth, sign=1):
        test = t_test(self._fit, weights)
        t = sign * (test.mean + self._smooth(truth)) / test.sd
        high, p = t > 2, np.ones(len(t))
        as_small = np.searchsorted(self._least, stdtr(test.dof, -t[high]), side="right")
        p[high] = (1 + as_small) / (1 + len(self._least))
        return {CLASSICAL: p}


def false_runs(recordings, designs, field_counts=(1, 3)):
    """Each real run with a false design, the blobs of each kind for it, and a seed."""
    for case, number, random in cases(recordings, designs, "multiple", field_counts):
        real = recordings[number]
        design = false_design(real, case["Design"], case["Fields"], random)
        blobs = {kind: make_blobs(real, kind, random) for kind in kinds_for(real)}
        yield real, design, blobs, case["Seed"]


def has_blobs(seed):
    """Half of the designs give blobs enough. It is the error rate that needs them all."""
    return seed // 2 % 2 == 0


def trial_of(reals, runs, truths, seed):
    """By method, on real runs together. ``runs`` are those with their false designs.

    ``truths`` has by kind the blobs, and the first condition's true map at each height.
    """
    designs = [run.design for run in runs]
    each = np.eye(designs[0].shape[1])
    own = {method: Trial() for method in (DEFAULT, MASS_ALONE, CLASSICAL, REGIONS)}
    for test in ParticipantTests(runs, seed), VertexTest(reals, designs, seed):
        for weights, sign in product(each, (1, -1)):
            for method, p in test.p(weights, np.zeros(reals[0].structure.size), sign).items():
                own[method].null.append(np.nanmin(p))
        for kind, (blobs, maps) in truths.items():
            for truth in maps:
                for method, p in test.p(each[0], truth).items():
                    own[method].blobs.setdefault(kind, []).append(blobs.least(p))
    return own


def by_method(each):
    each = list(each)
    return {method: [own[method] for own in each] for method in each[0]}


def _planted_trial(reals, designs, blobs, seed):
    runs, truths = list(map(falsified, reals, designs)), {}
    if has_blobs(seed):
        unit = unit_of(*runs)
        truths = {kind: (own, np.outer(HEIGHTS, unit * own.shape)) for kind, own in blobs.items()}
    return trial_of(reals, runs, truths, seed)


def trials(recordings, designs):
    """By method, a trial for each false design."""
    return by_method(
        _planted_trial([real], [own], blobs, seed)
        for real, own, blobs, seed in false_runs(recordings, designs)
    )


def joined_trials(recordings, designs):
    """The same for all the runs fitted together."""
    found, mask = [], np.all([run.evidence.mask for run in recordings], axis=0)
    recordings = [replace(run, mask=mask) for run in recordings]
    for case, _, random in cases(recordings, designs, "joined"):
        false = [false_design(run, case["Design"], case["Fields"], random) for run in recordings]
        blobs = {kind: make_blobs(recordings[0], kind, random) for kind in kinds_for(recordings[0])}
        found.append(_planted_trial(recordings, false, blobs, case["Seed"]))
    return by_method(found)


def half_found(own, kind, level=None, shown=1.0):
    """The height at which half of the blobs are found; by default where 5% of null maps err.

    ``shown`` is the share of those that pass which count as found.
    """
    if level is None:
        level = np.quantile(np.concatenate([trial.null for trial in own]), DEFAULT_FWER)
    least = np.hstack([trial.blobs[kind] for trial in own if trial.blobs])
    shares = shown * np.maximum.accumulate(np.mean(least <= level, axis=1))
    return np.exp(np.interp(0.5, shares, np.log(HEIGHTS), np.nan, np.nan))


def multiple(found, method, kind, level=None, shown=1.0):
    """Against the better of the two classical tests."""
    peer = min(half_found(found[name], kind, level) for name in (CLASSICAL, REGIONS))
    return (peer / half_found(found[method], kind, level, shown)) ** 2


def multiples(found, shown):
    """A row for each method and kind of blob. The interval is from resampling the designs."""
    count, random = len(found[CLASSICAL]), np.random.default_rng(0)
    resampled = [
        {method: [own[n] for n in chosen if n < len(own)] for method, own in found.items()}
        for chosen in random.integers(count, size=(_RESAMPLES, count))
    ]
    for method, own in found.items():
        null = np.concatenate([trial.null for trial in own])
        for kind in own[0].blobs:
            low, high = np.nanquantile([multiple(r, method, kind) for r in resampled], [0.05, 0.95])
            row = {
                "Method": method,
                "Truth": kind,
                "Null maps": len(null),
                "Error": np.mean(null <= DEFAULT_FWER),
                "Height": half_found(own, kind),
                "Multiple": multiple(found, method, kind),
                "Low": low,
                "High": high,
                "At nominal 5%": multiple(found, method, kind, DEFAULT_FWER),
            }
            if method in shown:
                row["Shown"] = share = shown[method][kind]
                row["Of the active map"] = multiple(found, method, kind, shown=share)
            yield row


def also_active(recordings, designs, own, prepare=lambda run: run):
    """By kind, the share of the blobs that pass our test which the ``active`` map shows too.

    They are planted where the trials in ``own`` found half. ``prepare`` changes a run for its fit.
    """
    heights = {kind: half_found(own, kind, DEFAULT_FWER) for kind in kinds_for(recordings[0])}
    passed, shown = dict.fromkeys(heights, 0), dict.fromkeys(heights, 0)
    for real, design, blobs, seed in false_runs(recordings, designs, (1,)):
        each = np.eye(design.shape[1])
        unit = unit_of(falsified(real, design))
        for kind, planted in blobs.items():
            truth = np.outer(each[0], heights[kind] * unit * planted.shape)
            estimator = Estimator(prepare(falsified(real, design, truth)).bayesian(seed))
            estimate = estimator.estimate(Contrast("", "", ({design.columns[0]: 1.0},)))
            maps = estimate.maps(ActivationSettings((0.0,)))[0]
            passes = planted.least(maps["fwer"][0]) <= DEFAULT_FWER
            passed[kind] += np.sum(passes)
            shown[kind] += np.sum(passes & (planted.least(-maps["active"][0]) < 0))
    return {kind: shown[kind] / passed[kind] for kind in heights}


def all_datasets(bids_dir):
    subcortex = bids_dir and real_recordings(bids_dir, structures=(SUBCORTEX,))
    return datasets() | ({"Subcortex": subcortex} if subcortex else {})


def report(name, found, shown=None):
    """``shown`` has, for some methods, what ``also_active`` found."""
    formats = {"Null maps": "d", "Error": ".1%"}
    formats |= dict.fromkeys(("Height", "Multiple", "Low", "High", "At nominal 5%"), ".2f")
    if shown:
        formats |= {"Shown": ".0%", "Of the active map": ".2f"}
    table = pd.DataFrame(multiples(found, shown or {})).assign(Data=name)
    print_table(table.set_index(["Data", "Truth", "Method"]).sort_index(), formats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir", type=Path, nargs="?")
    for name, recordings in all_datasets(parser.parse_args().bids_dir).items():
        found = trials(recordings, DESIGNS[name])
        report(name, found, {DEFAULT: also_active(recordings, DESIGNS[name] // 3, found[DEFAULT])})
        if name == "MSC":
            report("MSC, both runs", joined_trials(recordings, DESIGNS[name]))


if __name__ == "__main__":
    main()
