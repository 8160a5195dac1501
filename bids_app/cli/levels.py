"""What the command does at each level: plan, run the graphs, then draw the reports.

The reports are a second run, so that a participant's page is drawn when one of their tasks failed.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

from bids_app.derivatives.group.compatibility import ChangedSourceError
from bids_app.derivatives.group.earlier import standing_result
from bids_app.derivatives.outdated import changed_sources, mark_outdated, mark_with_groups
from bids_app.derivatives.results import find_results, participants_in, record_paths
from bids_app.errors import MissingInputError, SurfbayesError
from bids_app.workflows.base import init_report_wf
from bids_app.workflows.execution.runner import Runner, ShowProgress
from bids_app.workflows.failures import Failure, noting_failure, reported
from bids_app.workflows.group.builders import init_group_wf
from bids_app.workflows.group.plan import GroupPlan, plan_groups
from bids_app.workflows.messages import unique
from bids_app.workflows.participant.builders import init_participant_wf
from bids_app.workflows.participant.plan import ParticipantPlan, plan_participants
from bids_app.workflows.request import Execution, Request
from bids_app.workflows.rois import has_rois, init_rois_wf, with_group_rois, with_participant_rois

logger = logging.getLogger(__name__)

_GROUP_OPTIONS = (
    "--group-model",
    "--group-formula",
    "--group-contrast",
    "--group-f-contrast",
    "--group-variance",
    "--paired",
)
_PARTICIPANT_OPTIONS = (
    "--run-label",
    "--confounds",
    "--dummy-scans",
    "--ar-map",
    "--per-run",
    "--subcortex-labels",
)
_DRY_RUN = "This was a dry run: nothing was fitted or written."


def run_level(
    level: str, request: Request, execution: Execution, show: ShowProgress
) -> list[Failure]:
    """Do all that can be done, and return the failures of the rest."""
    runner = Runner(execution, request.output_dir, show)
    if execution.reports_only:
        return _redraw_reports(level, request, runner)
    run = _run_participants if level == "participant" else _run_groups
    return run(request, runner, execution.dry_run)


def _run_participants(request: Request, runner: Runner, dry_run: bool) -> list[Failure]:
    if unused := [option for option in request.given if option in _GROUP_OPTIONS]:
        logger.info("Only the group level uses %s.", " and ".join(unused))
    plans, failures = plan_participants(request)
    plans = with_participant_rois(plans, failures)
    if dry_run:
        logger.info(_DRY_RUN)
        return failures
    for failure in failures:
        _mark_if_sources_changed(request, failure.name)
    graphs = {}
    for plan in plans:
        with noting_failure(plan.analysis.name, failures):
            if not plan.is_current:
                mark_outdated(request.output_dir, plan.record.names)
            graphs[plan.analysis.name] = partial(init_participant_wf, plan)
    failures += runner.run(graphs)
    failed = {failure.name for failure in failures}
    done = {plan.analysis.name: plan for plan in plans if plan.analysis.name not in failed}
    failures += _measure_rois(done, runner)
    _draw_reports(unique(plan.analysis.participant for plan in done.values()), request, runner)
    return failures


def _mark_if_sources_changed(request: Request, failed: str) -> None:
    """Results of inputs that have since changed must not pass for those of the present ones."""
    with suppress(SurfbayesError):
        for result in find_results(request.output_dir, failed.split("_")[0].removeprefix("sub-")):
            concerned = set(failed.split("_")) <= set(result.names.prefix.split("_"))
            if concerned and changed_sources(result.record, request.bids_dir, or_absent=True):
                mark_with_groups(request.output_dir, result.names)
                logger.warning("%s: its earlier results are now out of date.", result.names.prefix)


def _run_groups(request: Request, runner: Runner, dry_run: bool) -> list[Failure]:
    if unused := [option for option in request.given if option in _PARTICIPANT_OPTIONS]:
        logger.warning(
            "Only the participant level uses %s. The group level takes the fits as they were "
            "stored, with each participant's runs combined.",
            " and ".join(unused),
        )
    plans, failures = plan_groups(request)
    plans = with_group_rois(plans, failures)
    if dry_run:
        logger.info(_DRY_RUN)
        return failures
    for failure in failures:
        if isinstance(failure.error, ChangedSourceError):
            mark_with_groups(request.output_dir, failure.error.names)
    for plan in plans:
        if standing_result(request.output_dir, plan.record) is None:
            mark_outdated(request.output_dir, plan.record.names)
    lost = runner.run({plan.name: partial(init_group_wf, plan) for plan in plans})
    failed = {failure.name for failure in lost}
    if done := {plan.name: plan for plan in plans if plan.name not in failed}:
        lost += _measure_rois(done, runner)
        _draw_reports([None], request, runner)
    return failures + lost


def _measure_rois(
    plans: Mapping[str, ParticipantPlan | GroupPlan], runner: Runner
) -> list[Failure]:
    """This is a run of its own, since a localizer may need the results of another task."""
    return runner.run(
        {name: partial(init_rois_wf, plan) for name, plan in plans.items() if has_rois(plan)}
    )


def _draw_reports(
    participants: Sequence[str | None], request: Request, runner: Runner
) -> list[Failure]:
    """Draw each participant's report, and for None the group's."""
    graphs = {
        f"sub-{label}" if label else "group": partial(init_report_wf, request.output_dir, label)
        for label in participants
    }
    failures = runner.run(graphs)
    failed = {failure.name for failure in failures}
    for name in graphs:
        if name in failed:
            logger.warning("%s has no new report. Its maps are not affected.", name)
        else:
            logger.info("Report: %s", request.output_dir / f"{name}.html")
    return failures


def _redraw_reports(level: str, request: Request, runner: Runner) -> list[Failure]:
    output_dir = request.output_dir
    wanted: Sequence[str | None] = [None]
    if level == "participant":
        wanted = request.data.participants or participants_in(output_dir)
    found = [participant for participant in wanted if record_paths(output_dir, participant)]
    remedy = f"Run the {level} level without --reports-only first."
    if not found:
        raise MissingInputError(f"{output_dir} holds no results to report. {remedy}")
    absent = MissingInputError(f"{output_dir} holds no results of theirs. {remedy}")
    failures = [reported(f"sub-{label}", absent) for label in wanted if label not in found]
    return failures + _draw_reports(found, request, runner)
