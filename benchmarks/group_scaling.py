"""The group level's time and memory at 20 and at 200 participants, through the command line.

python -m benchmarks.group_scaling [--sizes 20 200] [--small]

One participant of HCP's size is simulated and fitted, on all 91k grayordinates; with --small, the
demo's first on the left fsaverage5. The group is made of copies of its results under new names,
with one of four sets of noise added to the estimates so that they differ.
"""

import argparse
import os
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import hcp_study
from benchmarks.measuring import SURFBAYES, Targets, measure
from bids_app.cli import simulate
from bids_app.derivatives.store import load_fit, read_record, save_fit

_DISTINCT, _MOST_GB = 4, 4
_SLACK = 1.1  # for the noise of a timing


def copy_results(output_dir, old, new):
    for source in (output_dir / old).rglob("*.*"):
        target = output_dir / str(source.relative_to(output_dir)).replace(old, new)
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.suffix == ".json":
            text = source.read_text().replace(old, new)
            target.write_text(text.replace(f'": "{old[4:]}"', f'": "{new[4:]}"'))
        else:
            os.link(source, target)


def add_noise(path, random):
    """Move each run's estimates by about their standard errors."""
    fit, runs = load_fit(path), []
    for run in fit.runs:
        white = random.standard_normal((run.noise_maps.shape[1], len(run.fields)))
        sizes = np.sqrt(np.einsum("vkk->vk", run.precision))
        runs.append(replace(run, score=run.score + sizes * (run.noise_maps @ white)))
    save_fit(path, replace(fit, runs=tuple(runs)), read_record(path))


def grow(output_dir, size):
    """Add participants until there are this many."""
    for number in range(len(list(output_dir.glob("sub-*/"))), size):
        name, source = f"sub-{number + 1:02}", 0 if number < _DISTINCT else number % _DISTINCT
        copy_results(output_dir, f"sub-{source + 1:02}", name)
        for path in (output_dir / name).rglob("*_fit.npz") if number < _DISTINCT else ():
            add_noise(path, np.random.default_rng(number))


def write_small_study(folder):
    simulate.write_study(folder, 1)
    for path in folder.rglob("*hemi-R*"):
        path.unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--small", action="store_true")
    options, costs = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder, "study"), Path(folder, "out")
        (write_small_study if options.small else hcp_study.write_study)(study)
        _show("participant", 1, measure(SURFBAYES, study, out, "participant", "--nprocs", 1))
        for size in sorted(options.sizes):
            grow(out, size)
            labels = [f"{number + 1:02}" for number in range(size)]
            chosen = "--participant-label", *labels
            costs[size] = measure(SURFBAYES, study, out, "group", "--nprocs", 1, *chosen)
            _show("group", size, costs[size])
            shutil.rmtree(out / "group")
    few, many, targets = min(costs), max(costs), Targets()
    if few < many:
        growth = costs[many].cpu / costs[few].cpu
        targets.check(f"time, {many} / {few}", growth, most=round(_SLACK * many / few, 1))
    targets.check(f"GB, {many}", costs[many].gigabytes, most=_MOST_GB)
    return int(not targets.met)


def _show(level, size, cost):
    each = f"{cost.cpu / size:.2f} s each"
    print(f"{level} level, {size}: {cost.cpu:.1f} s of CPU, {each}, {cost.gigabytes:.2f} GB")


if __name__ == "__main__":
    sys.exit(main())
