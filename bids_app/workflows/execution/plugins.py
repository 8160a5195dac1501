"""The nipype plugins that run a graph: ours for this machine, and nipype's own for clusters."""

import logging
import multiprocessing
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import yaml
from networkx import topological_generations
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import DistributedPluginBase, SGELikeBatchManagerBase

from bids_app.errors import MissingInputError, TemporaryError, UsageError, suggestion
from bids_app.threads import using
from bids_app.workflows.failures import WORKER_DIED, encode
from bids_app.workflows.request import Execution

_LOCAL = ("MultiProc", "LegacyMultiProc", "Linear")
_GRACE_SECONDS = 1
_BATCH = {  # and the command that submits a job
    "SLURM": "sbatch",
    "SGE": "qsub",
    "PBS": "qsub",
    "LSF": "bsub",
    "Condor": "condor_qsub",
    "OAR": "oarsub",
}
# Ours would override these, or be refused beside them. --mem-bind is no request for memory.
_SLURM_MEMORY = re.compile(r"--mem($|=|-per-)")
_SLURM_CORES = re.compile(r"-c|--cpus-per-")
# Forked workers share the main process's imports. Only Linux's system libraries allow that.
_PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def _exit_with(parent: int) -> None:
    """A worker whose job was killed must not go on writing beside the job that replaces it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _leave(*_: object) -> None:
    """Unwind, so that partial files are removed. A second signal must not cut that short."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    sys.exit(1)


def _serve(connection: Connection, parent: int, share: Any) -> None:
    """A worker's life: run each node sent to it, and send back its traceback, if any.

    ``share`` holds the number of threads that it may use at the moment.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process decides what Ctrl-C does
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _leave)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    for name in ("nipype", None):  # the main process shows what the steps log
        logging.getLogger(name).handlers = [logging.NullHandler()]
    logging.getLogger("bids_app").setLevel(logging.DEBUG)
    with suppress(EOFError, OSError), using(lambda: share.value):
        while True:
            node = connection.recv()
            try:
                node.run()
                connection.send(None)
            except Exception as cause:
                connection.send(encode(cause) if isinstance(cause, OSError) else str(cause))


class _Worker:
    def __init__(self, share: Any) -> None:
        self.connection, theirs = _PROCESSES.Pipe()
        arguments = theirs, os.getpid(), share
        self.process = _PROCESSES.Process(target=_serve, args=arguments, daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.process.terminate()
        self.process.join(_GRACE_SECONDS)
        self.process.kill()
        self.process.join()
        self.connection.close()


class LocalPlugin(DistributedPluginBase):
    """Runs nodes on this machine, within its cores and memory.

    nipype's MultiProc polls on a timer and waits for ever on a worker that was killed. This one
    wakes when a worker answers or dies, and a death fails that worker's node alone. Cores that no
    node needs go to the running ones, as threads.
    """

    poll_seconds = 0

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self._idle: list[_Worker] = []
        self._busy: dict[int, _Worker] = {}
        self._share = _PROCESSES.RawValue("i", 1)

    def _prerun_check(self, graph: Any) -> None:
        # Graphs go in their order. Within one the structures advance together, and so end together.
        for depth, nodes in enumerate(topological_generations(graph)):
            for node in nodes:
                node.rank = node.place, not node.run_without_submitting, depth

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        waiting_for = self.depidx.sum(axis=0).A1
        ready = (~self.proc_done & (waiting_for == 0)).nonzero()[0]
        for job in sorted(ready, key=lambda job: self.procs[job].rank):
            needed = sum(self.procs[other].mem_gb for other in (*self._busy, job))
            full = len(self._busy) >= self.plugin_args["n_procs"]
            # A node that needs more than all the memory runs by itself.
            if full or (self._busy and needed > self.plugin_args["memory_gb"]):
                break
            self._start(job)
        if self._busy:
            self._share.value = max(1, int(self.plugin_args["n_procs"]) // len(self._busy))
            wait([worker.connection for worker in self._busy.values()])

    def _start(self, job: int) -> None:
        while self._idle and not self._idle[-1].process.is_alive():
            self._idle.pop().stop()
        self._busy[job] = self._idle.pop() if self._idle else _Worker(self._share)
        self.proc_done[job] = self.proc_pending[job] = True
        self.pending_tasks.append((job, job))
        self._status_callback(self.procs[job], "start")
        with suppress(OSError):  # a worker that has just died is found by _get_result
            self._busy[job].connection.send(self.procs[job])

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        worker = self._busy[taskid]
        if not worker.connection.poll():
            return None
        try:
            traceback = worker.connection.recv()
            self._idle.append(worker)
        except (EOFError, OSError):
            worker.stop()
            traceback = encode(TemporaryError(WORKER_DIED))
        del self._busy[taskid]
        return {"result": None, "traceback": traceback}

    def _clear_task(self, taskid: int) -> None:
        """Nothing is kept of a task once its result has been read."""

    def prepare(self, node: Any) -> None:
        """The node's estimates are read when it is scheduled."""

    def stop(self) -> None:
        for worker in self._idle:
            worker.process.kill()
        for worker in (*self._busy.values(), *self._idle):
            worker.stop()
        self._busy, self._idle = {}, []


