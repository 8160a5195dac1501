"""The check of alignment, from the files that the steps pass on to the one that is published."""

from collections.abc import Sequence
from pathlib import Path

from bids_app.derivatives.designs import load_design
from bids_app.derivatives.publish import Publication
from bids_app.derivatives.record import Record
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.geometry.structure import SUBCORTEX
from bids_app.glm.checks import check_design
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.alignment import Alignment, VolumeRun, check_alignment
from bids_app.inputs.structures.subcortex import read_lattice
from bids_app.inputs.structures.volumes import Overview, Projector

ALIGNMENT = "alignment.npz"  # the end of the file's name


def write_alignment(
    path: Path,
    analysis: Analysis,
    series_files: Sequence[str],
    ribbon_files: Sequence[str],
    design_file: str,
) -> Alignment:
    """Check an analysis, whose ``volume_runs`` were sampled into the ``series_files``."""
    designs = load_design(Path(design_file)).runs
    runs = (
        VolumeRun(
            analysis.runs[n].label,
            Overview.load(Path(name)),
            check_design(designs[n].fields, designs[n].nuisance, keep=designs[n].keep),
            analysis.runs[n].tr,
        )
        for n, name in zip(analysis.volume_runs, series_files, strict=True)
    )
    ribbons = [(own.white, own.pial) for own in map(Projector.load, map(Path, ribbon_files))]
    lattice = read_lattice(analysis) if SUBCORTEX in analysis.structures else None
    space = analysis.volume_space or analysis.space
    alignment = check_alignment(runs, list(designs[0].fields), space, ribbons, lattice)
    write_arrays(path, alignment.to_arrays())
    return alignment


def read_alignment(path: Path) -> Alignment:
    return Alignment.from_arrays(read_arrays(path))


def add_alignment(files: Publication, record: Record, path: Path) -> None:
    """Publish a check's file, with its warnings in the record."""
    files.add_file(record.names.file(ALIGNMENT), path)
    record.warnings = list(dict.fromkeys([*record.warnings, *read_alignment(path).warnings]))
