"""The recipe against a stand-in for sbatch. scripts/check-slurm runs it on a real Slurm."""

import pytest

from bids_app.cli.parser import build_parser
from tests.shipping.shell import AWKWARD, ROOT, Recorder, run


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
    assert cluster.commands[0].index("--mem=3G") > cluster.commands[0].index("--mem=8G")
    command = on_a_node(cluster, tmp_path, 0)
    assert command[:2] == ["apptainer", "run"]
    args = parsed(command[command.index(str(tmp_path / "app.sif")) :])
    assert args.participant_label == ["100307"]


@pytest.mark.parametrize(
    ("data", "options", "code"),
    [("absent", [], 66), ("bin", [], 18), ("my data", ["--participant-label", "01 02"], 64)],
)
def test_nothing_is_submitted_on_a_wrong_command(cluster, tmp_path, data, options, code):
    assert submit(cluster, tmp_path, *options, data=data).returncode == code
    assert not cluster.commands