def _sbatch_words(arguments: str, template: str) -> list[str]:
    """The words of sbatch_args, and of the #SBATCH lines before the template's first command."""
    texts = [arguments]
    for line in template.splitlines():
        if line.startswith("#SBATCH"):
            texts.append(line.removeprefix("#SBATCH"))
        elif line.strip() and not line.lstrip().startswith("#"):
            break
    words = []
    for text in texts:
        with suppress(ValueError):  # an open quote, which sbatch will report
            words += shlex.split(text, comments=True)
    return words


class _Batch(SGELikeBatchManagerBase):
    """What this app adds to nipype's plugins for batch systems."""

    poll_seconds = 2

    def prepare(self, node: Any) -> None:
        """Pass the node's estimates to Slurm, unless the user's own arguments speak of them."""
        if isinstance(self, plugins.SLURMPlugin):
            given = _sbatch_words(self.plugin_args.get("sbatch_args") or "", self._template)
            memory = f"--mem={round(1024 * node.mem_gb)}M"
            cores = f"--cpus-per-task={node.n_procs}"
            ours = [
                option
                for option, spellings in ((memory, _SLURM_MEMORY), (cores, _SLURM_CORES))
                if not any(map(spellings.match, given))
            ]
            node.plugin_args = {"sbatch_args": " ".join(ours)}

    def stop(self) -> None:
        if self._pending and isinstance(self, plugins.SLURMPlugin):
            with suppress(OSError, subprocess.TimeoutExpired):
                subprocess.run(["scancel", *map(str, self._pending)], check=False, timeout=30)


@dataclass(frozen=True)
class PluginChoice:
    """A plugin's class, and the arguments to make it with."""

    bases: tuple[type, ...]
    arguments: dict[str, Any]


def choose_plugin(execution: Execution) -> PluginChoice:
    """The plugin that --use-plugin names, or else the local one."""
    path = execution.plugin_file
    name, arguments = _read_plugin_file(path) if path else ("MultiProc", {})
    if name in _BATCH:
        _check_batch_system(name, execution)
        os.environ.setdefault("LOGNAME", "surfbayes")  # nipype names its jobs by it
        return PluginChoice((_Batch, getattr(plugins, f"{name}Plugin")), arguments)
    local = {"n_procs": execution.nprocs, "memory_gb": execution.mem_gb} | arguments
    return PluginChoice((LocalPlugin,), local | ({"n_procs": 1} if name == "Linear" else {}))


def _check_batch_system(name: str, execution: Execution) -> None:
    if shlex.quote(str(execution.work_dir)) != str(execution.work_dir):
        raise UsageError(
            f"nipype's {name} plugin puts the work directory into a shell command, so "
            f"{execution.work_dir} cannot serve. Give a --work-dir with no spaces or punctuation."
        )
    if not shutil.which(_BATCH[name]):
        raise UsageError(
            f"{execution.plugin_file} names the {name} plugin, but {_BATCH[name]} is not on PATH. "
            "Run surfbayes where jobs can be submitted, outside any container."
        )


def _read_plugin_file(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is not valid YAML or JSON: {error}") from error
    if not isinstance(content, dict) or not {"plugin"} <= set(content) <= {"plugin", "plugin_args"}:
        raise UsageError(
            f"{path} must hold the keys plugin and, if need be, plugin_args, as in 'plugin: SLURM'."
        )
    name, arguments = str(content["plugin"]).strip(), content.get("plugin_args") or {}
    if name not in (*_LOCAL, *_BATCH):
        raise UsageError(
            f"{path} names the plugin {name!r}, which is not one that runs a job to its end. "
            + suggestion(name, (*_LOCAL, *_BATCH))
        )
    if not isinstance(arguments, dict):
        raise UsageError(f"plugin_args in {path} must be a mapping of names to values.")
    if not isinstance(arguments.get("sbatch_args") or "", str):
        raise UsageError(f"sbatch_args in {path} must be one line, as in '-p short -c 2'.")
    for key in {"n_procs", "memory_gb", "max_jobs"} & set(arguments):
        if not isinstance(arguments[key], int | float) or not arguments[key] > 0:
            raise UsageError(f"{key} in {path} must be a number above 0; got {arguments[key]!r}.")
    return name, arguments
