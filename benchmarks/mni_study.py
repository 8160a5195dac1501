"""Simulated runs as MNI volumes, with a blob in the left amygdala and one in each hand's cortex."""

import gzip
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from bids_app.cli import simulate
from bids_app.formats.images import read_volume
from bids_app.geometry.labels import STRUCTURE_NUMBERS
from bids_app.geometry.ribbon import Grid
from bids_app.glm.regressors import design_from_events
from bids_app.inputs.anatomy.templates import template_brain

HCP_LABELS = "hcp-templates/91282_Greyordinates/Atlas_ROIs.2.nii.gz"
AMYGDALA, HAND = np.array([-23.0, -5, -18]), np.array([38.0, -22, 56])
# The first voxel's centre and the last's, in each space as fMRIPrep writes it.
BOXES = {
    "MNI152NLin6Asym": ((-90, -126, -72), (90, 90, 108)),
    "MNI152NLin2009cAsym": ((-96.5, -132.5, -78.5), (95.5, 95.5, 113.5)),
}
_BLOB_MM, _PEAK_PERCENT, _AR = 6.0, 1.5, 0.3


def mni_grid(space, size, las=False, within=None):
    """``within`` cuts it down to the box between two corners."""
    axes = [np.arange(low, high + 0.1, size) for low, high in zip(*BOXES[space], strict=True)]
    if within:
        axes = [own[(own >= a) & (own <= b)] for own, a, b in zip(axes, *within, strict=True)]
    affine = np.diag([-size if las else size, size, size, 1.0])
    affine[:3, 3] = axes[0][-1 if las else 0], axes[1][0], axes[2][0]
    return Grid(tuple(map(len, axes)), affine)


@cache
def _image(path):
    return read_volume(path)


def sampled(path, points):
    """An image's nearest values, and zero outside it."""
    values, grid = _image(path)
    voxels = grid.voxels(points)
    return np.where(voxels >= 0, values[voxels], 0)


def as_image(values, grid):
    """``values`` are by voxel number, with any volumes along a second axis."""
    image = nib.Nifti1Image(values.reshape(*grid.shape, *values.shape[1:], order="F"), grid.affine)
    image.header.set_xyzt_units("mm", "sec")
    return image


@dataclass(frozen=True, eq=False)
class Brain:
    """The template's brain on a grid. ``moved`` is how far it lies from where it should, in mm."""

    grid: Grid
    labels: Path
    moved: tuple[float, float, float] = (0, 0, 0)

    @property
    def points(self):
        return self.grid.points(np.arange(self.grid.n_voxels)) - self.moved

    def part(self, name):
        return sampled(self.labels, self.points) == STRUCTURE_NUMBERS[name]

    def baseline(self):
        """White matter is darker than grey, as in a real series."""
        t1 = sampled(template_brain(), self.points)
        return np.where(t1 > 0, 1200 - 1.5 * t1, 0).astype(np.float32)

    def effects(self):
        """2 x voxels, in percent. The left hand's blob ends at the amygdala's border."""
        points = self.points

        def blob(centre):
            return _PEAK_PERCENT * np.exp(-np.sum((points - centre) ** 2, 1) / (2 * _BLOB_MM**2))

        left = blob(AMYGDALA) * self.part("AMYGDALA_LEFT") + blob(HAND)
        return np.array([left, blob(HAND * (-1, 1, 1))], np.float32)

    def frames(self, rng, repeats=1):
        """Each volume of a run of simulate.make_events, or of ``repeats`` such runs in a row.

        The noise is 1% of the baseline, and is correlated in time and between neighbours.
        """
        times = simulate.TR * np.arange(simulate.VOLUMES)
        design = design_from_events(simulate.make_events(), times)[list(simulate.CONDITIONS)]
        baseline, effects, noise = self.baseline(), self.effects(), np.float32(0)
        for row in np.tile(design.to_numpy(np.float32), (repeats, 1)):
            white = rng.standard_normal(self.grid.shape[::-1], np.float32)
            fresh = ndimage.gaussian_filter(white, 0.5).ravel()
            noise = _AR * noise + fresh * ((1 - _AR**2) ** 0.5 / fresh.std())
            yield baseline * (1 + (row @ effects + noise) / 100)


def write_volume_run(bids_dir, stem, space, brain, rng, repeats=1):
    """A run with its events and confounds. ``stem`` is like sub-01/func/sub-01_task-motor.

    It is written a volume at a time, since a long one would not fit the memory.
    """
    derived, events = bids_dir / "derivatives" / "simulation" / stem, simulate.make_events()
    starts = simulate.TR * simulate.VOLUMES * np.arange(repeats)
    events = pd.concat([events.assign(onset=events["onset"] + start) for start in starts])
    simulate.write_table(Path(f"{bids_dir / stem}_events.tsv"), events)
    motion = rng.normal(0, 0.01, (repeats * simulate.VOLUMES, 6)).cumsum(axis=0)
    confounds = pd.DataFrame(motion, columns=[f"{k}_{a}" for k in ("trans", "rot") for a in "xyz"])
    confounds = confounds.join(confounds.diff().add_suffix("_derivative1"))
    simulate.write_table(Path(f"{derived}_desc-confounds_timeseries.tsv"), confounds)

    header = as_image(np.zeros(brain.grid.n_voxels, np.float32), brain.grid).header
    header.set_data_shape((*brain.grid.shape, len(motion)))
    header["pixdim"][4] = simulate.TR
    path = Path(f"{derived}_space-{space}_desc-preproc_bold.nii.gz")
    with gzip.open(path, "wb", compresslevel=1) as file:
        header.write_to(file)
        for frame in brain.frames(rng, repeats):
            file.write(frame.astype(np.float32).tobytes())
    return path
