"""The steps at the head of a graph, which hand on the files that were found for it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from bids_app.derivatives.results import read_result
from bids_app.errors import TemporaryError
from bids_app.workflows.group.compatibility import check_stored
from bids_app.workflows.interfaces.base import Step, StepInputSpec, files_port
from bids_app.workflows.participant.plan import ParticipantPlan


class _ByStructure(DynamicTraitedSpec):
    """Outputs that have a port for each structure, such as L_bold_files."""

    messages = traits.List(desc="the level and text of all that the step logged")


class _BIDSInputsInputSpec(StepInputSpec):
    plan = traits.Instance(ParticipantPlan, mandatory=True, nohash=True, desc="what was found")


class _BIDSInputsOutputSpec(_ByStructure):
    surface_files = files_port("the meshes, spheres and masks that the analysis rests on")


class BIDSInputs(Step):
    """One analysis's inputs. ``<structure>_bold_files`` are the series of each run that has it.

    A graph's shape depends on what the dataset holds, so the search is made when the graph is
    built. This step sees to it that the files are still those that were found.
    """

    title = "inputs"
    input_spec = _BIDSInputsInputSpec
    output_spec = _BIDSInputsOutputSpec
    _always_run = True

    def _outputs(self) -> Any:
        structures = self.inputs.plan.analysis.structures
        return add_traits(super()._outputs(), [f"{name}_bold_files" for name in structures])

    def compute(self, folder: Path) -> dict[str, Any]:
        plan: ParticipantPlan = self.inputs.plan
        plan.check_sources()
        series = {
            f"{structure}_bold_files": plan.analysis.series(structure)
            for structure in plan.analysis.structures
        }
        return series | {"surface_files": plan.geometry.sources}


class _GroupInputsInputSpec(StepInputSpec):
    record_files = files_port("the participants' records, each one's sessions together")
    structures = traits.List(traits.Str, mandatory=True, desc="the structures that all have")
    fingerprints = traits.Dict(mandatory=True, desc="those of the fits that the group expects")
    classical = traits.Bool(usedefault=True, desc="whether the classical fits are needed too")


class GroupInputs(Step):
    """The participants' stored fits, in the order of their records.

    Each structure has the ports ``<structure>_fit_files``, ``<structure>_classical_files`` and
    ``<structure>_structure_files``.
    """

    title = "inputs"
    input_spec = _GroupInputsInputSpec
    output_spec = _ByStructure
    _always_run = True

    def _outputs(self) -> Any:
        kinds = ("fit", "classical", "structure")
        ports = [f"{name}_{kind}_files" for name in self.inputs.structures for kind in kinds]
        return add_traits(super()._outputs(), ports)

    def compute(self, folder: Path) -> dict[str, Any]:
        outputs: dict[str, list[Path]] = {}
        for result in map(read_result, map(Path, self.inputs.record_files)):
            keys = result.record.fingerprints
            if (keys.fit, keys.classical) != tuple(self.inputs.fingerprints[result.names.prefix]):
                raise TemporaryError(
                    f"{result.path} has been replaced since the group was planned. Run it again."
                )
            check_stored(result, classical=self.inputs.classical)
            for structure in self.inputs.structures:
                own = result.record.for_group.structures[structure]
                names = {"fit": own.fit, "structure": own.surface}
                if self.inputs.classical:
                    names["classical"] = own.classical_fit
                for kind, name in names.items():
                    outputs.setdefault(f"{structure}_{kind}_files", []).append(result.file(name))
        return outputs
