"""Drawing the reports, once the maps are safely in place."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bids_app.derivatives.results import participants_in, record_paths
from bids_app.errors import MissingInputError
from bids_app.workflows.failures import Failure, reported
from bids_app.workflows.plugins import PluginChoice, choose_plugin
from bids_app.workflows.request import Execution, Request
from bids_app.workflows.runner import ShowProgress, run_graphs
from bids_app.workflows.steps import Graph, Receipt, Step
from bids_app.workflows.workspace import Workspace

logger = logging.getLogger(__name__)

_MEMORY_GB = 1.0


def draw_report(output_dir: Path, participant: str | None, upstream: Sequence[Receipt]) -> Receipt:
    if participant is None:
        from bids_app.reports.group import write_group_report

        return Receipt.of(write_group_report(output_dir))
    from bids_app.reports.participant import write_participant_report

    return Receipt.of(write_participant_report(output_dir, participant))


def draw_reports(
    participants: Sequence[str | None],
    output_dir: Path,
    plugin: PluginChoice,
    work_dir: Path,
    show: ShowProgress,
) -> list[Failure]:
    """Draw each participant's report, and for None the group's."""
    graphs = []
    for participant in participants:
        graphs.append(Graph("group" if participant is None else f"sub-{participant}"))
        graphs[-1].add(Step("report", draw_report, (output_dir, participant), _MEMORY_GB))
    failures = run_graphs(graphs, plugin, work_dir, show)
    failed = [failure.name for failure in failures]
    for graph in graphs:
        if graph.name in failed:
            logger.warning("%s has no new report. Its maps are not affected.", graph.name)
        else:
            logger.info("Report: %s", output_dir / f"{graph.name}.html")
    return failures


def redraw_reports(
    level: str, request: Request, execution: Execution, show: ShowProgress
) -> list[Failure]:
    """--reports-only."""
    output_dir, asked = request.output_dir, request.data.participants
    wanted: Sequence[str | None] = [None]
    if level == "participant":
        wanted = asked or participants_in(output_dir)
    found = [participant for participant in wanted if record_paths(output_dir, participant)]
    remedy = f"Run the {level} level without --reports-only first."
    if not found:
        raise MissingInputError(f"{output_dir} holds no results to report. {remedy}")
    absent = MissingInputError(f"{output_dir} holds no results of theirs. {remedy}")
    failures = [reported(f"sub-{label}", absent) for label in wanted if label not in found]
    with Workspace(execution, output_dir):
        plugin = choose_plugin(execution)
        return failures + draw_reports(found, output_dir, plugin, execution.work_dir, show)
