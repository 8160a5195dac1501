"""The step that looks at a participant's series before they are fitted, and settles the design."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from bids_app.derivatives.designs import save_design
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.matrices import run_name
from bids_app.design.samples import StructureSeries
from bids_app.design.settle import settle_design
from bids_app.inputs.structures.series import load_series
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.participant.arguments import SeriesArguments

logger = logging.getLogger(__name__)


class _SettleDesignInputSpec(StepInputSpec):
    series_files = files_port("each structure's series in turn, run by run")
    structure_files = files_port("one for each structure")
    arguments = traits.Instance(SeriesArguments, mandatory=True, desc="the draft and the choices")


class _SettleDesignOutputSpec(StepOutputSpec):
    design_file = file_port("every run's regressors and volumes, as they are fitted")


class SettleDesign(Step):
    """Leave out unsteady and wild volumes, check the timing, and add any noise components."""

    title = "design"
    input_spec = _SettleDesignInputSpec
    output_spec = _SettleDesignOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        given: SeriesArguments = self.inputs.arguments
        names = [run_name(given.analysis, run) for run in given.analysis.runs]
        series = list(self._series())
        design = settle_design(series, given.drafts, names, given.peaks, given.settle)
        for warning in design.warnings:
            logger.warning("%s", warning)
        design.warnings[:] = self.warnings()  # with those of the steps that made the series
        save_design(folder / "design.npz", design, given.fingerprint)
        return {"design_file": folder / "design.npz"}

    def _series(self) -> Iterator[StructureSeries]:
        runs, files = self.inputs.arguments.analysis.runs, iter(self.inputs.series_files)
        for geometry in map(read_geometry, self.inputs.structure_files):
            structure = geometry.structure
            readers = [
                partial(load_series, next(files), structure)
                if structure.name in run.series
                else None
                for run in runs
            ]
            yield StructureSeries(structure, geometry.mask, readers)
