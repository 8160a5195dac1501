"""The group level, from a request to its results."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.names import Names
from bids_app.derivatives.publish import mark_outdated
from bids_app.design.contrasts import merge_contrasts, resolve_contrasts
from bids_app.workflows import memory
from bids_app.workflows.failures import Failure, noting_failure
from bids_app.workflows.group.cohorts import Census, Cohort, session_label
from bids_app.workflows.group.fitting import fit_model, survey_members
from bids_app.workflows.group.job import GroupJob, fields_of, plan_group
from bids_app.workflows.group.prevalence import count_active
from bids_app.workflows.group.writing import earlier_result, write_group
from bids_app.workflows.plugins import choose_plugin
from bids_app.workflows.reports import draw_reports
from bids_app.workflows.request import Execution, Request
from bids_app.workflows.runner import ShowProgress, run_graphs
from bids_app.workflows.steps import Graph, Receipt, Step
from bids_app.workflows.workspace import Workspace

logger = logging.getLogger(__name__)

_PARTICIPANT_OPTIONS = (
    "--run-label",
    "--confounds",
    "--dummy-scans",
    "--ar-map",
    "--per-run",
)


def run_groups(request: Request, execution: Execution, show: ShowProgress) -> list[Failure]:
    """Analyse each task and visit that OUTPUT_DIR holds, and return the failures."""
    plugin = choose_plugin(execution)
    jobs, failures = _plan(request)
    if execution.dry_run:
        logger.info("This was a dry run: nothing was fitted or written.")
    if execution.dry_run or not jobs:
        return failures
    describe_dataset(request.output_dir, request.bids_dir)
    with Workspace(execution, request.output_dir) as workspace:
        graphs = [_graph(job, workspace) for job in jobs]
        lost = run_graphs(graphs, plugin, execution.work_dir, show)
        if len({failure.name for failure in lost}) < len(graphs):
            draw_reports([None], request.output_dir, plugin, execution.work_dir, show)
    return failures + lost


def _title(names: Names) -> str:
    return f"group_{names.file('')}"


def _plan(request: Request) -> tuple[list[GroupJob], list[Failure]]:
    if unused := [option for option in request.given if option in _PARTICIPANT_OPTIONS]:
        logger.warning(
            "Only the participant level uses %s. The group level takes the fits as they were "
            "stored, with each participant's runs combined.",
            " and ".join(unused),
        )
    model = request.stats_model
    census = Census(request, model)
    cohorts: list[Cohort] = []
    failures: list[Failure] = []
    topics = census.topics()
    if model:
        model.check_apart("task", {task for _, task in topics})
        model.check_apart("session", {session_label(sessions) for sessions, _ in topics})
    for sessions, task in topics:
        names = Names(None, session_label(sessions), task, "", None)
        with noting_failure(_title(names), failures):
            cohorts += census.cohorts(sessions, task)
    if not cohorts:
        return [], failures
    results = [one for cohort in cohorts for visits in cohort.results.values() for one in visits]
    asked = resolve_contrasts(request.design.contrasts, fields_of(results))
    asked = merge_contrasts([*(model.run.contrasts if model else ()), *asked])
    jobs = []
    for cohort in cohorts:
        with noting_failure(_title(cohort.names), failures):
            jobs.append(plan_group(cohort, request, asked))
            _describe(jobs[-1])
    return jobs, failures


def _describe(job: GroupJob) -> None:
    lines = [
        f"Participants ({len(job.members)}): {', '.join(job.members)}",
        f"Models: {', '.join(job.models)}",
        f"Contrasts: {', '.join(contrast.name for contrast in job.contrasts)}",
        f"Design: {', '.join(job.design.matrix.columns)}",
        f"Terms: {', '.join(term or 'the mean' for term in job.design.terms)}",
        *job.design.notes,
    ]
    logger.info("%s:\n  %s", _title(job.names), "\n  ".join(lines))
    for warning in job.warnings:
        logger.warning("%s: %s", _title(job.names), warning)


def _graph(job: GroupJob, workspace: Workspace) -> Graph:
    if earlier_result(job) is None:
        mark_outdated(job.request.output_dir, job.names)
    name = f"{_title(job.names)}_work"
    graph = Graph(_title(job.names), on_success=partial(workspace.release, name))
    job = replace(job, work=workspace.claim(name))
    sizes = len(job.fields), len(job.members), job.request.model.draws, len(job.design.terms)

    def step(what: str, hemi: str, function: Callable[..., Receipt], *arguments: Any) -> Step:
        gb = memory.group_gb(what, job.vertices[hemi], *sizes)
        receipt, about = job.folder / f"hemi-{hemi}_{what}.json", f"hemi-{hemi}"
        return Step(f"{what}, {about}", function, (job, hemi, *arguments), gb, receipt, about)

    surveys = {hemi: graph.add(step("survey", hemi, survey_members)) for hemi in job.vertices}
    last = [
        graph.add(step(model, hemi, fit_model, model), [survey])
        for model in job.models
        for hemi, survey in surveys.items()
    ]
    last += [graph.add(step("prevalence", h, count_active), [one]) for h, one in surveys.items()]
    graph.add(Step("write", write_group, (job,), memory.WRITE_GB), [*surveys.values(), *last])
    return graph
