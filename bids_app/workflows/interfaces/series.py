"""The steps that build a structure, and bring each run's series to it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from bids_app.derivatives.surfaces import geometry_arrays, read_geometry, surface_arrays
from bids_app.formats.arrays import write_arrays
from bids_app.geometry.weights import has_signal
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.series import load_series
from bids_app.settings import SurfaceSettings
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)


class AnatomyInputSpec(StepInputSpec):
    bold_files = files_port("the series, whose headers give their mesh or grid")
    surface_files = files_port("the meshes, spheres, masks and labels that the analysis rests on")
    analysis = traits.Instance(Analysis, mandatory=True, desc="what each of those files is")


class _SurfacesInputSpec(AnatomyInputSpec):
    structure = traits.Str(mandatory=True, desc="the structure's name")
    settings = traits.Instance(SurfaceSettings, mandatory=True)
    common = traits.Bool(usedefault=True, desc="leave a native mesh for the one that groups share")


class _SurfacesOutputSpec(StepOutputSpec):
    structure_file = file_port("what the model is fitted on, and what its maps are drawn on")


class Surfaces(Step):
    """Build a structure from the participant's surfaces, or from a template's."""

    title = "surface"
    input_spec = _SurfacesInputSpec
    output_spec = _SurfacesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        analysis, common = self.inputs.analysis, self.inputs.common
        geometry = load_geometry(
            analysis, self.inputs.structure, self.inputs.settings, common=common
        )
        arrays = (
            geometry_arrays(geometry) if common else surface_arrays(geometry, analysis.surfaces)
        )
        write_arrays(folder / "structure.npz", arrays)
        return {"structure_file": folder / "structure.npz"}


class SeriesOutputSpec(StepOutputSpec):
    series_file = file_port("time x location")


class _ResampleInputSpec(StepInputSpec):
    series_file = file_port("a run's series on the surface")
    structure_file = file_port("from Surfaces")


class Resample(Step):
    """Bring one run's series to the mesh that is fitted: a coarser one, or the common one."""

    title = "resampling"
    input_spec = _ResampleInputSpec
    output_spec = SeriesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        geometry = read_geometry(self.inputs.structure_file)
        series = load_series(self.inputs.series_file, geometry.structure)
        resampled = geometry.to_fit(series, has_signal(series))
        write_arrays(folder / "series.npz", {geometry.hemi: resampled})
        return {"series_file": folder / "series.npz"}
