"""A group of many whole brains, for the group level's time and memory in benchmarks.performance.

One participant of HCP's size is simulated and fitted, on all 91k grayordinates. The group is made
of copies of its results under new names, with one of four sets of noise added to the estimates so
that they differ.
"""

import os
import sys
from dataclasses import replace

import numpy as np

from benchmarks.measuring import SURFBAYES, measure
from bids_app.derivatives.store import load_fit, read_record, save_fit

_DISTINCT = 4
# Each release has this module, and copies its own results.
_GROW = (
    "import pathlib, sys; from benchmarks.group_scaling import grow; "
    "grow(pathlib.Path(sys.argv[1]), int(sys.argv[2]))"
)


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


def group_cost(study, out, size, code):
    """That of the default models on two cores, with the checkout ``code``."""
    measure(SURFBAYES, study, out, "participant", "--nprocs", 2, code=code)
    measure(sys.executable, "-c", _GROW, out, size, code=code)
    labels = [f"{number + 1:02}" for number in range(size)]
    options = "--nprocs", 2, "--participant-label", *labels
    return measure(SURFBAYES, study, out, "group", *options, code=code)
