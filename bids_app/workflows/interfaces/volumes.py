"""The steps that bring NIfTI series to the structures, and check that they lie there."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from bids_app.derivatives.alignment import ALIGNMENT, write_alignment
from bids_app.inputs.structures.subcortex import read_lattice
from bids_app.inputs.structures.volumes import Projector, build_projector, sample_run
from bids_app.workflows.interfaces.base import Step, StepOutputSpec, file_port, files_port
from bids_app.workflows.interfaces.series import AnatomyInputSpec, SeriesOutputSpec

logger = logging.getLogger(__name__)


class _RibbonInputSpec(AnatomyInputSpec):
    structure = traits.Str(mandatory=True, desc="L or R")


class _RibbonOutputSpec(StepOutputSpec):
    ribbon_file = file_port("each vertex's weights on the voxels between white and pial")


class Ribbon(Step):
    """Work out the weights that all of a hemisphere's volumes are sampled with."""

    title = "ribbon"
    input_spec = _RibbonInputSpec
    output_spec = _RibbonOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        build_projector(self.inputs.analysis, self.inputs.structure).save(folder / "ribbon.npz")
        return {"ribbon_file": folder / "ribbon.npz"}


class _SampleVolumeInputSpec(AnatomyInputSpec):
    bold_file = file_port("one run's NIfTI series")
    ribbon_files = files_port("from Ribbon; none if the cortex has series of its own")


class SampleVolume(Step):
    """Read one run's volumes, for every structure at once."""

    title = "projection"
    input_spec = _SampleVolumeInputSpec
    output_spec = SeriesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        projectors = [Projector.load(Path(name)) for name in self.inputs.ribbon_files]
        lattice = read_lattice(self.inputs.analysis) if self.inputs.analysis.labels else None
        sample_run(Path(self.inputs.bold_file), projectors, lattice).save(folder / "series.npz")
        return {"series_file": folder / "series.npz"}


class _CheckAlignmentInputSpec(AnatomyInputSpec):
    series_files = files_port("from SampleVolume")
    ribbon_files = files_port("from Ribbon")
    design_file = file_port("from SettleDesign")


class _CheckAlignmentOutputSpec(StepOutputSpec):
    alignment_file = file_port("what was found, and the slices for the report")


class CheckAlignment(Step):
    """See whether the brain, and the task's effects, lie where the structures do."""

    title = "alignment"
    input_spec = _CheckAlignmentInputSpec
    output_spec = _CheckAlignmentOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs
        files = given.series_files, given.ribbon_files, given.design_file
        for warning in write_alignment(folder / ALIGNMENT, given.analysis, *files).warnings:
            logger.warning("%s", warning)
        return {"alignment_file": folder / ALIGNMENT}
