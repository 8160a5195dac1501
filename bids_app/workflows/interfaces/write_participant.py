"""The last step of a participant's analysis, which puts its results into OUTPUT_DIR."""

import logging
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, traits

from bids_app.derivatives.alignment import add_alignment
from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.designs import add_design
from bids_app.derivatives.fingerprint import check_fingerprint
from bids_app.derivatives.fits import noise_maps, stored_record
from bids_app.derivatives.outdated import mark_alternatives, mark_groups
from bids_app.derivatives.outputs import load_outputs
from bids_app.derivatives.publish import Publication, publishing, replace_record
from bids_app.derivatives.record import (
    ParticipantRecord,
    Residuals,
    StructureRecord,
    Summary,
    from_plain,
)
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.derivatives.store import load_fit
from bids_app.derivatives.surfaces import read_geometry
from bids_app.derivatives.workbench import add_spec, surface_files
from bids_app.formats.arrays import read_arrays
from bids_app.threads import meanwhile
from bids_app.wording import structure_name
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.interfaces.unfitted import noted_error
from bids_app.workflows.messages import unique
from bids_app.workflows.participant.arguments import FittedStructure
from bids_app.workflows.participant.plan import ParticipantPlan

logger = logging.getLogger(__name__)


class ResultsOutputSpec(StepOutputSpec):
    record_file = file_port("the record, which lists every file of the analysis")
    map_files = files_port("its CIFTI, GIFTI and NIfTI maps")


def result_ports(result: Result[Any]) -> dict[str, Any]:
    return {"record_file": result.path, "map_files": result.map_files}


def add_structure(
    files: Publication, entry: StructureRecord, structure_file: str, **more: np.ndarray
) -> None:
    """Publish a structure's file with ``more`` arrays, and describe it in its entry."""
    entry.mesh = read_geometry(structure_file).description
    entry.geometry = entry.mesh["Method"]
    files.add_arrays(entry.surface, read_arrays(Path(structure_file)) | more)


class _PlanInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True)
    plan = traits.Instance(ParticipantPlan, mandatory=True, nohash=True, desc="what to write")


class _WriteParticipantInputSpec(_PlanInputSpec):
    structure_files = files_port("one for each of the plan's targets")
    fit_files = files_port("in the order of the plan's fit_names")
    maps_files = files_port("from Maps")
    design_file = file_port("from SettleDesign")
    alignment_file = file_port("from CheckAlignment, if the series are volumes", mandatory=False)


class WriteParticipant(Step):
    """Replace an analysis's maps, tables, design, stored fits and record, all at once."""

    title = "write"
    input_spec = _WriteParticipantInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        plan: ParticipantPlan = self.inputs.plan
        output_dir, record = Path(self.inputs.output_dir), deepcopy(plan.record)
        fits = dict(zip(plan.fit_names, map(Path, self.inputs.fit_files), strict=True))
        plan.check_sources()
        _drop_unfitted(plan, record, fits)
        record.warnings = unique([*record.warnings, *self.warnings()])
        shown: dict[str, str] = {}
        for target, path in zip(plan.targets, self.inputs.structure_files, strict=True):
            if target.structure in record.structures:
                shown.setdefault(target.structure, path)  # its own mesh comes first
        digested = meanwhile(lambda: (plan.contents(), surface_files(shown)))
        describe_dataset(output_dir, plan.request.bids_dir)
        with publishing(output_dir, record.names) as files:
            add_design(files, record, Path(self.inputs.design_file), plan.series.fingerprint)
            if plan.alignment_file:
                add_alignment(files, record, Path(self.inputs.alignment_file))
            for target, path in zip(plan.targets, self.inputs.structure_files, strict=True):
                if target.structure in record.structures:
                    _add_target(files, plan, record, target, path, fits)
            maps_files = [Path(name) for name in self.inputs.maps_files if not noted_error(name)]
            outputs = load_outputs(maps_files, record.structures)
            writer = MapWriter(files, record, plan.axis_file, shown, plan.analysis)
            record.maps = writer.add_sets(plan.maps.contrasts, outputs)
            record.fingerprints.contents, surfaces = digested()
            add_spec(files, record, surfaces)
            files.add_record(record)
            plan.check_sources()
            mark_groups(output_dir, record)
        _mark_alternatives(output_dir, plan)
        return result_ports(Result(output_dir / record.names.folder / record.names.record, record))


def _drop_unfitted(plan: ParticipantPlan, record: ParticipantRecord, fits: dict[str, Path]) -> None:
    """Take the structures that could not be fitted out of the record, unless none would be left."""
    errors = {}
    for target in plan.targets:
        names = [name for method in plan.maps.fits for name in plan.fits(target, method).values()]
        if error := noted_error(*(fits[name] for name in names)):
            errors[target.structure] = error
    if errors.keys() == record.structures.keys():
        raise next(iter(errors.values()))
    for name, error in errors.items():
        logger.warning("The %s cannot be fitted, and has no maps. %s", structure_name(name), error)
        del record.structures[name]
        record.for_group.structures.pop(name, None)


def _add_target(
    files: Publication,
    plan: ParticipantPlan,
    record: ParticipantRecord,
    target: FittedStructure,
    structure_file: str,
    fits: dict[str, Path],
) -> None:
    for method, expected in plan.maps.fits.items():
        for name in plan.fits(target, method).values():
            check_fingerprint(fits[name], stored_record(fits[name], method).fingerprint, expected)
            files.add_file(name, fits[name])
    if target.common:
        add_structure(files, record.for_group.structures[target.structure], structure_file)
        return
    entry = record.structures[target.structure]
    fit = load_fit(fits[str(entry.fit)])
    noise = noise_maps(read_geometry(structure_file).structure, fit)
    add_structure(files, entry, structure_file, **noise)
    entry.model = from_plain(fit.summary(), Summary)
    entry.runs = [
        Residuals(label, run.residual_acf.tolist(), run.neighbour_correlation, int(run.mask.sum()))
        for label, run in zip(plan.series.labels(target), fit.runs, strict=True)
    ]


def _mark_alternatives(output_dir: Path, plan: ParticipantPlan) -> None:
    for warning in mark_alternatives(output_dir, plan.record, plan.request.bids_dir):
        logger.warning("%s", warning)


class KeepResults(Step):
    """Stand in for a whole analysis whose results in OUTPUT_DIR are what it would give."""

    title = "earlier results"
    input_spec = _PlanInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        plan: ParticipantPlan = self.inputs.plan
        names, output_dir = plan.record.names, Path(self.inputs.output_dir)
        result = read_result(output_dir / names.folder / names.record)
        kept, now = result.record, plan.record
        # A source may have been edited in a way that changes no result, or have moved.
        if (kept.dataset, kept.fingerprints.sources) != (now.dataset, now.fingerprints.sources):
            kept.dataset, kept.fingerprints.sources = now.dataset, now.fingerprints.sources
            kept.settings.stats_model = now.settings.stats_model
            kept.fingerprints.contents = plan.contents()
            replace_record(output_dir, kept)
        result.file(names.outdated).unlink(missing_ok=True)
        _mark_alternatives(output_dir, plan)
        return result_ports(result)
