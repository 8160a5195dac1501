"""The steps from a structure's series to its stored fits."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from nipype.interfaces.base import isdefined, traits

from bids_app.derivatives.classical import save_classical
from bids_app.derivatives.designs import load_design
from bids_app.derivatives.record import FitRecord
from bids_app.derivatives.store import load_evidence, load_fit, read_record, save_evidence, save_fit
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.records import RunDesign
from bids_app.errors import DataError
from bids_app.glm.classical import combine_runs, fit_classical_run
from bids_app.glm.evidence import reduce_run
from bids_app.inputs.structures.ar_maps import read_ar_map
from bids_app.inputs.structures.geometry import Geometry
from bids_app.inputs.structures.series import load_series
from bids_app.settings import ModelSettings, NoiseSettings
from bids_app.spatial.model import fit_per_run, fit_spatial
from bids_app.wording import listed, structure_name
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.interfaces.maps import Maps
from bids_app.workflows.interfaces.unfitted import noted_error, or_note

logger = logging.getLogger(__name__)

# The shares of vertices without data that call for no warning. GIFTI files keep the medial wall.
_USUAL_LOSS, _MEDIAL_WALL = 0.02, 0.1


def _run_arguments(
    series_file: str, design: RunDesign, ar_map_file: str, geometry: Geometry
) -> dict[str, Any]:
    """What the Bayesian and the classical fit of a run both take."""
    return {
        "bold": load_series(series_file, geometry.structure),
        "design": design.fields,
        "nuisance": design.nuisance,
        "keep": design.keep,
        "tr": design.tr,
        "structure": geometry.structure,
        "mask": geometry.mask,
        "ar_map": read_ar_map(Path(ar_map_file), geometry) if isdefined(ar_map_file) else None,
    }


class _RunGLMInputSpec(StepInputSpec):
    series_file = file_port("one run's series, on the structure's locations")
    design_file = file_port("from SettleDesign")
    run = traits.Int(mandatory=True, desc="the run's number in that design")
    structure_file = file_port("from Surfaces")
    ar_map_file = file_port("AR coefficients to use in place of estimates", mandatory=False)
    settings = traits.Instance(NoiseSettings, mandatory=True)
    source = traits.Str(mandatory=True, desc="the file that an error should name")


class _RunGLMOutputSpec(StepOutputSpec):
    evidence_file = file_port("what the run says of the fields at each location")


class RunGLM(Step):
    """Estimate one run's noise, and fit its design at each location by itself."""

    title = "noise"
    input_spec = _RunGLMInputSpec
    output_spec = _RunGLMOutputSpec

    @or_note
    def compute(self, folder: Path) -> dict[str, Any]:
        given, geometry = self.inputs, read_geometry(self.inputs.structure_file)
        design = load_design(Path(given.design_file)).runs[given.run]
        run = _run_arguments(given.series_file, design, given.ar_map_file, geometry)
        try:
            evidence = reduce_run(**run, settings=given.settings)
        except DataError as error:
            raise DataError(f"{given.source}: {error}") from error
        save_evidence(folder / "evidence.npz", evidence)
        if lost := int(geometry.mask.sum() - evidence.mask.sum()):
            is_surface = geometry.structure.dimension == 2
            usual = _USUAL_LOSS + _MEDIAL_WALL * (geometry.mask.all() and is_surface)
            logger.log(
                logging.WARNING if lost > usual * geometry.mask.sum() else logging.INFO,
                "%d of %d %s were left out, since their series is missing, constant or "
                "far weaker than the rest.",
                lost,
                geometry.mask.sum(),
                "vertices" if is_surface else "voxels",
            )
        return {"evidence_file": folder / "evidence.npz"}


class _FitInputSpec(StepInputSpec):
    structure_file = file_port("from Surfaces")
    streams = traits.List(traits.Str, mandatory=True, desc="what seeds each run's random numbers")
    record = traits.Instance(FitRecord, mandatory=True, desc="what to keep inside the fit")


class _FitSpatialModelInputSpec(_FitInputSpec):
    evidence_files = files_port("from RunGLM, one for each run")
    settings = traits.Instance(ModelSettings, mandatory=True)


class _FitSpatialModelOutputSpec(StepOutputSpec):
    fit_file = file_port("a stored fit, which load_fit opens")


