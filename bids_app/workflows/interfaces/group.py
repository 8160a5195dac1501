"""The group's steps. Each model takes one structure, and streams through the stored fits."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from bids_app.derivatives.group.compatibility import check_stored, unchanged_members
from bids_app.derivatives.group.mean_structure import mean_structure
from bids_app.derivatives.group.rows import Row, classical_participants_of, participants_of
from bids_app.derivatives.group.studies import load_study, save_study
from bids_app.derivatives.record import GroupRecord
from bids_app.derivatives.surfaces import read_geometry
from bids_app.design.group_designs import GroupDesign
from bids_app.formats.arrays import write_arrays
from bids_app.glm.contrasts import Contrast
from bids_app.group.classical import fit_classical_group
from bids_app.group.models import fit_group_model
from bids_app.group.study import common_peaks, gather_study
from bids_app.inference.estimate import Estimate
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


class RecordsInputSpec(StepInputSpec):
    record = traits.Instance(GroupRecord, mandatory=True, desc="as far as it is known beforehand")
    record_files = files_port("the participants' records, in the order of its sources")


class _GroupInputsOutputSpec(DynamicTraitedSpec):
    messages = traits.List(desc="the level and text of all that the step logged")


class GroupInputs(Step):
    """The participants' stored fits, in the order of their records.

    Each structure has the ports ``<structure>_fit_files``, ``<structure>_classical_files`` and
    ``<structure>_structure_files``.
    """

    title = "inputs"
    input_spec = RecordsInputSpec
    output_spec = _GroupInputsOutputSpec
    _always_run = True

    def _outputs(self) -> Any:
        kinds = ("fit", "classical", "structure")
        ports = [f"{name}_{kind}_files" for name in self.inputs.record.structures for kind in kinds]
        return add_traits(super()._outputs(), ports)

    def compute(self, folder: Path) -> dict[str, Any]:
        record, outputs = self.inputs.record, dict[str, list[Path]]()
        for result in unchanged_members(record, self.inputs.record_files):
            check_stored(result, classical=record.settings.classical)
            for structure in record.structures:
                own = result.record.for_group.structures[structure]
                names = {"fit": own.fit, "structure": own.surface}
                if record.settings.classical:
                    names["classical"] = own.classical_fit
                for kind, name in names.items():
                    outputs.setdefault(f"{structure}_{kind}_files", []).append(
                        result.file(str(name))
                    )
        return outputs


class RowsInputSpec(StepInputSpec):
    rows = traits.List(traits.Instance(Row), mandatory=True, desc="those of the design")
    fit_files = files_port("the stored fits of each row in turn")
    structure_files = files_port("what each of those was fitted on")


class _GroupStructureOutputSpec(StepOutputSpec):
    structure_file = file_port("the participants' mean shape, mask and AR coefficients")
    study_file = file_port("what their fits share")


class GroupStructure(Step):
    """Check that the fits belong together, and average their shapes and AR coefficients."""

    title = "mean surface"
    input_spec = RowsInputSpec
    output_spec = _GroupStructureOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        study = gather_study(participants_of(self.inputs.rows, self.inputs.fit_files))
        write_arrays(folder / "structure.npz", mean_structure(study, self.inputs.structure_files))
        save_study(folder / "study.npz", study)
        return {"structure_file": folder / "structure.npz", "study_file": folder / "study.npz"}


class _GroupModelInputSpec(RowsInputSpec, EstimatesInputSpec):
    study_file = file_port("from GroupStructure")
    design = traits.Instance(GroupDesign, mandatory=True)
    settings = traits.Instance(ModelSettings, mandatory=True)


class _GroupModel(Step):
    """Fit one model for every contrast, and every term of the design."""

    input_spec = _GroupModelInputSpec
    output_spec = EstimatesOutputSpec

    def compute(self, folder: Path) -> dict[str, Any]:
        return save_estimates(self._estimates(), self.inputs, folder)

    def _estimates(self) -> Iterator[Estimate]:
        given = self.inputs
        study = load_study(Path(given.study_file), participants_of(given.rows, given.fit_files))
        for part, contrasts in self._regressions():
            own, terms = study.subgroup(list(part.matrix.index)), part.terms | part.f_terms
            yield from fit_group_model(
                own, self.title, contrasts, part.matrix, terms, given.settings, part.dependence
            )

    def _regressions(self) -> Iterator[tuple[GroupDesign, Sequence[Contrast]]]:
        every = self.inputs.contrasts
        for part in self.inputs.design.regressions:
            yield part, [c for c in every if not part.contrasts or c.name in part.contrasts]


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
        given = self.inputs
        structure = read_geometry(given.structure_file).structure
        members = classical_participants_of(
            given.rows, given.fit_files, given.structure_files, structure.shape
        )
        peaks = common_peaks(session.peaks for member in members for session in member.sessions)
        for part, contrasts in self._regressions():
            yield from fit_classical_group(
                [member for member in members if member.name in part.matrix.index],
                structure,
                contrasts,
                part.matrix,
                part.terms | part.f_terms,
                peaks=peaks,
                seed=given.settings.seed,
                dependence=part.dependence,
            )


GROUP_MODELS = {
    step.title: step
    for step in (PopulationModel, JointModel, TwoLevelModel, SampledTwoLevelModel, ClassicalModel)
}
