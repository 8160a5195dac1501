import json
import os
import signal
import sys
import time
from functools import partial

import pytest
from nipype.interfaces.base import traits
from nipype.pipeline.engine import Workflow

from bids_app.errors import DataError, MissingInputError, TemporaryError, UsageError
from bids_app.workflows.execution import plugins
from bids_app.workflows.execution.runner import Runner
from bids_app.workflows.interfaces.base import Step, StepInputSpec, StepOutputSpec
from bids_app.workflows.nodes import step_node
from bids_app.workflows.request import Execution


def choice(tmp_path, text=None):
    path = None if text is None else tmp_path / "plugin.yml"
    if text:
        path.write_text(text)
    return plugins.choose_pool(Execution(tmp_path, 2, 4.0, plugin_file=path))


class _CallInputSpec(StepInputSpec):
    call = traits.Callable(nohash=True)


class Call(Step):
    input_spec, output_spec = _CallInputSpec, StepOutputSpec

    def compute(self, folder):
        self.inputs.call()
        return {}


def call(mem_gb, function, *arguments):
    return step_node(Call(call=partial(function, *arguments)), "call", mem_gb)


def note_process(path):
    path.write_text(str(os.getpid()))


def meet(mine, theirs):
    mine.touch()
    deadline = time.monotonic() + 60
    while not theirs.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def refuse():
    raise DataError("A line,\nand a 'second'.")


def graph_of(node):
    graph = Workflow("graph")
    graph.add_nodes([node])
    return graph


def run_graphs(tmp_path, builders, plugin_file=None):
    """On two cores and 4 GB."""
    (tmp_path / "logs").mkdir()
    execution = Execution(tmp_path / "work", 2, 4.0, plugin_file=plugin_file)
    return Runner(execution, tmp_path, lambda *_: None).run(builders)


def run(tmp_path, *nodes, plugin_file=None):
    """Each node in a graph of its own."""
    builders = {f"graph{number}": partial(graph_of, node) for number, node in enumerate(nodes)}
    return run_graphs(tmp_path, builders, plugin_file)


