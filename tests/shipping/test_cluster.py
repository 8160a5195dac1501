"""The recipe against a stand-in for sbatch. scripts/check-slurm runs it on a real Slurm."""

import shutil

import pytest

from bids_app.cli.parser import build_parser
from tests.shipping.shell import AWKWARD, ROOT, Recorder, run

DEFAULTS = {"--cpus-per-task=2", "--mem=8G", "--time=02:00:00"}


@pytest.fixture
def cluster(tmp_path):
    for name in ("sub-01", "sub-02", "sub-03"):
        (tmp_path / "my data" / name).mkdir(parents=True)
    return Recorder(tmp_path, "sbatch", "surfbayes", "apptainer")


def submit(cluster, folder, *options, data="my data", **variables):
    script = ROOT / "cluster/submit"
    return run(script, data, "out", *options, cwd=folder, path=cluster.path, **variables)


def on_a_node(cluster, folder, job, task=0):
    """The command that a submitted job runs."""
    words = cluster.commands[job]
    words = words[words.index(str(ROOT / "cluster/job.sbatch")) :]
    run(*words, cwd=folder, path=cluster.path, SLURM_ARRAY_TASK_ID=str(task))
    return cluster.commands[-1]


def parsed(command):
    return build_parser().parse_args(command[1:])


def test_each_task_fits_one_participant_and_the_group_waits_for_all(cluster, tmp_path):
    submit(cluster, tmp_path, "--contrast", f"a={AWKWARD}", "--threshold", "-1", "0")
    assert "--array=0-2" in cluster.commands[0]
    assert "--dependency=afterok:1" in cluster.commands[1]
    task, group = (parsed(on_a_node(cluster, tmp_path, *job)) for job in ((0, 2), (1,)))
    assert (task.level, task.participant_label) == ("participant", ["03"])
    assert (group.level, group.participant_label) == ("group", None)
    for args in (task, group):
        assert (args.contrast, args.threshold) == ([("a", AWKWARD)], [-1, 0])
        assert (args.bids_dir, args.output_dir) == (tmp_path / "my data", tmp_path / "out")


def test_participant_labels_choose_the_tasks_and_the_group(cluster, tmp_path):
    submit(cluster, tmp_path, "--participant_label", "01", "sub-03", "--seed", "4")
    assert "--array=0-1" in cluster.commands[0]
    assert parsed(on_a_node(cluster, tmp_path, 0, 1)).participant_label == ["03"]
    group = parsed(on_a_node(cluster, tmp_path, 1))
    assert (group.participant_label, group.seed) == (["01", "03"], 4)


def test_hcp_participants_are_found_and_run_in_the_image(cluster, tmp_path):
    (tmp_path / "hcp/100307/MNINonLinear").mkdir(parents=True)
    submit(cluster, tmp_path, data="hcp", SURFBAYES_IMAGE="app.sif", SBATCH_OPTIONS="-p a --mem=3G")
    assert [word for word in cluster.commands[0] if word.startswith("--mem")] == ["--mem=3G"]
    command = on_a_node(cluster, tmp_path, 0)
    assert command[:2] == ["apptainer", "run"]
    args = parsed(command[command.index(str(tmp_path / "app.sif")) :])
    assert args.participant_label == ["100307"]


@pytest.mark.parametrize(
    ("data", "options", "people"),
    [
        ("hcp", [], ["HCD0001", "HCD0002"]),
        ("hcp", ["--participant-label", "HCD0001_V1_MR/", "HCD0001_V2_MR"], ["HCD0001"]),
        ("hcp/HCD0002_V1_MR", [], ["HCD0002"]),
    ],
)
def test_the_visits_of_a_lifespan_participant_are_one_task(
    cluster, tmp_path, data, options, people
):
    for name in ("HCD0001_V1_MR", "HCD0001_V2_MR", "HCD0002_V1_MR", "HCD0003_V1_MR.old"):
        (tmp_path / "hcp" / name / "MNINonLinear").mkdir(parents=True)
    assert submit(cluster, tmp_path, *options, data=data).returncode == 0
    assert f"--array=0-{len(people) - 1}" in cluster.commands[0]
    for task, person in enumerate(people):
        assert parsed(on_a_node(cluster, tmp_path, 0, task)).participant_label == [person]
    assert parsed(on_a_node(cluster, tmp_path, 1)).participant_label == (
        people if options else None
    )


@pytest.mark.parametrize(
    ("given", "left_out"),
    [
        ("-C big-cpu --mem-bind=local --time-min=5", set()),
        ("-c 4 --mem-per-cpu=2G", {"--cpus-per-task=2", "--mem=8G"}),
        ("-c4 -t 30", {"--cpus-per-task=2", "--time=02:00:00"}),
        ("--cpus-per-task 4 --time=30 --mem 3G", DEFAULTS),
    ],
)
@pytest.mark.parametrize("in_script", [False, True])
def test_the_sites_options_replace_the_defaults(cluster, tmp_path, given, left_out, in_script):
    copy = shutil.copytree(ROOT / "cluster", tmp_path / "cluster")
    if in_script:
        (copy / "job.sbatch").write_text(f"#!/bin/bash\n#SBATCH {given} # not -t\n")
    setting = {"path": cluster.path, "SBATCH_OPTIONS": "" if in_script else given}
    run(copy / "submit", "my data", "out", cwd=tmp_path, **setting)
    assert [DEFAULTS - set(command) for command in cluster.commands] == [left_out, left_out]


@pytest.mark.parametrize(
    ("data", "options", "code"),
    [("absent", [], 66), ("bin", [], 18), ("my data", ["--participant-label", "01 02"], 64)],
)
def test_nothing_is_submitted_on_a_wrong_command(cluster, tmp_path, data, options, code):
    assert submit(cluster, tmp_path, *options, data=data).returncode == code
    assert not cluster.commands
