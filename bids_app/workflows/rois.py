"""Regions of interest and parcels: planning them, and the step that follows an analysis's maps.

They come last because a localizer may need the published fit of another task.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits
from nipype.pipeline.engine import Workflow

from bids_app.derivatives.results import read_result
from bids_app.derivatives.rois.group import GroupRois
from bids_app.derivatives.rois.participant import ParticipantRois
from bids_app.derivatives.rois.planning import check_localizers, group_entry, participant_entry
from bids_app.derivatives.rois.publish import publish_additions
from bids_app.workflows import memory
from bids_app.workflows.failures import Failure, noting_failure
from bids_app.workflows.group.plan import GroupPlan
from bids_app.workflows.interfaces.base import Step, StepInputSpec, file_port, files_port
from bids_app.workflows.interfaces.write_participant import ResultsOutputSpec, result_ports
from bids_app.workflows.nodes import gather, identifier, ports, step_node
from bids_app.workflows.participant.plan import ParticipantPlan


def with_participant_rois(
    plans: Sequence[ParticipantPlan], failures: list[Failure]
) -> list[ParticipantPlan]:
    """Put the regions into each plan's record. One whose regions are wrong joins ``failures``."""
    placed, checked = [], []
    for plan in plans:
        with noting_failure(plan.analysis.name, failures):
            given = plan.request.rois, plan.request.output_dir
            plan.record.rois = participant_entry(plan.record, plan.analysis, *given)
            placed.append(plan)
    for plan in placed:
        with noting_failure(plan.analysis.name, failures):
            own = [
                one.record for one in placed if one.record.participant == plan.record.participant
            ]
            if plan.request.rois.localizers:
                check_localizers(plan.record.rois, own, plan.request.output_dir)
            checked.append(plan)
    return checked


def with_group_rois(plans: Sequence[GroupPlan], failures: list[Failure]) -> list[GroupPlan]:
    """The same for groups, which take their participants' regions unless given their own."""
    checked, everyone = [], [member for plan in plans for member in plan.members]
    for plan in plans:
        with noting_failure(plan.name, failures):
            asked, output_dir = plan.request.rois, plan.request.output_dir
            plan.record.rois = group_entry(plan.record, plan.members, asked, output_dir)
            if asked.localizers:
                check_localizers(plan.record.rois, everyone, output_dir)
            checked.append(plan)
    return checked


def has_rois(plan: ParticipantPlan | GroupPlan) -> bool:
    """Whether an analysis has regions or parcels to measure."""
    return bool(plan.record.rois or plan.record.settings.atlas)


class _MeasureRegionsInputSpec(StepInputSpec):
    job = traits.Any(mandatory=True, nohash=True, desc="a ParticipantRois or a GroupRois")
    record_file = file_port("the published analysis")
    other_files = files_port("records that a localizer may need, to wait for", mandatory=False)


class MeasureRegions(Step):
    """Add the tables and maps of the regions of interest, and of the parcels, to an analysis."""

    title = "regions of interest"
    input_spec = _MeasureRegionsInputSpec
    output_spec = ResultsOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        job, result = self.inputs.job, read_result(Path(self.inputs.record_file))
        additions = job.measure(result)
        publish_additions(job.output_dir, result, additions, self.warnings())
        return result_ports(result)


def init_rois_wf(plan: ParticipantPlan | GroupPlan) -> Workflow:
    """The regions of interest and the parcels of one analysis whose maps are published.

    Inputs
    ------
    record_file
        The analysis's record. It is set to the plan's.
    other_files
        Records of other analyses to wait for.

    Outputs
    -------
    record_file, map_files
        As those of the analysis's own workflow.
    """
    request, record = plan.request, plan.record
    shared = request.output_dir, request.bids_dir, record.rois
    job: ParticipantRois | GroupRois
    if isinstance(plan, ParticipantPlan):
        job = ParticipantRois(*shared, plan.analysis)
    else:
        job = GroupRois(
            *shared, not request.rois.regions, plan.rows, plan.design, plan.contrasts.scaled
        )
    workflow = Workflow(identifier(record.names.file("rois"), "wf"))
    inputnode = ports("inputnode", "record_file", "other_files")
    inputnode.inputs.record_file = str(
        request.output_dir / record.names.folder / record.names.record
    )
    outputnode = ports("outputnode", "record_file", "map_files")
    measure = step_node(MeasureRegions(job=job), "measure_regions", memory.WRITE_GB)
    workflow.connect([
        (inputnode, measure, [("record_file", "record_file"), ("other_files", "other_files")]),
        (measure, outputnode, [("record_file", "record_file"), ("map_files", "map_files")]),
    ])  # fmt: skip
    return workflow


def follow_with_rois(
    workflow: Workflow,
    plan: ParticipantPlan | GroupPlan,
    analysis_wf: Workflow,
    others: Sequence[Workflow] = (),
) -> Workflow:
    """Add an analysis's regions after it and the ``others``. Returns the graph that ends it."""
    if not has_rois(plan):
        return analysis_wf
    rois_wf = init_rois_wf(plan)
    records = [(own, "outputnode.record_file") for own in others]
    merge = gather(workflow, f"{rois_wf.name}_records", records)
    workflow.connect(analysis_wf, "outputnode.record_file", rois_wf, "inputnode.record_file")
    workflow.connect(merge, "out", rois_wf, "inputnode.other_files")
    return rois_wf
