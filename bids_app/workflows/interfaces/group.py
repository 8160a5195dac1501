"""The group's steps. Each takes one structure, and streams through the stored fits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import traits

from bids_app.derivatives.fits import load_stored, stored_record
from bids_app.derivatives.surfaces import noise_arrays, read_geometry, surface_arrays
from bids_app.design.group_designs import GroupDesign
from bids_app.formats.arrays import write_arrays
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.weights import restrict
from bids_app.glm.contrasts import Contrast
from bids_app.group.classical import fit_classical_group
from bids_app.group.contrasts import Terms
from bids_app.group.mixed_effects import is_covered
from bids_app.group.models import fit_group_model
from bids_app.group.study import Participant, Session, common_peaks, gather_study
from bids_app.inference.estimate import Estimate
from bids_app.inputs.structures.geometry import Geometry
from bids_app.settings import ModelSettings
from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)
from bids_app.workflows.interfaces.maps import (
    EstimatesInputSpec,
    EstimatesOutputSpec,
    save_estimates,
)


class MembersInputSpec(StepInputSpec):
    fit_files = files_port("the participants' stored fits, each one's sessions together")
    participants = traits.List(traits.Str, mandatory=True, desc="their names, such as sub-01")
    session_weights = traits.List(
        traits.List(traits.Float), desc="by participant, one for each fit; by default, one fit each"
    )


def members_of(given: MembersInputSpec, method: str = "bayesian") -> list[Participant[Any]]:
    paths = map(Path, given.fit_files)

    def session(path: Path, weight: float) -> Session[Any]:
        peaks = stored_record(path, method).regressor_peaks
        return Session(partial(load_stored, path, method), peaks, weight)

    weights = given.session_weights or [[1.0]] * len(given.participants)
    return [
        Participant(name, tuple(session(next(paths), weight) for weight in own))
        for name, own in zip(given.participants, weights, strict=True)
    ]


class _GroupStructureInputSpec(MembersInputSpec):
    structure_files = files_port("what each of those was fitted on")


class _GroupStructureOutputSpec(StepOutputSpec):
    structure_file = file_port("the participants' mean shape, mask and AR coefficients")


class GroupStructure(Step):
    """Check that the fits belong together, and average their shapes and AR coefficients."""

    title = "mean surface"
    input_spec = _GroupStructureInputSpec
    output_spec = _GroupStructureOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        study = gather_study(members_of(self.inputs))
        geometry = replace(read_geometry(self.inputs.structure_files[0]), mask=study.covered)
        if isinstance(geometry.output_mesh, Mesh):
            geometry = self._mean_cortex(replace(geometry, mesh=study.structure.shape))
        arrays = surface_arrays(geometry) | noise_arrays(
            geometry.structure, study.covered, study.ar
        )
        write_arrays(folder / "structure.npz", arrays)
        return {"structure_file": folder / "structure.npz"}

    def _mean_cortex(self, first: Geometry) -> Geometry:
        assert isinstance(first.output_mesh, Mesh)
        total, counts = np.zeros_like(first.output_mesh.vertices), np.zeros(len(first.output_mask))
        for geometry in map(read_geometry, self.inputs.structure_files):
            total += geometry.structure.output.points
            counts += geometry.output_mask
        size = len(self.inputs.structure_files)
        cortex, weights = is_covered(counts, size), first.output_weights
        kept = {key: first.description[key] for key in ("Surface", "Vertices", "OutputVertices")}
        return replace(
            first,
            output_mesh=Mesh(total / size, first.output_mesh.faces),
            output_mask=cortex,
            description=kept | {"Method": "the mean of the participants' meshes"},
            series_weights=None,
            output_weights=None if weights is None else restrict(weights, rows=cortex),
        )


class _GroupModelInputSpec(MembersInputSpec, EstimatesInputSpec):
    design = traits.Instance(GroupDesign, mandatory=True)
    settings = traits.Instance(ModelSettings, mandatory=True)


class _GroupModel(Step):
    """Fit one model for every contrast, and every term of the design."""

    input_spec = _GroupModelInputSpec
    output_spec = EstimatesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        return save_estimates(self._estimates(), self.inputs, folder)

    def _estimates(self) -> Iterator[Estimate]:
        study = gather_study(members_of(self.inputs))
        for matrix, terms, contrasts in self._regressions():
            own, settings = study.subgroup(list(matrix.index)), self.inputs.settings
            yield from fit_group_model(own, self.title, contrasts, matrix, terms, settings)

    def _regressions(self) -> Iterator[tuple[pd.DataFrame, Terms, Sequence[Contrast]]]:
        every = self.inputs.contrasts
        for design in self.inputs.design.regressions:
            taken = [c for c in every if not design.contrasts or c.name in design.contrasts]
            yield design.matrix, design.terms | design.f_terms, taken


class PopulationModel(_GroupModel):
    """A spatial mixed-effects model of the participants' unsmoothed estimates."""

    title = "population"


class JointModel(_GroupModel):
    """The average of the participants' posteriors, under hyperparameters that all share."""

    title = "joint"


class TwoLevelModel(_GroupModel):
    """A second spatial GLM, of the participants' posterior means."""

    title = "two-level"


class SampledTwoLevelModel(_GroupModel):
    """The two-level model, averaged over draws from the participants' posteriors."""

    title = "two-level-sampled"


class ClassicalModel(_GroupModel):
    """A test at each location, of the participants' smoothed classical estimates."""

    title = "classical"

    def _estimates(self) -> Iterator[Estimate]:
        members, seed = members_of(self.inputs, "classical"), self.inputs.settings.seed
        peaks = common_peaks(session.peaks for member in members for session in member.sessions)
        structure = read_geometry(self.inputs.structure_file).structure
        for matrix, terms, contrasts in self._regressions():
            own = [member for member in members if member.name in matrix.index]
            yield from fit_classical_group(
                own, structure, contrasts, matrix, terms, peaks=peaks, seed=seed
            )


GROUP_MODELS = {
    step.title: step
    for step in (PopulationModel, JointModel, TwoLevelModel, SampledTwoLevelModel, ClassicalModel)
}
