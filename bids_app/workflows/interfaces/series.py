"""The steps that build a structure, and bring each run's series to it."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from bids_app.derivatives.surfaces import geometry_arrays, read_geometry, surface_arrays
from bids_app.formats.arrays import read_arrays, write_arrays
from bids_app.formats.images import read_series
from bids_app.geometry.weights import has_signal
from bids_app.inputs.analysis import Analysis
from bids_app.inputs.structures.geometry import load_geometry
from bids_app.inputs.structures.series import load_series
from bids_app.inputs.structures.volumes import Projector, build_projector
from bids_app.settings import SurfaceSettings
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)


def read_series_file(path: str, structure: str) -> np.ndarray:
    """Time x location, from a CIFTI or GIFTI file, or from what one of these steps wrote."""
    if path.endswith(".npz"):
        return read_arrays(Path(path), [structure])[structure]
    return read_series(Path(path), structure)


def _write_series(folder: Path, series: dict[str, np.ndarray]) -> dict[str, Any]:
    write_arrays(folder / "series.npz", series)
    return {"series_file": folder / "series.npz"}


class AnatomyInputSpec(StepInputSpec):
    bold_files = files_port("the structure's series, whose headers give its mesh or grid")
    surface_files = files_port("the meshes, spheres and masks that the analysis rests on")
    analysis = traits.Instance(Analysis, mandatory=True, desc="what each of those files is")
    structure = traits.Str(desc="the structure's name")


class _SurfacesInputSpec(AnatomyInputSpec):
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


class _RibbonOutputSpec(StepOutputSpec):
    ribbon_file = file_port("each vertex's weights on the voxels between white and pial")


class Ribbon(Step):
    """Work out the weights that all of a hemisphere's volumes are sampled with."""

    title = "ribbon"
    input_spec = AnatomyInputSpec
    output_spec = _RibbonOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        build_projector(self.inputs.analysis, self.inputs.structure).save(folder / "ribbon.npz")
        return {"ribbon_file": folder / "ribbon.npz"}


class SeriesOutputSpec(StepOutputSpec):
    series_file = file_port("time x location")


class _VolumeToSurfaceInputSpec(StepInputSpec):
    bold_file = file_port("a run's NIfTI series")
    ribbon_file = file_port("from Ribbon")


class VolumeToSurface(Step):
    """Sample one run's volumes on a hemisphere."""

    title = "projection"
    input_spec = _VolumeToSurfaceInputSpec
    output_spec = SeriesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        projector = Projector.load(Path(self.inputs.ribbon_file))
        return _write_series(folder, {projector.hemi: projector.read(Path(self.inputs.bold_file))})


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
        return _write_series(folder, {geometry.hemi: geometry.to_fit(series, has_signal(series))})
