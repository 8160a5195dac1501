"""The last step of a group analysis, which puts its results into OUTPUT_DIR."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.group.compatibility import unchanged_members
from bids_app.derivatives.group.earlier import keep_other_maps, standing_result
from bids_app.derivatives.group.quality import add_quality
from bids_app.derivatives.meanings import MEAN_AR
from bids_app.derivatives.outputs import load_outputs
from bids_app.derivatives.publish import publishing
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.derivatives.workbench import add_spec, surface_files
from bids_app.formats.arrays import read_arrays
from bids_app.glm.contrasts import Contrast
from bids_app.workflows.interfaces.base import Step, files_port
from bids_app.workflows.interfaces.group import RecordsInputSpec
from bids_app.workflows.interfaces.write_participant import (
    ResultsOutputSpec,
    add_structure,
    result_ports,
)
from bids_app.workflows.messages import unique


class _GroupResultsInputSpec(RecordsInputSpec):
    output_dir = Directory(mandatory=True)


class _WriteGroupInputSpec(_GroupResultsInputSpec):
    bids_dir = Directory(mandatory=True)
    contrasts = traits.List(traits.Instance(Contrast), mandatory=True, desc="as they were typed")
    structure_files = files_port("one for each of the record's structures")
    maps_files = files_port("from the models, and from Prevalence")


class WriteGroup(Step):
    """Replace the group's maps, tables and record. Earlier maps of the same fits stay."""

    title = "write"
    input_spec = _WriteGroupInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        output_dir, record = Path(self.inputs.output_dir), deepcopy(self.inputs.record)
        record.warnings = unique([*record.warnings, *self.warnings()])
        structures = dict(zip(record.structures, self.inputs.structure_files, strict=True))
        members = unchanged_members(record, self.inputs.record_files)
        bids_dir = Path(self.inputs.bids_dir)
        describe_dataset(output_dir, bids_dir)
        with publishing(output_dir, record.names) as files:
            for name, path in structures.items():
                add_structure(files, record.structures[name], path)
            like = members[0].map_files[0] if record.format == "cifti" else None
            writer = MapWriter(files, record, like, structures)
            outputs = load_outputs([Path(name) for name in self.inputs.maps_files])
            record.maps = writer.add_sets(self.inputs.contrasts, outputs)
            _write_ar(structures, writer)
            if earlier := standing_result(output_dir, record):
                keep_other_maps(earlier.record, record, files)
            add_quality(files, record, members)
            add_spec(files, record, surface_files(structures))
            files.add_record(record)
            unchanged_members(self.inputs.record, self.inputs.record_files, bids_dir)
        return result_ports(Result(output_dir / record.names.folder / record.names.record, record))


def _write_ar(structures: dict[str, str], writer: MapWriter) -> None:
    stored = {name: read_arrays(Path(path)).get("ar") for name, path in structures.items()}
    if maps := {name: ar.T for name, ar in stored.items() if ar is not None}:
        lags = [f"lag {lag + 1}" for lag in range(len(next(iter(maps.values()))))]
        writer.add_statistic(maps, lags, {"Description": MEAN_AR}, {"stat": "ar"})


class KeepGroup(Step):
    """Stand in for a whole group analysis whose results in OUTPUT_DIR are what it would give."""

    title = "earlier results"
    input_spec = _GroupResultsInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        given, names = self.inputs, self.inputs.record.names
        unchanged_members(given.record, given.record_files)
        result = read_result(Path(given.output_dir) / names.folder / names.record)
        result.file(names.outdated).unlink(missing_ok=True)
        return result_ports(result)
