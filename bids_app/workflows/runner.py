"""Runs graphs under a nipype plugin, and tells the user how each step went."""

import gc
import logging
import shutil
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import chdir
from operator import attrgetter
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_app.errors import StorageError
from bids_app.formats.atomic import write_error
from bids_app.workflows.failures import Failure, decode, reported
from bids_app.workflows.plugins import PluginChoice
from bids_app.workflows.steps import Graph

logger = logging.getLogger(__name__)

ShowProgress = Callable[[int, int, str], None]  # steps done, steps in all, what is running


class _Watcher:
    """Follows the nodes from the main process."""

    def __init__(self, graphs: Sequence[Graph], show: ShowProgress) -> None:
        self.failures: list[Failure] = []
        self._show, self._done = show, 0
        self._total = sum(len(graph.nodes) for graph in graphs)
        self._started: dict[str, float] = {}
        self._graphs = {graph.name: graph for graph in graphs}
        self._left = {graph.name: len(graph.nodes) for graph in graphs}
        self._shown: set[tuple[str, str]] = set()

    def __call__(self, node: Node, status: str) -> None:
        name = f"{node.owner}: {node.title}"
        if status == "start":
            self._started[name] = time.monotonic()
            logger.debug("%s started", name)
        else:
            seconds = time.monotonic() - self._started.pop(name, time.monotonic())
            if status == "end":
                self._done += 1
                self._replay(node)
                logger.info("[%d/%d] %s (%.1f s)", self._done, self._total, name, seconds)
                self._left[node.owner] -= 1
                if not self._left[node.owner]:
                    self._graphs[node.owner].on_success()
        self._show(self._done, self._total, "; ".join(self._started))

    def _replay(self, node: Node) -> None:
        for level, text in node.result.outputs.messages:
            if level < logging.INFO or (node.owner, text) not in self._shown:
                logger.log(level, "%s: %s: %s", node.owner, node.title, text)
            self._shown.add((node.owner, text))

    def failed(self, node: Node, traceback: str, abandoned: int) -> None:
        logger.debug("%s: %s failed here:\n%s", node.owner, node.title, traceback)
        error = decode(traceback)
        if isinstance(error, StorageError):  # every other step would meet the same full disk
            raise error
        self._total -= abandoned
        self.failures.append(reported(node.owner, error))


class _Reporting:
    """Sends a plugin's failures to the watcher, in place of nipype's crash files."""

    procs: list[Node]
    proc_done: Any

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self._watcher: _Watcher = plugin_args["status_callback"]

    def _report_crash(self, node: Node, result: Any = None) -> None:
        # The node's graph can no longer give results, so its other steps are not started.
        others = [
            index
            for index, other in enumerate(self.procs)
            if other.owner == node.owner and not self.proc_done[index]
        ]
        self.proc_done[others] = True
        self._watcher.failed(node, "".join(result["traceback"]), 1 + len(others))


def run_graphs(
    graphs: Sequence[Graph], choice: PluginChoice, work_dir: Path, show: ShowProgress
) -> list[Failure]:
    """Run every graph as far as it will go, the first ones first."""
    if not graphs:
        return []
    watcher = _Watcher(graphs, show)
    plugin_class = type("WatchedPlugin", (_Reporting, *choice.bases), {})
    plugin = plugin_class(choice.arguments | {"status_callback": watcher})
    # Within a graph the hemispheres advance together, so that they also finish together.
    ranked = (node for graph in graphs for node in sorted(graph.nodes, key=attrgetter("depth")))
    for rank, node in enumerate(ranked):
        node.rank = rank
        plugin.prepare(node)
    folder = work_dir / f"job-{uuid.uuid4().hex[:12]}"  # nipype's bookkeeping, ours alone
    workflow = _join(graphs, folder, plugin.poll_seconds)
    logging.getLogger("nipype").handlers = [logging.NullHandler()]
    logging.getLogger("nipype").propagate = False
    gc.freeze()  # so that collections in a worker do not copy the memory it shares
    try:
        _make_folder(folder)
        with chdir(folder):
            workflow.run(plugin=plugin)
    except Exception as error:
        finished = watcher.failures and plugin.proc_done.all() and not plugin.pending_tasks
        if isinstance(error, StorageError) or not finished:  # else nipype repeats a failure
            raise
    finally:
        plugin.stop()
        shutil.rmtree(folder, ignore_errors=True)
    return watcher.failures


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise write_error(folder, error) from error


def _join(graphs: Sequence[Graph], folder: Path, poll_seconds: float) -> Workflow:
    workflow = Workflow("surfbayes", base_dir=str(folder))
    workflow.add_nodes([graph.workflow for graph in graphs])
    workflow.config["execution"] = {
        "poll_sleep_duration": poll_seconds,
        "job_finished_timeout": 60,  # a shared file system can be slow to show a result
        "local_hash_check": "false",
        "create_report": "false",
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",
        "check_version": "false",
    }
    return workflow
