"""The graphs of a report, and of a whole study."""

from collections.abc import Collection
from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_app.derivatives.results import Result
from bids_app.workflows import memory
from bids_app.workflows.failures import Failure
from bids_app.workflows.group.builders import init_group_wf
from bids_app.workflows.group.plan import GroupPlan, plan_groups
from bids_app.workflows.interfaces.reports import Report
from bids_app.workflows.nodes import Source, gather, identifier, ports, step_node
from bids_app.workflows.participant.builders import init_participant_wf
from bids_app.workflows.participant.plan import ParticipantPlan, plan_participants
from bids_app.workflows.request import Request
from bids_app.workflows.rois import follow_with_rois, with_group_rois, with_participant_rois


def init_report_wf(output_dir: Path, participant: str | None) -> Workflow:
    """The page of a participant, or with None that of the group.

    Inputs
    ------
    record_files
        The analyses to wait for. The page shows all that ``output_dir`` holds.

    Outputs
    -------
    report_file
        The HTML page.
    """
    workflow = Workflow(identifier(f"sub-{participant}" if participant else "group", "report_wf"))
    inputnode, outputnode = ports("inputnode", "record_files"), ports("outputnode", "report_file")
    step = Report(output_dir=str(output_dir), participant=participant or "")
    report = step_node(step, "report", memory.REPORT_GB)
    workflow.connect([
        (inputnode, report, [("record_files", "record_files")]),
        (report, outputnode, [("report_file", "report_file")]),
    ])  # fmt: skip
    return workflow


def init_study_wf(request: Request, levels: Collection[str], name: str) -> Workflow:
    """Every analysis at these levels, and their reports, in one graph.

    Outputs
    -------
    participant_maps, group_maps, reports
        Lists of files. That of a level which is not run is empty.
    """
    participants, groups = _plan(request, levels)
    workflow = Workflow(name)
    outputnode = ports("outputnode", "participant_maps", "group_maps", "reports")
    graphs: dict[str | None, list[Workflow]] = {}
    records: dict[str, Source] = {}
    fitted = [(plan, init_participant_wf(plan)) for plan in participants]
    for plan, participant_wf in fitted:
        own = [wf for other, wf in fitted if other.record.participant == plan.record.participant]
        last = follow_with_rois(workflow, plan, participant_wf, own)
        graphs.setdefault(plan.record.participant, []).append(last)
        records[str(plan.record_file)] = last, "outputnode.record_file"
    for group in groups:
        group_wf = init_group_wf(group)
        graphs.setdefault(None, []).append(follow_with_rois(workflow, group, group_wf))
        sources = [records.get(path, Path(path)) for path in group.record.sources]
        merge = gather(workflow, identifier(group.name, "members"), sources)
        workflow.connect(merge, "out", group_wf, "inputnode.record_files")

    outputs: dict[str, list[Source]] = {"participant_maps": [], "group_maps": [], "reports": []}
    for participant, analyses in graphs.items():
        report_wf = init_report_wf(request.output_dir, participant)
        shown = [(analysis, "outputnode.record_file") for analysis in analyses]
        merge = gather(workflow, f"{report_wf.name}_records", shown)
        workflow.connect(merge, "out", report_wf, "inputnode.record_files")
        outputs["reports"].append((report_wf, "outputnode.report_file"))
        level = "participant_maps" if participant else "group_maps"
        outputs[level] += [(analysis, "outputnode.map_files") for analysis in analyses]
    for port, files in outputs.items():
        workflow.connect(gather(workflow, port, files), "out", outputnode, port)
    return workflow


def _plan(
    request: Request, levels: Collection[str]
) -> tuple[list[ParticipantPlan], list[GroupPlan]]:
    participants: list[ParticipantPlan] = []
    groups: list[GroupPlan] = []
    if "participant" in levels:
        participants, failures = plan_participants(request)
        participants = with_participant_rois(participants, failures)
        _raise_first(failures)
    if "group" in levels:
        planned = [Result(plan.record_file, plan.record) for plan in participants]
        analyses = {plan.record_file: plan.analysis for plan in participants}
        groups, failures = plan_groups(request, planned, analyses)
        groups = with_group_rois(groups, failures)
        _raise_first(failures)
    return participants, groups


def _raise_first(failures: list[Failure]) -> None:
    """A graph that quietly lacked a participant would give another group."""
    if failures:
        raise failures[0].error
