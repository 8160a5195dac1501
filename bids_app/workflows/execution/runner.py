"""Runs graphs under a nipype plugin, and tells the user how each step went."""

import gc
import logging
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import chdir
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_app.errors import StorageError
from bids_app.formats.atomic import write_error
from bids_app.workflows.execution.plugins import choose_plugin
from bids_app.workflows.execution.workspace import Workspace
from bids_app.workflows.failures import Failure, decode, reported
from bids_app.workflows.interfaces.base import Step
from bids_app.workflows.request import Execution

logger = logging.getLogger(__name__)

ShowProgress = Callable[[int, int, str], None]  # steps done, steps in all, what is running


class Runner:
    """One job's plugin and work directory."""

    def __init__(self, execution: Execution, output_dir: Path, show: ShowProgress) -> None:
        self._execution, self._output_dir, self._show = execution, output_dir, show
        self._choice = choose_plugin(execution)

    def run(self, graphs: Mapping[str, Workflow]) -> list[Failure]:
        """Run each named graph as far as it will go, the first ones first."""
        if not graphs:
            return []
        with Workspace(self._execution, self._output_dir) as workspace:
            watcher = _Watcher(self._show, workspace.release)
            plugin_class = type("WatchedPlugin", (_Reporting, *self._choice.bases), {})
            plugin = plugin_class(self._choice.arguments | {"status_callback": watcher})
            for place, (name, graph) in enumerate(graphs.items()):
                cache_dir = workspace.claim(name)
                for node in map(graph.get_node, graph.list_node_names()):
                    node.owner, node.place = name, place
                    if isinstance(node.interface, Step):
                        node.inputs.cache_dir = str(cache_dir)
                        watcher.expect(node)
                        plugin.prepare(node)
            folder = workspace.folder / f"job-{uuid.uuid4().hex[:12]}"  # for nipype's own files
            _run(_joined(graphs, folder, plugin.poll_seconds), plugin, watcher)
        return watcher.failures


class _Watcher:
    """Follows the steps from the main process."""

    def __init__(self, show: ShowProgress, on_success: Callable[[str], None]) -> None:
        self.failures: list[Failure] = []
        self._show, self._on_success, self._done = show, on_success, 0
        self._left: Counter[str] = Counter()
        self._started: dict[str, float] = {}
        self._shown: set[tuple[str, str]] = set()

    def expect(self, node: Node) -> None:
        self._left[node.owner] += 1

    def __call__(self, node: Node, status: str) -> None:
        if not isinstance(node.interface, Step):
            return
        title = ", ".join(filter(None, (node.interface.title, node.inputs.about)))
        name = f"{node.owner}: {title}"
        if status == "start":
            self._started[name] = time.monotonic()
            logger.debug("%s started", name)
        else:
            seconds = time.monotonic() - self._started.pop(name, time.monotonic())
            if status == "end":
                self._replay(node, name)
                self._finish(node.owner)
                logger.info("[%d/%d] %s (%.1f s)", self._done, self._total, name, seconds)
        self._show(self._done, self._total, "; ".join(self._started))

    @property
    def _total(self) -> int:
        return self._done + self._left.total()

    def _finish(self, owner: str) -> None:
        self._done += 1
        if owner in self._left:  # else another of its steps has failed
            self._left[owner] -= 1
            if not self._left[owner]:
                self._on_success(owner)

    def _replay(self, node: Node, name: str) -> None:
        for level, text in node.result.outputs.messages:
            if level < logging.INFO or (node.owner, text) not in self._shown:
                logger.log(level, "%s: %s", name, text)
            self._shown.add((node.owner, text))

    def failed(self, node: Node, traceback: str) -> None:
        logger.debug("%s failed here:\n%s", node.fullname, traceback)
        error = decode(traceback)
        if isinstance(error, StorageError):  # every other step would meet the same full disk
            raise error
        del self._left[node.owner]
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
        self.proc_done[[other.owner == node.owner for other in self.procs]] = True
        self._watcher.failed(node, "".join(result["traceback"]))


def _joined(graphs: Mapping[str, Workflow], folder: Path, poll_seconds: float) -> Workflow:
    workflow = Workflow("surfbayes", base_dir=str(folder))
    workflow.add_nodes(list(graphs.values()))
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


def _run(workflow: Workflow, plugin: Any, watcher: _Watcher) -> None:
    folder = Path(workflow.base_dir)
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise write_error(folder, error) from error
    logging.getLogger("nipype").handlers = [logging.NullHandler()]
    logging.getLogger("nipype").propagate = False
    gc.freeze()  # so that collections in a worker do not copy the memory it shares
    try:
        with chdir(folder):
            workflow.run(plugin=plugin)
    except Exception as error:
        finished = watcher.failures and plugin.proc_done.all() and not plugin.pending_tasks
        if isinstance(error, StorageError) or not finished:  # else nipype repeats a failure
            raise
    finally:
        plugin.stop()
        shutil.rmtree(folder, ignore_errors=True)
