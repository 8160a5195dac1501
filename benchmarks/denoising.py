"""What ten noise components gain in finding blobs, and what they take from a widespread response.

python -m benchmarks.denoising [BIDS_DIR]      # with the subcortex of one 91k CIFTI series

The components depend on what is planted. They are found once for each kind of blob, at about the
height where half are found without them, and then serve every height.
"""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data_multiple
from benchmarks.blobs import make_blobs
from benchmarks.comparison import FWHM, print_table, real_recordings
from benchmarks.data_multiple import (
    DESIGNS,
    HEIGHTS,
    ParticipantTests,
    Trial,
    false_runs,
    has_blobs,
)
from benchmarks.methods import DEFAULT
from benchmarks.planting import cases, false_design, falsified
from bids_app.api.runs import draft_runs
from bids_app.design.samples import StructureSeries
from bids_app.design.settle import SettleSettings, settle_design
from bids_app.geometry.structure import Structure
from bids_app.glm.checks import check_design
from bids_app.glm.evidence import least_squares
from bids_app.glm.residuals import unit_rows
from bids_app.settings import DesignSettings

DENOISED, COMPONENTS = "denoised", 10
PLANTED = {"compact": 5.0, "medium": 3.8, "broad": 3.0}  # in standard errors
NETWORK_HEIGHTS = (2.0, 5.0)
_NETWORK_SHARE = 0.15  # of the cortex


class _KeptKernels(Structure):
    """Makes each smoothing kernel once."""

    def smoothing(self, fwhm, mask):
        kernels, key = vars(self).setdefault("kernels", {}), (fwhm, mask.tobytes())
        if key not in kernels:
            kernels[key] = super().smoothing(fwhm, mask)
        return kernels[key]


_with_kept_kernels = cache(_KeptKernels)


def denoised(recording, beside=()):
    """With the components that --denoise adds, from it and from the structures ``beside`` it."""
    given = recording.bold, recording.design, recording.nuisance, len(recording.mask), recording.tr
    runs = draft_runs(*given, 0.0, DesignSettings(hrf="spm", high_pass=128.0))
    series = [
        StructureSeries(_with_kept_kernels(own.mesh), own.mask, [own.bold.view])
        for own in (recording, *beside)
    ]
    settings = SettleSettings(denoise=COMPONENTS)
    (run,) = settle_design(series, runs.drafts, runs.names, runs.peaks, settings).runs
    return replace(recording, nuisance=run.nuisance)


def trials(recordings, designs, prepare=denoised):
    """As those of benchmarks.data_multiple, and on the same designs and blobs."""
    for real, design, blobs, seed in false_runs(recordings, designs):
        plain, each, trial = falsified(real, design), np.eye(design.shape[1]), Trial()
        test, nothing = ParticipantTests([prepare(plain)], seed, False), np.zeros(len(real.mask))
        for weights in each:
            trial.null += [np.nanmin(test.p(weights, nothing, sign)[DEFAULT]) for sign in (1, -1)]
        for kind, planted in blobs.items() if has_blobs(seed) else ():
            shape = data_multiple.unit_of(plain) * planted.shape
            run = prepare(falsified(real, design, np.outer(each[0], PLANTED[kind] * shape)))
            test = ParticipantTests([run], seed, peers=False)
            trial.blobs[kind] = [
                planted.least(test.p(each[0], (height - PLANTED[kind]) * shape)[DEFAULT])
                for height in HEIGHTS
            ]
        yield trial


@cache
def _smoothed_residuals(recording):
    mask = recording.evidence.mask
    smoothed = (_with_kept_kernels(recording.mesh).smoothing(FWHM, mask) @ recording.bold.T).T
    regressors = check_design(recording.design, recording.nuisance, keep=recording.keep)
    return unit_rows(least_squares(smoothed, mask, regressors, scale=True)[1].T)


def network(recording, random):
    """The 15% of the cortex whose noise goes most with a random patch's, with a peak of 1."""
    residuals, mask = _smoothed_residuals(recording), recording.evidence.mask
    correlation = residuals @ random.choice(residuals)
    likest = correlation >= np.quantile(correlation, 0.99)
    correlation = residuals @ residuals[likest].mean(axis=0)
    shape = np.zeros(len(mask))
    shape[mask] = correlation * (correlation >= np.quantile(correlation, 1 - _NETWORK_SHARE))
    return shape / shape.max()


def heights_kept(recordings, designs):
    """The share of each planted map that the unsmoothed estimate has, with the components."""
    for case, number, random in cases(recordings, designs, "network", (1,)):
        real = recordings[number]
        design = false_design(real, case["Design"], 1, random)
        plain = falsified(real, design)
        unit, noise = data_multiple.unit_of(plain), _estimate(denoised(plain))
        shape, blobs = network(real, random), make_blobs(real, "medium", random)
        truths = {f"network, {height:g}": height * shape for height in NETWORK_HEIGHTS}
        for name, truth in (truths | {"medium blobs, 5": 5 * blobs.shape}).items():
            found = _estimate(denoised(falsified(real, design, unit * truth[None]))) - noise
            truth = unit * truth[plain.evidence.mask]
            yield {"Truth": name, "Height kept": found @ truth / (truth @ truth)}


def _estimate(recording):
    return recording.unsmoothed().estimate(np.ones(1))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir", type=Path, nargs="?")
    bids_dir = parser.parse_args().bids_dir
    for name, recordings in data_multiple.all_datasets(bids_dir).items():
        is_cortex, designs = recordings[0].structure.dimension == 2, DESIGNS[name]
        prepare = partial(denoised, beside=() if is_cortex else real_recordings(bids_dir))
        found = data_multiple.trials(recordings, designs)
        found[DENOISED] = list(trials(recordings, designs, prepare))
        shown = data_multiple.also_active(recordings, designs // 3, found[DENOISED], prepare)
        data_multiple.report(name, found, {DENOISED: shown})
        if is_cortex:
            kept = pd.DataFrame(heights_kept(recordings, 8)).groupby("Truth").mean()
            print_table(kept, {"Height kept": ".0%"})


if __name__ == "__main__":
    main()
