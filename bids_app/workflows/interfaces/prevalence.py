"""The steps that count the participants who are active at each location."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from bids_app.derivatives.group.prevalence import Counts, Criteria, count_active
from bids_app.derivatives.group.rows import Row
from bids_app.derivatives.outputs import save_outputs
from bids_app.derivatives.surfaces import read_geometry
from bids_app.glm.contrasts import Contrast
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.interfaces.group import RowsInputSpec
from bids_app.workflows.interfaces.maps import EstimatesOutputSpec


class _CountActiveInputSpec(RowsInputSpec):
    record_files = files_port("the record of each fit")
    structure_file = file_port("the group's structure")
    batch = traits.List(traits.Int, mandatory=True, desc="the numbers of the rows to count")
    criteria = traits.Instance(Criteria, mandatory=True)


class _CountActiveOutputSpec(StepOutputSpec):
    counts_file = file_port("how many of them are active, and fitted, at each location")


class CountActive(Step):
    """Count some participants, each judged under the group's settings whatever their own."""

    title = "active participants"
    input_spec = _CountActiveInputSpec
    output_spec = _CountActiveOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs
        files = list(zip(given.record_files, given.fit_files, strict=True))
        structure = read_geometry(given.structure_file).structure
        counts = count_active(given.rows, files, given.batch, given.criteria, structure)
        counts.save(folder / "counts.npz")
        return {"counts_file": folder / "counts.npz"}


class _PrevalenceInputSpec(StepInputSpec):
    counts_files = files_port("from CountActive")
    rows = traits.List(traits.Instance(Row), mandatory=True)
    contrasts = traits.List(traits.Instance(Contrast), mandatory=True, desc="on the group's scale")
    structure = traits.Str(mandatory=True)


class Prevalence(Step):
    """The share of all the participants who are active."""

    title = "prevalence"
    input_spec = _PrevalenceInputSpec
    output_spec = EstimatesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs
        counts = Counts.total([Path(name) for name in given.counts_files])
        outputs = counts.outputs(given.contrasts, given.rows)
        save_outputs(folder / "maps.npz", given.structure, "", outputs)
        return {"maps_file": folder / "maps.npz"}
