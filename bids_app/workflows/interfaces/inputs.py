"""The step at the head of a participant's graph, which hands on the files that were found."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from bids_app.workflows.interfaces.base import Step, StepInputSpec, files_port
from bids_app.workflows.participant.plan import ParticipantPlan


class _BIDSInputsInputSpec(StepInputSpec):
    plan = traits.Instance(ParticipantPlan, mandatory=True, nohash=True, desc="what was found")


class _BIDSInputsOutputSpec(DynamicTraitedSpec):
    messages = traits.List(desc="the level and text of all that the step logged")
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
