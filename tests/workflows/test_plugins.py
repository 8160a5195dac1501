import json
import os
import time
from functools import partial

import pytest
from nipype.interfaces.base import traits
from nipype.pipeline.engine import Workflow

from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.workflows.execution.plugins import LocalPlugin, choose_plugin
from bids_app.workflows.execution.runner import Runner
from bids_app.workflows.interfaces.base import Step, StepInputSpec, StepOutputSpec
from bids_app.workflows.nodes import step_node
from bids_app.workflows.request import Execution


def choice(tmp_path, text=None):
    path = None if text is None else tmp_path / "plugin.yml"
    if text:
        path.write_text(text)
    return choose_plugin(Execution(tmp_path, 2, 4.0, plugin_file=path))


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


def run(tmp_path, *nodes):
    """Each node in a graph of its own, on two cores and 4 GB."""
    graphs = {f"graph{number}": Workflow(f"graph{number}") for number in range(len(nodes))}
    for graph, node in zip(graphs.values(), nodes, strict=True):
        graph.add_nodes([node])
    (tmp_path / "logs").mkdir()
    return Runner(Execution(tmp_path / "work", 2, 4.0), tmp_path, lambda *_: None).run(graphs)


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


def test_a_plugin_file_overrides_the_jobs_cores(tmp_path):
    chosen = choice(tmp_path, "plugin: MultiProc\nplugin_args: {n_procs: 7}")
    assert (chosen.bases, chosen.arguments["n_procs"]) == ((LocalPlugin,), 7)


MEMORY, CORES = "--mem=1536M", "--cpus-per-task=1"


def our_sbatch_options(tmp_path, monkeypatch, **arguments):
    monkeypatch.setattr("shutil.which", lambda command: command)
    chosen = choice(tmp_path, json.dumps({"plugin": "SLURM", "plugin_args": arguments}))
    node = call(1.5, refuse)
    type("Plugin", chosen.bases, {})(plugin_args=chosen.arguments).prepare(node)
    return node.plugin_args["sbatch_args"].split()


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
