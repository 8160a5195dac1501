"""The participant level, from a request to its results."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bids_app.derivatives.dataset import describe_dataset
from bids_app.derivatives.fingerprint import file_state
from bids_app.derivatives.publish import mark_outdated
from bids_app.derivatives.results import find_results
from bids_app.design.designs import plan_designs
from bids_app.errors import SurfbayesError
from bids_app.inputs.discovery.find import find_analyses
from bids_app.workflows.failures import Failure, noting_failure, reported
from bids_app.workflows.participant.graph import add_analysis
from bids_app.workflows.participant.job import Job, plan_job
from bids_app.workflows.plugins import choose_plugin
from bids_app.workflows.reports import draw_reports
from bids_app.workflows.request import Execution, Request
from bids_app.workflows.runner import ShowProgress, run_graphs
from bids_app.workflows.steps import Graph, unique
from bids_app.workflows.workspace import Workspace

logger = logging.getLogger(__name__)

_GROUP_OPTIONS = ("--group-model", "--group-formula", "--group-contrast", "--paired")


def run_participants(request: Request, execution: Execution, show: ShowProgress) -> list[Failure]:
    """Fit every analysis that can be fitted, and return the failures of the rest."""
    plugin = choose_plugin(execution)
    jobs, failures = _plan(request)
    if execution.dry_run:
        logger.info("This was a dry run: nothing was fitted or written.")
        return failures
    for failure in failures:
        _mark_if_sources_changed(request.output_dir, failure.name)
    if not jobs:
        return failures
    describe_dataset(request.output_dir, request.bids_dir)
    with Workspace(execution, request.output_dir) as workspace:
        graphs: list[Graph] = []
        for job in jobs:
            with noting_failure(job.analysis.name, failures):
                graphs += _graphs(job, workspace)
        _mark_groups(jobs, request.output_dir)
        failures += run_graphs(graphs, plugin, execution.work_dir, show)
        failed = {failure.name for failure in failures}
        done = unique(job.analysis.participant for job in jobs if job.analysis.name not in failed)
        draw_reports(done, request.output_dir, plugin, execution.work_dir, show)
    return failures


def _plan(request: Request) -> tuple[list[Job], list[Failure]]:
    if unused := [option for option in request.given if option in _GROUP_OPTIONS]:
        logger.info("Only the group level uses %s.", " and ".join(unused))
    model = request.stats_model
    findings = find_analyses(request.bids_dir, request.data, model.input if model else None)
    plan = plan_designs(findings, request.design, model)
    for note in unique([*findings.notes, *plan.notes]):
        logger.info("%s", note)
    for warning in (*findings.warnings, *plan.warnings):
        logger.warning("%s", warning)
    jobs, failures = [], [reported(name, error) for name, error in plan.failures]
    for design in plan.designs:
        with noting_failure(design.analysis.name, failures):
            jobs.append(plan_job(design, request))
            logger.info("%s:\n  %s", design.analysis.name, "\n  ".join(_description(jobs[-1])))
            for warning in jobs[-1].warnings:
                logger.warning("%s: %s", design.analysis.name, warning)
    return jobs, failures


def _description(job: Job) -> Iterator[str]:
    """What was found, and what will be done with it."""
    analysis = job.analysis
    for run, regressors, order in zip(analysis.runs, job.design.runs, job.ar_orders, strict=True):
        files = ", ".join(unique(path.name for path in run.series.values()))
        yield (
            f"{files}: {run.volumes} volumes at {run.tr:g} s, {(~regressors.keep).sum()} censored, "
            f"{regressors.nuisance.shape[1]} nuisance terms, AR({order})"
        )
    sizes = (f"hemi-{hemi} on {count:,} vertices" for hemi, count in job.geometry.vertices.items())
    yield f"Fields: {', '.join(job.design.fields)}; {', '.join(sizes)}"
    for contrast in job.contrasts:
        if contrast.name not in job.design.fields:
            yield f"Contrast {contrast.name}: {contrast.expression}"
    yield from job.notes
    if _is_current(job):
        yield "The results in OUTPUT_DIR are up to date."
    elif all(job.has(job.fit_files(side)) for side in job.sides):
        yield "The stored fit still holds, so it is not fitted again."


def _is_current(job: Job) -> bool:
    earlier = job.earlier()
    if earlier is None or earlier.record["Fingerprints"]["Maps"] != job.maps_key:
        return False
    fits = (job.fit_files(side, classical=kind) for side in job.sides for kind in (False, True))
    return all(map(job.has, fits)) and earlier.is_whole


def _graphs(job: Job, workspace: Workspace) -> Sequence[Graph]:
    """The analysis's graph, or none if its results are up to date."""
    if _is_current(job):
        (job.folder / job.names.outdated).unlink(missing_ok=True)
        return []
    mark_outdated(job.request.output_dir, job.names)
    name = job.names.file("work")
    graph = Graph(job.analysis.name, on_success=partial(workspace.release, name))
    add_analysis(graph, replace(job, work=workspace.claim(name)))
    return [graph]


def _mark_groups(jobs: Sequence[Job], output_dir: Path) -> None:
    """Group maps are out of date once a fit behind them is."""
    with suppress(SurfbayesError):
        for result in find_results(output_dir, None):
            keys, sources = result.record["Fingerprints"]["Fits"], result.record["Sources"]
            records = {Path(source).name for source in sources}
            members = (job for job in jobs if job.names.record in records)
            if any(keys[job.names.prefix][0] != job.fit_key for job in members):
                mark_outdated(output_dir, result.names)


def _mark_if_sources_changed(output_dir: Path, failed: str) -> None:
    """Results of inputs that have since changed must not pass for those of the present ones."""
    with suppress(SurfbayesError):
        for result in find_results(output_dir, failed.split("_")[0].removeprefix("sub-")):
            concerned = set(failed.split("_")) <= set(result.names.prefix.split("_"))
            if concerned and _sources_changed(result.record["Fingerprints"]):
                mark_outdated(output_dir, result.names)
                logger.warning("%s: its earlier results are now out of date.", result.names.prefix)


def _sources_changed(keys: dict[str, Any]) -> bool:
    with suppress(SurfbayesError):
        sources, known = keys["Sources"].items(), keys["Contents"]
        return any(file_state(Path(path), known) != state for path, state in sources)
    return True
