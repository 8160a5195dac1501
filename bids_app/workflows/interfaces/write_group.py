"""The last step of a group analysis, which puts its results into OUTPUT_DIR."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.meanings import MEAN_AR
from bids_app.derivatives.outputs import load_outputs
from bids_app.derivatives.publish import Publication, publishing
from bids_app.derivatives.record import GroupRecord, MapSet
from bids_app.derivatives.results import Result, read_result
from bids_app.derivatives.statmaps import MapWriter
from bids_app.design.contrasts import file_label
from bids_app.formats.arrays import read_arrays
from bids_app.glm.contrasts import Contrast
from bids_app.workflows.group.plan import standing_result
from bids_app.workflows.interfaces.base import Step, StepInputSpec, files_port
from bids_app.workflows.interfaces.write_participant import (
    ResultsOutputSpec,
    add_structure,
    result_ports,
)
from bids_app.workflows.messages import unique


class _WriteGroupInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True)
    bids_dir = Directory(mandatory=True)
    record = traits.Instance(GroupRecord, mandatory=True, desc="as far as it is known beforehand")
    contrasts = traits.List(traits.Instance(Contrast), mandatory=True, desc="as they were typed")
    record_files = files_port("the participants' records")
    structure_files = files_port("one for each of the record's structures")
    maps_files = files_port("from the models, and from CountActive")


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
        member = read_result(Path(self.inputs.record_files[0]))
        describe_dataset(output_dir, Path(self.inputs.bids_dir))
        with publishing(output_dir, record.names) as files:
            for name, path in structures.items():
                add_structure(files, record.structures[name], path)
            like = member.map_files[0] if record.format == "cifti" else None
            writer = MapWriter(files, record, like)
            outputs = load_outputs([Path(name) for name in self.inputs.maps_files])
            record.maps = writer.add_sets(self.inputs.contrasts, outputs)
            _write_ar(structures, writer)
            if earlier := standing_result(output_dir, record):
                _keep_other_maps(earlier.record, record, files)
            files.add_record(record)
        return result_ports(Result(output_dir / record.names.folder / record.names.record, record))


def _write_ar(structures: dict[str, str], writer: MapWriter) -> None:
    stored = {name: read_arrays(Path(path)).get("ar") for name, path in structures.items()}
    if maps := {name: ar.T for name, ar in stored.items() if ar is not None}:
        lags = [f"lag {lag + 1}" for lag in range(len(next(iter(maps.values()))))]
        writer.add_statistic(maps, lags, {"Description": MEAN_AR}, {"stat": "ar"})


def _keep_other_maps(earlier: GroupRecord, record: GroupRecord, files: Publication) -> None:
    """Let the maps of other models and contrasts stay, unless a name has a new meaning."""
    made = {(maps.contrast, maps.term, maps.method) for maps in record.maps}
    now = {label: own for maps in record.maps for label, own in _meanings(maps, record).items()}
    for maps in earlier.maps:
        redefined = any(
            now.get(label, own) != own for label, own in _meanings(maps, earlier).items()
        )
        if redefined or (maps.contrast, maps.term, maps.method) in made:
            continue
        record.maps.append(maps)
        if maps.term in earlier.f_terms:
            record.f_terms[maps.term] = earlier.f_terms[maps.term]
        elif maps.term:
            record.terms[maps.term] = earlier.terms[maps.term]
        if maps.method in earlier.models:
            record.models[maps.method] = earlier.models[maps.method]
        for name in maps.file_names:
            files.keep(name)
    record.settings.classical = "classical" in record.models


def _meanings(maps: MapSet, record: GroupRecord) -> dict[str, Any]:
    """What each label in the names of these maps stands for."""
    meanings: dict[str, Any] = {
        f"contrast-{file_label(maps.contrast)}": (maps.contrast, maps.weights, maps.rows)
    }
    if maps.term:
        weights = record.f_terms.get(maps.term) or record.terms[maps.term]
        meanings[f"term-{file_label(maps.term)}"] = maps.term, weights
    return meanings
