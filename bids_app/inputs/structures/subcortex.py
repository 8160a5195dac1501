"""Whether an analysis has a subcortex to fit, and its voxels."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_app.errors import DataError
from bids_app.formats.images import (
    describe_cifti,
    has_subcortical_signal,
    read_grid,
)
from bids_app.geometry.lattice import Lattice, same_voxels
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.analysis import Analysis, Run
from bids_app.inputs.anatomy.surfaces import S1200_SPACE
from bids_app.inputs.structures import labels
from bids_app.inputs.structures.volume_subcortex import with_labelled_voxels


def with_structures(
    analysis: Analysis, structures: str, own_labels: Path | None = None
) -> Analysis:
    """The analysis with the voxels that were asked for, and that hold data.

    ``structures`` is all or cortex. ``own_labels`` are those of --subcortex-labels.
    """
    if analysis.kind == "cifti":
        return _of_cifti(analysis, structures, own_labels)
    if structures == "all":
        analysis = with_labelled_voxels(analysis, own_labels)
    return replace(analysis, runs=tuple(replace(run, as_volumes=()) for run in analysis.runs))


def _of_cifti(analysis: Analysis, structures: str, own_labels: Path | None) -> Analysis:
    paths = analysis.series(SUBCORTEX)
    empty = [path for path in paths if structures == "all" and not has_subcortical_signal(path)]
    warnings = [f"The voxels of {path} hold no signal, and are left out." for path in empty]
    if own_labels:
        warnings.append(
            "--subcortex-labels is not used, since the series are CIFTI files, which name their "
            "own structures. To fit volumes, choose them with --space."
        )
    runs = []
    for run in analysis.runs:
        if structures == "cortex" or run.series.get(SUBCORTEX) in empty:
            runs.append(_without_voxels(run, structures))
        else:
            runs.append(run)
    return replace(analysis, runs=tuple(runs)).warned(*warnings)


def _without_voxels(run: Run, structures: str) -> Run:
    series = {name: path for name, path in run.series.items() if name != SUBCORTEX}
    if series:
        return replace(run, series=series)
    if structures == "cortex":
        raise DataError(f"{run.series[SUBCORTEX]} has no cortex. Leave out --structures cortex.")
    raise DataError(f"{run.series[SUBCORTEX]} has no cortex, and no voxel that varies. Check it.")


def read_lattice(analysis: Analysis) -> Lattice:
    """The subcortex's voxels. A CIFTI's are in the order of the file whose axis the maps take."""
    first = _first_series(analysis)
    if analysis.labels:
        assert analysis.volume_space
        return labels.read_labelled_lattice(
            analysis.labels, read_grid(first), analysis.volume_space
        )
    lattice = describe_cifti(first).lattice
    for path in analysis.series(SUBCORTEX):
        if path != first and not same_voxels(lattice, describe_cifti(path).lattice):
            raise DataError(
                f"{first} and {path} have different voxels, so their subcortex cannot be combined. "
                "Give --structures cortex, or choose among them with --run-label."
            )
    return lattice


def _first_series(analysis: Analysis) -> Path:
    """Of the first run that has every structure, since CIFTI maps take that file's axis."""
    runs = [run for run in analysis.runs if SUBCORTEX in run.series]
    return max(runs, key=lambda run: len(run.series)).series[SUBCORTEX]


def cifti_space(mesh_space: str) -> str | None:
    """Where the voxels of a CIFTI file lie. The HCP and fMRIPrep pair fsLR with one MNI space."""
    return S1200_SPACE if mesh_space == "fsLR" else None


def describe(analysis: Analysis) -> dict[str, Any]:
    """What sidecars say of the voxels. ``Space`` and ``Grid`` place them in a volume."""
    first = _first_series(analysis)
    if analysis.labels:
        return {
            "Method": f"the volume's voxels, linked within each label of {analysis.labels.name}",
            "Files": [str(analysis.labels)],
            "Space": analysis.volume_space,
            "Grid": list(read_grid(first).shape),
        }
    return {
        "Method": "the CIFTI file's voxels, linked within each of its structures",
        "Files": [],
        "Space": cifti_space(analysis.space),
        "Grid": describe_cifti(first).volume_shape,
    }
