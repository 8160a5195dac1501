"""What --use-plugin chooses: this machine's workers, or a batch system through nipype's plugin."""

import logging
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from nipype import Function, Node
from nipype.pipeline import plugins

from bids_app.errors import MissingInputError, TemporaryError, UsageError, suggestion
from bids_app.workflows.execution.workers import Workers
from bids_app.workflows.failures import WORKER_DIED, Outcome
from bids_app.workflows.request import Execution

_LOCAL = ("MultiProc", "LegacyMultiProc", "Linear")
_POLL_SECONDS = 2
_CONFIG = {  # nipype's, for its plugin and the jobs
    "job_finished_timeout": 60,  # a shared file system can be slow to show a result
    "matplotlib_backend": "Agg",
    "check_version": "false",
}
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


def _run_step(step):  # type: ignore[no-untyped-def]  # nipype runs it from its source
    from bids_app.workflows.failures import attempt

    return attempt(step.execute)


class Batch:
    """Submits each step as a job. It has the methods of ``Workers``."""

    def __init__(self, name: str, arguments: dict[str, Any]) -> None:
        logging.getLogger("nipype").handlers = [logging.NullHandler()]
        logging.getLogger("nipype").propagate = False
        os.environ.setdefault("LOGNAME", "surfbayes")  # nipype names its jobs by it
        self._is_slurm = name == "SLURM"
        self._plugin = getattr(plugins, f"{name}Plugin")(plugin_args=arguments)
        self._plugin._config = {"execution": _CONFIG}
        self._jobs: dict[Any, tuple[Node, str]] = {}  # each one's step and folder, by its id
        self._unasked: list[Any] = []  # the scheduler is asked about each job once in a round

    def has_room(self, node: Node) -> bool:
        return len(self._jobs) < self._plugin.max_jobs

    def start(self, node: Node) -> None:
        Path(node.inputs.cache_dir).mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(prefix="job-", dir=node.inputs.cache_dir)
        job = Node(Function(function=_run_step), node.name, base_dir=folder)
        job.inputs.step, job.config = node.interface, self._plugin._config
        job._hierarchy = node._hierarchy  # the job's name then says whose step it is
        if self._is_slurm:
            job.plugin_args = {"sbatch_args": " ".join(self._slurm_requests(node))}
        self._jobs[self._plugin._submit_job(job)] = node, folder

    def _slurm_requests(self, node: Node) -> list[str]:
        """The step's estimates, unless the user's own arguments speak of them."""
        given = _sbatch_words(self._plugin._sbatch_args or "", self._plugin._template)
        ours = {
            f"--mem={round(1024 * node.mem_gb)}M": _SLURM_MEMORY,
            f"--cpus-per-task={node.n_procs}": _SLURM_CORES,
        }
        return [
            option for option, spellings in ours.items() if not any(map(spellings.match, given))
        ]

    def wait(self) -> tuple[Node, Outcome]:
        """The next step to end. The scheduler's log of a job that died stays in its folder."""
        while True:
            while self._unasked:
                number = self._unasked.pop()
                if answer := self._plugin._get_result(number):
                    node, folder = self._jobs.pop(number)
                    if answer["traceback"]:
                        error = TemporaryError(f"{WORKER_DIED} Its log is in {folder}.")
                        return node, Outcome(error=error, traceback="".join(answer["traceback"]))
                    shutil.rmtree(folder, ignore_errors=True)
                    return node, answer["result"].outputs.out
            time.sleep(_POLL_SECONDS)
            self._unasked = list(self._jobs)

    def stop(self) -> None:
        if self._jobs and self._is_slurm:
            with suppress(OSError, subprocess.TimeoutExpired):
                subprocess.run(["scancel", *map(str, self._jobs)], check=False, timeout=30)


def choose_pool(execution: Execution) -> Workers | Batch:
    """What runs the steps: the plugin that --use-plugin names, or else this machine's workers."""
    path = execution.plugin_file
    name, arguments = _read_plugin_file(path) if path else ("MultiProc", {})
    if name in _BATCH:
        _check_batch_system(name, execution)
        return Batch(name, arguments)
    cores = 1 if name == "Linear" else arguments.get("n_procs", execution.nprocs)
    cores = min(cores, arguments.get("max_jobs", cores))
    return Workers(max(1, int(cores)), arguments.get("memory_gb", execution.mem_gb))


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
