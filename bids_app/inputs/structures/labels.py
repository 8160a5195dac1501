"""The image that says which voxels of a volume belong to which subcortical structure."""

import re
from pathlib import Path

import numpy as np

from bids_app.errors import DataError
from bids_app.formats.images import read_volume
from bids_app.geometry.labels import STRUCTURE_NUMBERS, labelled_lattice, structure_centres
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.ribbon import Grid
from bids_app.inputs.anatomy.templates import LABELS, cache_folder, template_labels
from bids_app.wording import structure_name

_NUMBERING = "Give an image with FreeSurfer's numbers, such as 17 for the left hippocampus."
_MIDLINE_MM = 2.0  # how far a structure's centre may lie on the other side
# The right side's, measured on the HCP's labels.
_MNI_CENTRES = {
    "ACCUMBENS": (8, 10, -8),
    "AMYGDALA": (24, -4, -20),
    "CAUDATE": (13, 9, 10),
    "HIPPOCAMPUS": (26, -22, -14),
    "PALLIDUM": (20, -4, -2),
    "PUTAMEN": (26, 1, -1),
    "THALAMUS": (12, -18, 6),
}
_FAR_MM = 6.0


def is_mni(space: str) -> bool:
    return space.startswith("MNI152")


def named_space(path: Path) -> str | None:
    """The space that a file's name gives. A participant's file that names none is in T1w."""
    if found := re.search(r"(?:^|_)space-([a-zA-Z0-9]+)", path.name):
        return "T1w" if found[1] in ("anat", "fsnative") else found[1]
    if found := re.match(r"tpl-([a-zA-Z0-9]+)", path.name):
        return found[1]
    return "T1w" if re.fullmatch(r"sub-.*_dseg\.nii(\.gz)?", path.name) else None


def can_label(path: Path, space: str) -> bool:
    """Whether labels can be matched in mm with a volume. The MNI152 spaces differ by little."""
    own = named_space(path)
    return own is None or own == space or (is_mni(own) and is_mni(space))


def default_labels(space: str, segmentation: Path | None) -> Path | None:
    """The labels to hand. A template's come first, since a group needs one set of voxels."""
    if not is_mni(space):
        return segmentation
    nearest, other = _template_spaces(space)
    return template_labels(nearest) or segmentation or template_labels(other)


def _template_spaces(space: str) -> list[str]:
    return sorted(LABELS, key=lambda own: ("2009" in own) != ("2009" in space))


def no_labels_warning(space: str) -> str:
    if is_mni(space):
        remedy = (
            "On a machine with a network, run `python -m bids_app.io.templates`, which puts "
            f"{LABELS[_template_spaces(space)[0]].name} into TemplateFlow's cache, {cache_folder()}"
        )
    else:
        remedy = "Restore fMRIPrep's desc-aseg_dseg.nii.gz to the participant's anat folder"
    return (
        f"Only the cortex is fitted, since no labels of the subcortex in {space} are to hand. "
        f"{remedy}; or give --subcortex-labels. With --structures cortex, none are looked for."
    )


def check_owner(path: Path, space: str, participant: str) -> list[str]:
    """Labels in T1w space are one person's. Refuse another's, and warn of unnamed ones."""
    named = re.findall(r"(?<![a-zA-Z0-9])sub-([a-zA-Z0-9+]+)", str(path))
    if is_mni(space) or named[-1:] == [participant]:
        return []
    remedy = "Write {sub} for the participant's label in the path of --subcortex-labels."
    if named:
        raise DataError(
            f"The labels {path} are those of sub-{named[-1]}, and the volumes of sub-{participant} "
            f"lie in their own anatomy. {remedy}"
        )
    return [f"The labels {path} name no participant, but can fit only one person's head. {remedy}"]


def other_space_warnings(path: Path, space: str) -> list[str]:
    """Of labels that are in another space than the volumes, by their name or by their content."""
    if not is_mni(space):
        return []
    distances = []
    for name, (x, y, z) in _read_labels(path, space)[2].items():
        if usual := _MNI_CENTRES.get(name.rpartition("_")[0]):
            distances.append(np.linalg.norm(np.subtract((abs(x), y, z), usual)))
    if distances and np.median(distances) > _FAR_MM:
        return [
            f"The nuclei in {path} lie {np.median(distances):.0f} mm from their usual places in "
            f"MNI space, so voxels may get the wrong names. Check that it is in {space}."
        ]
    if (own := named_space(path)) not in (None, space):
        return [
            f"The labels {path.name} lie in {own}, and are matched in mm with volumes in {space}. "
            "A structure's border may be off by a millimetre or two."
        ]
    return []


def read_labelled_lattice(path: Path, grid: Grid, space: str) -> Lattice:
    """The voxels of a series' grid that lie in a structure. There may be none."""
    labels, own_grid, _ = _read_labels(path, space)
    return labelled_lattice(labels, own_grid, grid)


def _read_labels(path: Path, space: str) -> tuple[np.ndarray, Grid, dict[str, np.ndarray]]:
    """The checked labels by voxel number, their grid, and each structure's centre in mm."""
    if path.suffix in (".mgz", ".mgh"):
        raise DataError(
            f"{path} is in FreeSurfer's own format and space. Give a NIfTI image in {space}, such "
            "as fMRIPrep's desc-aseg_dseg.nii.gz."
        )
    labels, own_grid = read_volume(path)
    labels = np.nan_to_num(labels)
    if np.abs(labels - labels.round()).max() > 0.01:
        raise DataError(
            f"{path} holds fractions, so it is no image of labels, or was interpolated. Resample "
            "labels by the nearest neighbour, or give them on their own grid."
        )
    labels = labels.round()
    centres = structure_centres(labels, own_grid)
    if not centres:
        raise DataError(f"{path} has no subcortical structure. {_NUMBERING}")
    if name := _on_wrong_side(centres, space):
        raise DataError(
            f"In {path}, label {STRUCTURE_NUMBERS[name]} should be the {structure_name(name)}, "
            f"but lies at x = {centres[name][0]:.0f} mm. The image is mirrored, in another space "
            f"than {space}, or numbered otherwise. {_NUMBERING}"
        )
    return labels, own_grid, centres


def _on_wrong_side(centres: dict[str, np.ndarray], space: str) -> str | None:
    """Other atlases use the same small numbers for other structures, on both sides."""
    for name, (x, _, _) in centres.items():
        stem, _, side = name.rpartition("_")
        pair = [centres.get(f"{stem}_{own}") for own in ("LEFT", "RIGHT")]
        if is_mni(space):
            midline = 0.0
        elif pair[0] is not None and pair[1] is not None:
            midline = (pair[0][0] + pair[1][0]) / 2
        else:
            continue
        if {"LEFT": x - midline, "RIGHT": midline - x}.get(side, 0) > _MIDLINE_MM:
            return name
    return None