def test_steps_that_fit_in_memory_run_at_the_same_time(tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    steps = call(2, meet, a, b), call(2, meet, b, a)
    assert run(tmp_path, *steps) == []


def test_steps_that_do_not_fit_take_turns_in_one_worker(tmp_path):
    steps = [call(5, note_process, tmp_path / name) for name in "ab"]
    assert run(tmp_path, *steps) == []
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text() != str(os.getpid())


def test_an_error_comes_back_with_its_class_and_words(tmp_path):
    steps = call(1, refuse), call(1, note_process, tmp_path / "b")
    (failure,) = run(tmp_path, *steps)
    assert (failure.name, type(failure.error)) == ("graph0", DataError)
    assert str(failure.error) == "A line,\nand a 'second'."
    assert (tmp_path / "b").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_to_one_worker_is_a_temporary_failure_of_its_graph_alone(tmp_path, number):
    steps = call(5, signal.raise_signal, number), call(5, note_process, tmp_path / "b")
    (failure,) = run(tmp_path, *steps)
    assert (failure.name, failure.error.exit_code) == ("graph0", 75)
    assert (tmp_path / "b").exists()


def test_a_graph_is_built_only_when_those_before_it_have_started(tmp_path):
    finished = []

    def build(number):
        finished.append(len(list(tmp_path.glob("*.pid"))))
        return graph_of(call(5, note_process, tmp_path / f"{number}.pid"))

    assert run_graphs(tmp_path, {str(number): partial(build, number) for number in range(8)}) == []
    assert len(finished) == 8 and all(count >= number - 1 for number, count in enumerate(finished))


def test_a_graph_that_cannot_be_built_does_not_stop_the_next(tmp_path):
    builders = {"a": refuse, "b": partial(graph_of, call(1, note_process, tmp_path / "b"))}
    assert [failure.name for failure in run_graphs(tmp_path, builders)] == ["a"]
    assert (tmp_path / "b").exists()


def test_a_plugin_file_overrides_the_jobs_cores(tmp_path):
    (plugin := tmp_path / "plugin.yml").write_text("plugin: MultiProc\nplugin_args: {n_procs: 1}")
    steps = [call(1, note_process, tmp_path / name) for name in "ab"]
    assert run(tmp_path, *steps, plugin_file=plugin) == []
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A plugin file, and a stand-in for Slurm whose jobs are done by the time sbatch returns."""
    scripts = {
        "sbatch": f'echo "$@" >>{tmp_path}/submitted; [[ $* = *lost* ]] || bash "${{@: -1}}" >&2\n'
        'echo "Submitted batch job $$"',
        "squeue": "",
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setattr(plugins, "_POLL_SECONDS", 0)
    monkeypatch.setitem(plugins._CONFIG, "job_finished_timeout", 0.01)
    (tmp_path / "plugin.yml").write_text("plugin: SLURM\nplugin_args: {max_jobs: 2}")
    return tmp_path / "plugin.yml"


def test_a_batch_system_brings_back_results_errors_and_deaths(tmp_path, slurm):
    lost = call(1, refuse).clone("lost")
    steps = call(1, refuse), lost, call(1.5, note_process, tmp_path / "c")
    errors = {failure.name: failure.error for failure in run(tmp_path, *steps, plugin_file=slurm)}
    assert {name: type(error) for name, error in errors.items()} == {
        "graph0": DataError,
        "graph1": TemporaryError,
    }
    assert str(errors["graph0"]) == "A line,\nand a 'second'."
    assert (tmp_path / "c").exists() and not (tmp_path / "work" / "graph2_work").exists()
    assert f"{MEMORY} {CORES}" in (tmp_path / "submitted").read_text()


MEMORY, CORES = "--mem=1536M", "--cpus-per-task=1"


def our_sbatch_options(tmp_path, monkeypatch, **arguments):
    monkeypatch.setattr("shutil.which", lambda command: command)
    chosen = choice(tmp_path, json.dumps({"plugin": "SLURM", "plugin_args": arguments}))
    return chosen._slurm_requests(call(1.5, refuse))


@pytest.mark.parametrize("in_template", [False, True])
@pytest.mark.parametrize(
    ("given", "ours"),
    [
        ("-p short", [MEMORY, CORES]),
        ("-C fast -p big-cpu --mem-bind=local --comment='-c 4'", [MEMORY, CORES]),
        *((given, [MEMORY]) for given in ("-c 4", "-c4", "--cpus-per-task 4", "--cpus-per-task=4")),
        *((given, [CORES]) for given in ("--mem=9G", "--mem 9G", "--mem-per-cpu=2G")),
        ("--mem-per-gpu 9G --cpus-per-gpu 2", []),
    ],
)
def test_slurm_is_told_a_nodes_needs_unless_the_user_has(
    tmp_path, monkeypatch, given, ours, in_template
):
    (tmp_path / "job.sh").write_text(f"#!/bin/bash\n\n# Our site's\n#SBATCH {given}\n")
    arguments = {"template": str(tmp_path / "job.sh")} if in_template else {"sbatch_args": given}
    assert our_sbatch_options(tmp_path, monkeypatch, **arguments) == ours


def test_what_sbatch_does_not_read_in_a_template_is_no_request(tmp_path, monkeypatch):
    lines = ("#!/bin/bash", "##SBATCH -c 4", "#SBATCH -p a # --mem=1G", "sh -c :", "#SBATCH -c 4")
    assert our_sbatch_options(tmp_path, monkeypatch, template="\n".join(lines)) == [MEMORY, CORES]


@pytest.mark.parametrize(
    ("text", "error", "phrase"),
    [
        ("", MissingInputError, "Cannot read"),
        ("plugin: [", UsageError, "not valid YAML"),
        ("plugin: !!python/name:os.getpid", UsageError, "not valid YAML"),
        ("name: SLURM", UsageError, "must hold the keys"),
        ("plugin: slurm", UsageError, "Did you mean 'SLURM'"),
        ("plugin: MultiProc\nplugin_args: {n_procs: 0}", UsageError, "above 0"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [-c, 4]}", UsageError, "one line"),
    ],
)
def test_a_wrong_plugin_file_is_refused(tmp_path, text, error, phrase):
    with pytest.raises(error, match=phrase):
        choice(tmp_path, text)


def test_a_batch_system_that_cannot_work_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(UsageError, match="sbatch is not on PATH"):
        choice(tmp_path, "plugin: SLURM")
    (tmp_path / "my work").mkdir()
    with pytest.raises(UsageError, match="no spaces"):
        choice(tmp_path / "my work", "plugin: SLURM")
