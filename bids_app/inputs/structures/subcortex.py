"""Whether an analysis has a subcortex to fit, and its voxels."""

from dataclasses import replace

from bids_app.errors import DataError
from bids_app.formats.images import describe_cifti, has_subcortical_signal
from bids_app.geometry.lattice import Lattice
from bids_app.geometry.structure import SUBCORTEX
from bids_app.inputs.analysis import Analysis, Run

METHOD = "the CIFTI file's voxels, linked within each of its structures"


def with_structures(analysis: Analysis, structures: str) -> Analysis:
    """The analysis without the voxels that were not asked for, or that hold no data."""
    paths = analysis.series(SUBCORTEX)
    empty = [path for path in paths if structures == "all" and not has_subcortical_signal(path)]
    warnings = [f"The voxels of {path} hold no signal, and are left out." for path in empty]
    runs = []
    for run in analysis.runs:
        if structures == "cortex" or run.series.get(SUBCORTEX) in empty:
            runs.append(_without_voxels(run, structures))
        else:
            runs.append(run)
    return replace(analysis, runs=tuple(runs), warnings=(*analysis.warnings, *warnings))


def _without_voxels(run: Run, structures: str) -> Run:
    series = {name: path for name, path in run.series.items() if name != SUBCORTEX}
    if series:
        return replace(run, series=series)
    if structures == "cortex":
        raise DataError(f"{run.series[SUBCORTEX]} has no cortex. Leave out --structures cortex.")
    raise DataError(f"{run.series[SUBCORTEX]} has no cortex, and no voxel that varies. Check it.")


def read_lattice(analysis: Analysis) -> Lattice:
    first, *others = analysis.series(SUBCORTEX)
    lattice = describe_cifti(first).lattice
    for path in others:
        if not lattice.matches(describe_cifti(path).lattice):
            raise DataError(
                f"{first} and {path} have different voxels, so their subcortex cannot be combined. "
                "Give --structures cortex, or choose among them with --run-label."
            )
    return lattice
