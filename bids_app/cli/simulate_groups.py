"""The simulated study of hand movements in two groups, as CIFTI with a small subcortex."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis
from scipy.ndimage import gaussian_filter

from bids_app.cli import simulate
from bids_app.formats.atomic import write_bytes
from bids_app.inputs.anatomy.templates import Template

# Each group's response in the cortex, relative to the demo's. In the putamen they are alike.
GROUPS = {"control": 1.0, "patient": 0.5}
PER_GROUP = 5
PUTAMEN_PERCENT = 0.8

_CORTICES = {"L": "CortexLeft", "R": "CortexRight"}
_GRID = (91, 109, 91)
_AFFINE = np.array([[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]], float)
# Ellipsoids stand for the structures: the centre on the right, and the radii, in MNI mm.
_STRUCTURES = {"Putamen": ((26, 0, 2), (5, 14, 8)), "Thalamus": ((11, -19, 7), (7, 11, 7))}
_NOISE_VOXELS = 0.7  # the standard deviation of the kernel that smooths the noise


def _subcortex() -> BrainModelAxis:
    places = np.moveaxis(np.indices(_GRID), 0, -1) @ _AFFINE[:3, :3].T + _AFFINE[:3, 3]
    first, *others = (
        BrainModelAxis.from_mask(
            np.linalg.norm((places - np.multiply(centre, (sign, 1, 1))) / radii, axis=-1) <= 1,
            name + side,
            _AFFINE,
        )
        for name, (centre, radii) in _STRUCTURES.items()
        for side, sign in (("Left", -1), ("Right", 1))
    )
    return sum(others, first)


def _subcortical_series(axis: BrainModelAxis, size: float, rng: np.random.Generator) -> np.ndarray:
    """A run (time x voxel) in which each hand moves the opposite putamen."""
    voxels = axis.voxel - axis.voxel.min(axis=0)
    box = rng.standard_normal((simulate.VOLUMES, *(voxels.max(axis=0) + 1)), dtype=np.float32)
    noise = gaussian_filter(box, _NOISE_VOXELS, axes=(1, 2, 3))[:, *voxels.T]
    effects = [axis.name == f"CIFTI_STRUCTURE_PUTAMEN_{side}" for side in ("RIGHT", "LEFT")]
    return simulate.with_response(noise, size * PUTAMEN_PERCENT * np.array(effects))


def _cifti_bytes(parts: Sequence[np.ndarray], axis: BrainModelAxis) -> bytes:
    times = SeriesAxis(0, simulate.TR, simulate.VOLUMES)
    image = Cifti2Image(np.hstack(parts), (times, axis))
    image.nifti_header.set_intent("ConnDenseSeries")
    return image.to_bytes()


def write_study(bids_dir: Path) -> None:
    """One run for each participant. The cortex is fsaverage5, a third of fMRIPrep's 32k mesh."""
    templates = {hemi: Template.of("fsaverage5", None, hemi) for hemi in _CORTICES}
    meshes = {hemi: one.surface("midthickness").mesh for hemi, one in templates.items()}
    cortex = {hemi: one.cortex()[0] for hemi, one in templates.items()}
    left, right = (BrainModelAxis.from_mask(cortex[hemi], name) for hemi, name in _CORTICES.items())
    subcortex = _subcortex()
    simulate.write_descriptions(bids_dir)
    rows = []
    for number, group in enumerate(np.repeat(list(GROUPS), PER_GROUP), 1):
        name, rng = f"sub-{number:02d}", np.random.default_rng(number)
        size, shift = rng.normal(1, 0.1), rng.normal(0, 1, 3)
        parts = []
        for hemi, mesh in meshes.items():
            effects = GROUPS[group] * size * simulate.true_effects(mesh, shift)
            parts.append(simulate.simulate_series(mesh, effects, rng)[:, cortex[hemi]])
        parts.append(_subcortical_series(subcortex, size, rng))
        stem = Path(name, "func", f"{name}_task-motor")
        simulate.write_run(bids_dir, stem, "space-fsaverage5", {}, rng)
        path = (
            bids_dir / "derivatives" / "simulation" / f"{stem}_space-fsaverage5_bold.dtseries.nii"
        )
        write_bytes(path, _cifti_bytes(parts, left + right + subcortex))
        rows.append({"participant_id": name, "group": group, "age": rng.integers(20, 70)})
    simulate.write_table(bids_dir / "participants.tsv", pd.DataFrame(rows))
