"""The time and memory of a whole brain from volumes. It needs SURFBAYES_TEST_DATA for the labels.

python -m benchmarks.volume_costs speed [--cores N]      # against nilearn, in the same run
python -m benchmarks.volume_costs memory                 # 1,200 volumes at 2 mm
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.comparison import FORREST, data_folder
from benchmarks.measuring import SURFBAYES, Targets, measure, module
from benchmarks.mni_study import HCP_LABELS, Brain, mni_grid, write_volume_run
from bids_app.cli import simulate

SPACE = "MNI152NLin2009cAsym"


def simulated(folder, runs, repeats):
    """One participant at 2 mm. A run has ``repeats`` times 120 volumes."""
    brain = Brain(mni_grid(SPACE, 2), data_folder() / HCP_LABELS)
    simulate.write_descriptions(folder)
    for run in range(1, runs + 1):
        stem = f"sub-01/func/sub-01_task-motor_run-{run}"
        write_volume_run(folder, stem, SPACE, brain, np.random.default_rng(run), repeats)
    return folder


def ours(study, output_dir, cores):
    options = "--subcortex-labels", data_folder() / HCP_LABELS, "--nprocs", cores
    return measure(SURFBAYES, study, output_dir, "participant", *options, threads=None)


def show(name, cost):
    print(f"  {name}: {cost.wall:.1f} s, {cost.cpu:.1f} CPU s, {cost.gigabytes:.1f} GB", flush=True)


def speed(folder, cores, targets):
    studies = {
        "Two simulated runs of 240 volumes at 2 mm, two conditions": simulated(folder / "a", 2, 2),
        "Forrest: one run of 156 volumes at 3 mm, six conditions": data_folder() / FORREST,
    }
    for number, (name, study) in enumerate(studies.items()):
        print(name)
        own = ours(study, folder / f"ours{number}", cores)
        peer = module("nilearn_volumes", study, folder / f"peer{number}", cores, threads=cores)
        show("surfbayes", own)
        show("nilearn", peer)
        print(f"  CPU time over nilearn's: {own.cpu / peer.cpu:.2f}")
        targets.check("Wall time over nilearn's", own.wall / peer.wall, most=2)


def memory(folder, targets):
    cost = ours(simulated(folder / "study", 1, 10), folder / "ours", 1)
    show("1,200 volumes at 2 mm", cost)
    targets.check("GB", cost.gigabytes, most=4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("speed", "memory"))
    parser.add_argument("--cores", type=int, default=2)
    args, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        if args.what == "speed":
            speed(Path(folder), args.cores, targets)
        else:
            memory(Path(folder), targets)
    sys.exit(not targets.met)


if __name__ == "__main__":
    main()
