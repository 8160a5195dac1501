"""The last step of a participant's analysis, which puts its results into OUTPUT_DIR."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import Directory, traits

from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.designs import read_checks
from bids_app.derivatives.outdated import mark_groups
from bids_app.derivatives.outputs import load_outputs
from bids_app.derivatives.publish import Publication, publishing, replace_record
from bids_app.derivatives.record import (
    Checks,
    ParticipantRecord,
    Residuals,
    StructureRecord,
    Summary,
    from_plain,
)
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.derivatives.store import load_fit
from bids_app.derivatives.surfaces import noise_arrays, read_geometry
from bids_app.derivatives.tables import inert
from bids_app.derivatives.workbench import add_spec
from bids_app.design.records import RunDesign
from bids_app.formats.arrays import read_arrays
from bids_app.spatial.model import SpatialFit
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.messages import unique
from bids_app.workflows.participant.arguments import Target
from bids_app.workflows.participant.plan import ParticipantPlan


class ResultsOutputSpec(StepOutputSpec):
    record_file = file_port("the record, which lists every file of the analysis")
    map_files = files_port("its CIFTI or GIFTI maps")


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
    checks_file = file_port("from CheckRuns")


class WriteParticipant(Step):
    """Replace an analysis's maps, tables, designs, stored fits and record, all at once."""

    title = "write"
    input_spec = _WriteParticipantInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        plan: ParticipantPlan = self.inputs.plan
        output_dir, record = Path(self.inputs.output_dir), deepcopy(plan.record)
        record.warnings = unique([*record.warnings, *self.warnings()])
        record.fingerprints.contents = plan.contents()
        fits = dict(zip(plan.fit_names, map(Path, self.inputs.fit_files), strict=True))
        describe_dataset(output_dir, plan.request.bids_dir)
        with publishing(output_dir, record.names) as files:
            for name, path in fits.items():
                files.add_file(name, path)
            files.add_file(plan.checks_file.name, Path(self.inputs.checks_file))
            _add_runs(
                files, record, plan.series.designs, read_checks(Path(self.inputs.checks_file))
            )
            for target, path in zip(plan.targets, self.inputs.structure_files, strict=True):
                owner = record.for_group if target.common else record
                self._add_target(files, target, owner.structures[target.structure], path, fits)
            writer = MapWriter(files, record, plan.axis_file)
            outputs = load_outputs([Path(name) for name in self.inputs.maps_files])
            record.maps = writer.add_sets(plan.maps.contrasts, outputs)
            own = zip(plan.targets, self.inputs.structure_files, strict=True)
            add_spec(files, record, {t.structure: path for t, path in own if not t.common})
            files.add_record(record)
            mark_groups(output_dir, record)
        return result_ports(Result(output_dir / record.names.folder / record.names.record, record))

    def _add_target(
        self,
        files: Publication,
        target: Target,
        entry: StructureRecord,
        structure_file: str,
        fits: dict[str, Path],
    ) -> None:
        if target.common:
            add_structure(files, entry, structure_file)
            return
        fit = load_fit(fits[str(entry.fit)])
        add_structure(files, entry, structure_file, **_noise_maps(fit, structure_file))
        entry.model = from_plain(fit.summary(), Summary)
        entry.runs = [
            Residuals(
                label, run.residual_acf.tolist(), run.neighbour_correlation, int(run.mask.sum())
            )
            for label, run in zip(self.inputs.plan.series.labels(target), fit.runs, strict=True)
        ]


def _add_runs(
    files: Publication, record: ParticipantRecord, designs: Sequence[RunDesign], checks: Checks
) -> None:
    """Write each run's design as it was fitted, and record what the checks changed in it."""
    record.timing = checks.timing
    shift = checks.timing.applied if checks.timing else designs[0].shift
    record.regressors = record.regressors | {"HRFShift": shift}
    described = record.regressors["Runs"]
    for run, about, design, unsteady in zip(
        record.runs, described, designs, checks.unsteady, strict=True
    ):
        fitted = design.shifted(shift - design.shift)
        run.unsteady, run.censored = unsteady, sorted([*run.censored, *unsteady])
        about["VolumesUsed"] -= len(unsteady)
        files.add(run.design, _design_table(fitted.fields, fitted.nuisance))


def _design_table(fields: pd.DataFrame, nuisance: pd.DataFrame) -> bytes:
    table = pd.concat([fields, nuisance], axis=1)
    header = [inert(name) for name in table.columns]
    return table.to_csv(sep="\t", index=False, float_format="%.8g", header=header).encode()


def _noise_maps(fit: SpatialFit, structure_file: str) -> dict[str, np.ndarray]:
    """The mask, and the runs' mean AR coefficients and variance."""
    structure, order = read_geometry(structure_file).structure, max(r.ar.shape[1] for r in fit.runs)
    ar = np.mean([np.pad(run.ar, ((0, 0), (0, order - run.ar.shape[1]))) for run in fit.runs], 0)
    variance = np.where(fit.mask, np.mean([run.variance for run in fit.runs], axis=0), np.nan)
    return noise_arrays(structure, fit.mask, ar) | {"noise_variance": structure.to_output(variance)}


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
        return result_ports(result)
