"""The study of tests/study.py as CIFTI files, with a putamen and a pallidum."""

import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, LabelAxis, SeriesAxis

from benchmarks.studies import simulate as simulate_series
from bids_app.cli import simulate
from bids_app.glm.regressors import design_from_events
from tests import study
from tests.brains import STRUCTURES, voxel_box

BOX = voxel_box((10, 6, 6))
# The left hand's blob lies in the putamen, against its border with the pallidum.
BLOB = 2 * np.exp(-np.sum((BOX.voxels - (4, 3, 3)) ** 2, axis=1) / 8) * (BOX.parts == 0)
TRUTHS = {"L": study.TRUTH, "R": study.TRUTH, "subcortex": np.array([BLOB, 0 * BLOB])}
WHOLE = tuple(TRUTHS)


def axis(structures=WHOLE):
    first, *others = (
        BrainModelAxis(BOX.names[BOX.parts], BOX.voxels, None, BOX.affine, (10, 6, 6))
        if name == "subcortex"
        else BrainModelAxis.from_mask(np.ones(study.VERTICES), STRUCTURES[name])
        for name in structures
    )
    return sum(others, first)


def write_study(folder, participants=1, structures=WHOLE, runs=(1,), missing=None):
    """``missing`` says, by participant, which voxels have no data."""
    study.write_study(folder, participants, hemispheres="LR", runs=())
    times = simulate.TR * np.arange(simulate.VOLUMES)
    design = design_from_events(simulate.make_events(), times)
    truth = np.hstack([TRUTHS[name] for name in structures])
    axes = SeriesAxis(0, simulate.TR, len(times)), axis(structures)
    for name in (f"sub-{number:02d}" for number in range(1, participants + 1)):
        for run in runs:
            stem = Path(name, "func", f"{name}_task-motor_run-{run}")
            random = np.random.default_rng(zlib.crc32(stem.name.encode()))
            simulate.write_run(folder, stem, "", {}, random)
            bold = simulate_series(design, truth, random).astype(np.float32)
            if name in (missing or {}):
                bold[:, np.flatnonzero(axes[1].volume_mask)[missing[name]]] = 0
            path = f"{folder}/derivatives/simulation/{stem}_{study.SPACE}_bold.dtseries.nii"
            nib.Cifti2Image(bold, axes).to_filename(path)
    return folder


def write_atlas(path, keys, names, structures=WHOLE):
    table = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", *names])}
    axes = LabelAxis(["atlas"], table), axis(structures)
    nib.Cifti2Image(np.array([keys], np.float32), axes).to_filename(path)
    return path
