"""The study of tests/study.py with MNI volumes beside it, cut down to the left temporal lobe."""

import zlib

import nibabel as nib
import numpy as np

from benchmarks.mni_study import AMYGDALA, Brain, as_image, mni_grid, write_volume_run
from bids_app.geometry.labels import STRUCTURE_NUMBERS
from tests import study

SIXTH, DEFAULT = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
TEMPORAL = (-36, -26, -30), (-10, 6, -6)


def write_labels(path, las=True):
    """An amygdala, with the hippocampus against its back, and the white matter's number around."""
    grid = mni_grid(SIXTH, 2, las, TEMPORAL)
    offsets = grid.points(np.arange(grid.n_voxels)) - AMYGDALA
    inside = (np.abs(offsets[:, ::2]) < 7).all(axis=1) & (offsets[:, 1] < 7)
    amygdala, hippocampus = (STRUCTURE_NUMBERS[f"{n}_LEFT"] for n in ("AMYGDALA", "HIPPOCAMPUS"))
    labels = np.where(inside, np.where(offsets[:, 1] > -4, amygdala, hippocampus), 2)
    path.parent.mkdir(parents=True, exist_ok=True)
    as_image(labels.astype(np.int16), grid).to_filename(path)
    return path


def add_volumes(
    bids_dir, labels, space=DEFAULT, size=2, las=False, who="01", run=None, box=TEMPORAL
):
    stem = f"sub-{who}/func/sub-{who}_task-motor" + (f"_run-{run}" if run else "")
    brain = Brain(mni_grid(space, size, las, box), labels)
    rng = np.random.default_rng(zlib.crc32(stem.encode()))
    return write_volume_run(bids_dir, stem, space, brain, rng), brain


def store_mirrored(path):
    """Turn RAS into LAS, or back."""
    image = nib.load(path, mmap=False)
    image.slicer[::-1].to_filename(path)


def volume_of(folder, pattern):
    """The one NIfTI map whose name ends as ``pattern`` then _statmap."""
    return nib.load(study.one(folder, f"*{pattern}_statmap.nii.gz"))


def by_voxel(image):
    """The first map's values, by voxel number."""
    return image.get_fdata().ravel(order="F")[: np.prod(image.shape[:3])]