class FitSpatialModel(Step):
    """Find the hyperparameters of one map for each field, from all the runs together."""

    title = "fit"
    input_spec = _FitSpatialModelInputSpec
    output_spec = _FitSpatialModelOutputSpec

    @or_note
    def compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs
        runs = [load_evidence(Path(name)) for name in given.evidence_files]
        structure = read_geometry(given.structure_file).structure
        fit = fit_spatial(runs, structure, given.settings, given.streams)
        if structure.dimension == 3 and (missing := structure.mostly_missing(fit.mask)):
            parts = listed(map(structure_name, missing))
            logger.warning("Less than half of the voxels have data in the %s.", parts)
        save_fit(folder / "fit.npz", fit, replace(given.record, warnings=self.warnings()))
        return {"fit_file": folder / "fit.npz"}


class _SetDrawsInputSpec(StepInputSpec):
    fit_file = file_port("a stored fit")
    draws = traits.Int(mandatory=True)


class SetDraws(Step):
    """Give a stored fit another number of draws, which nothing that was fitted depends on."""

    title = "number of draws"
    input_spec = _SetDrawsInputSpec
    output_spec = _FitSpatialModelOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        source = Path(self.inputs.fit_file)
        fit = load_fit(source)
        settings = dataclasses.replace(fit.settings, draws=self.inputs.draws)
        fit = dataclasses.replace(fit, settings=settings)
        save_fit(folder / "fit.npz", fit, read_record(source))
        return {"fit_file": folder / "fit.npz"}


class _PerRunFitsInputSpec(StepInputSpec):
    fit_file = file_port("the fit of the runs together")


class _FitsOutputSpec(StepOutputSpec):
    fit_files = files_port("stored fits")


class PerRunFits(Step):
    """Give each run its own maps, under hyperparameters that all share."""

    title = "fit of each run"
    input_spec = _PerRunFitsInputSpec
    output_spec = _FitsOutputSpec

    @or_note
    def compute(self, folder: Path) -> dict[str, Any]:
        source = Path(self.inputs.fit_file)
        whole = load_fit(source)
        fits = fit_per_run(whole.runs, whole.structure, whole.settings, whole.streams)
        paths = [folder / f"fit{number}.npz" for number in range(len(fits))]
        for path, fit in zip(paths, fits, strict=True):
            save_fit(path, fit, replace(read_record(source), warnings=self.warnings()))
        return {"fit_files": paths}


class _ClassicalFitsInputSpec(_FitInputSpec):
    series_files = files_port("each run's series, on the structure's locations")
    design_file = file_port("from SettleDesign")
    runs = traits.List(traits.Int, mandatory=True, desc="the runs' numbers in that design")
    ar_map_file = file_port("AR coefficients to use in place of estimates", mandatory=False)
    settings = traits.List(traits.Instance(NoiseSettings), mandatory=True, desc="for each run")
    fwhm = traits.Float(mandatory=True, desc="of the smoothing, in mm")
    seed = traits.Int(mandatory=True)
    per_run = traits.Bool(usedefault=True, desc="whether each run's own fit follows that of all")


class ClassicalFits(Step):
    """Smooth and fit each run, combine the runs, and permute them."""

    title = "classical fit"
    input_spec = _ClassicalFitsInputSpec
    output_spec = _FitsOutputSpec

    @or_note
    def compute(self, folder: Path) -> dict[str, Any]:
        given, geometry = self.inputs, read_geometry(self.inputs.structure_file)
        designs = load_design(Path(given.design_file)).runs
        files = zip(given.series_files, given.runs, given.settings, strict=True)
        runs = [
            fit_classical_run(
                **_run_arguments(series, designs[number], given.ar_map_file, geometry),
                settings=settings,
                fwhm=given.fwhm,
            )
            for series, number, settings in files
        ]
        parts = [slice(None)]
        if given.per_run:
            parts += [slice(number, number + 1) for number in range(len(runs))]
        paths = [folder / f"classical{number}.npz" for number in range(len(parts))]
        for path, part in zip(paths, parts, strict=True):
            fit = combine_runs(runs[part], given.streams[part], given.seed)
            save_classical(path, fit, replace(given.record, warnings=self.warnings()))
        return {"fit_files": paths}


class StructureMaps(Maps):
    """``Maps``, or the note of a structure that was not fitted."""

    def compute(self, folder: Path) -> dict[str, Any]:
        if noted_error(self.inputs.fit_file):
            return {"maps_file": self.inputs.fit_file}
        return super().compute(folder)
