"""A simulated BIDS dataset with one participant of HCP's size: two motor runs as 91k CIFTI."""

import json
from pathlib import Path

import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis

from benchmarks import problems
from bids_app.glm.regressors import design_from_events

PARTICIPANT = "01"


def write_study(folder: Path, seed: int = 0) -> None:
    random, events = np.random.default_rng(seed), problems.motor_events()
    design = design_from_events(events, problems.TR * np.arange(problems.VOLUMES))
    lattice = problems.subcortex()
    sides = [*map(problems.cortex, "LR"), (lattice, np.ones(len(lattice.voxels), bool))]
    effects = [problems.blobs(*side, design.shape[1], random) for side in sides]
    voxels = BrainModelAxis(
        lattice.names[lattice.parts], lattice.voxels, None, lattice.affine, problems.GRID
    )
    axes = (
        SeriesAxis(0, problems.TR, problems.VOLUMES),
        BrainModelAxis.from_mask(sides[0][1], "CortexLeft")
        + BrainModelAxis.from_mask(sides[1][1], "CortexRight")
        + voxels,
    )

    derivative = folder / "derivatives" / "fmriprep"
    raw, prepared = (root / f"sub-{PARTICIPANT}" / "func" for root in (folder, derivative))
    for path in (raw, prepared):
        path.mkdir(parents=True)
    about = {"Name": "HCP-size participant", "BIDSVersion": "1.10.0"}
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep"}]}
    for path, content in {
        folder / "dataset_description.json": about,
        folder / "task-motor_bold.json": {"TaskName": "motor", "RepetitionTime": problems.TR},
        derivative / "task-motor_bold.json": {"StartTime": 0},
        derivative / "dataset_description.json": about | made,
    }.items():
        path.write_text(json.dumps(content))
    for run in (1, 2):
        stem = f"sub-{PARTICIPANT}_task-motor_run-{run}"
        events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
        confounds = problems.motion(problems.VOLUMES, random) / 10
        confounds.to_csv(prepared / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        parts = [
            problems.series(design, effect, shape, mask, random)[:, mask]
            for effect, (shape, mask) in zip(effects, sides, strict=True)
        ]
        image = Cifti2Image(np.hstack(parts), axes)
        image.to_filename(prepared / f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
