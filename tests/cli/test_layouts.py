"""Whole trees through the command line. benchmarks/layouts.py runs them at full size."""

import numpy as np
import pandas as pd
import pytest

from bids_app.cli.main import main
from bids_app.derivatives.results import find_results
from bids_app.inputs.discovery.hcp import CONDITIONS
from tests import brains, planted
from tests.trees import CIFTI, Tree, stats_model, step, write

SMALL = 300


def fit(root, *options):
    output = root.parent / "output"
    assert main([str(root), str(output), "participant", "--nprocs", "1", *options]) == 0
    return planted.participant_results(output)


def assert_recovered(result, contrast, truth):
    size, found, false = planted.recovery(result, contrast, truth)
    assert size == pytest.approx(1, abs=0.1)
    assert found > 0.95 and false < 0.05


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    """Drawing would take longer than all that is tested here."""
    monkeypatch.setattr("bids_app.cli.levels._draw_reports", lambda *_: None)


@pytest.mark.parametrize("name", planted.FILE_LISTS)
def test_each_fmriprep_layout_gives_back_a_planted_activation(tmp_path, real_data, name):
    truth = planted.fmriprep_tree(tmp_path / "bids", real_data / "fmriprep-layouts", name, SMALL)
    (result,) = fit(tmp_path / "bids", "--draws", "200")
    assert result.names.space == planted.FILE_LISTS[name][1]
    assert_recovered(result, "move", truth)


@pytest.mark.slow
def test_an_hcp_tree_gives_back_a_planted_activation_in_all_seven_tasks(tmp_path, real_data):
    truth = planted.hcp_tree(tmp_path / "hcp", real_data / "hcp-task-text", CONDITIONS, SMALL)
    results = {result.names.task: result for result in fit(tmp_path / "hcp", "--draws", "200")}
    for task, conditions in CONDITIONS.items():
        assert_recovered(results[task], conditions[0], truth)
    assert_recovered(results["EMOTION"], "FACES-SHAPES", truth)


def test_a_stats_model_gives_back_planted_slopes_of_gain_and_loss(tmp_path, real_data):
    tree, sphere = Tree(tmp_path / "bids"), brains.ball(SMALL)
    slopes = {"gain": 0.05 * planted.patch(sphere), "loss": -0.1 * planted.patch(sphere, (0, 1, 0))}
    (mesh,) = tree.anat("sub-01_hemi-L_space-fsLR_den-32k_midthickness.surf.gii")
    brains.write_mesh(mesh, brains.cortex(sphere), "L")
    for seed, path in enumerate(sorted(real_data.glob("bids-examples/ds005/sub-01/func/*.tsv"))):
        events = pd.read_csv(write(tree.raw(path.name), path.read_bytes()), sep="\t")
        timing = events["onset"], events["duration"], 2.0 * np.arange(240)
        signal = 0.5 * planted.response(*timing)[:, None]
        for name, slope in slopes.items():
            heights = events[name] - events[name].mean()
            signal = signal + planted.response(*timing, heights)[:, None] * slope
        series = write(tree.func(path.name.replace("events.tsv", CIFTI)))
        brains.write_cifti(series, {"L": planted.series(signal, seed)})
    steps = [
        step("Threshold", "gain", Binarize=True, Output="trials"),
        step("Demean", list(slopes)),
        step("Convolve", ["trials", *slopes]),
    ]
    aversion = {"Name": "aversion", "ConditionList": ["loss"], "Weights": [-1], "Test": "t"}
    contrasts = {"Contrasts": [aversion], "DummyContrasts": {"Contrasts": ["gain"], "Test": "t"}}
    model = stats_model(tmp_path / "model.json", steps, [1, "trials", *slopes], **contrasts)
    (result,) = fit(tree.root, "--model", str(model))
    assert_recovered(result, "gain", {"L": slopes["gain"]})
    assert_recovered(result, "aversion", {"L": -slopes["loss"]})


def test_a_formula_and_a_dataset_node_give_back_a_planted_difference_and_slope(tmp_path):
    tree, sphere, output = Tree(tmp_path / "bids"), brains.ball(SMALL), tmp_path / "output"
    people = pd.DataFrame(
        {"group": ["control", "patient"] * 4, "age": [20, 64, 58, 25, 33, 47, 70, 41]}
    )
    write(tree.root / "participants.tsv", people.assign(participant_id=range(1, 9)))
    difference, slope = 2 * planted.patch(sphere), 0.05 * planted.patch(sphere, (0, 1, 0))
    events = pd.DataFrame({"onset": [10, 50, 90, 130], "duration": 14, "trial_type": "a"})
    course = planted.response(events["onset"], 14, 2.0 * np.arange(80))[:, None]
    for label, (group, age) in enumerate(people.itertuples(index=False), start=1):
        tree.add(f"sub-0{label}_task-a", events=events, confounds=None)
        (mesh,) = tree.anat(f"sub-0{label}_hemi-L_space-fsLR_den-32k_midthickness.surf.gii")
        brains.write_mesh(mesh, brains.cortex(sphere), "L")
        own = planted.series(course * ((group == "patient") * difference + age * slope), label)
        brains.write_cifti(tree.func(f"sub-0{label}_task-a_{CIFTI}"), {"L": own})
    node = {
        "Level": "Dataset",
        "Name": "all",
        "GroupBy": ["contrast"],
        "Model": {"Formula": "group + age"},
    }
    steps = [step("Factor", "trial_type"), step("Convolve", "trial_type.a")]
    model = str(stats_model(tmp_path / "model.json", steps, [1, "trial_type.a"], node))
    command = [str(tree.root), str(output), "--nprocs", "1", "--draws", "100"]
    assert main([*command, "participant", "--model", model]) == 0
    formula = ["--group-formula", "1 + group + age"]
    for options, term in (
        (formula, "group patient Minus control"),
        (["--model", model], "group[T.patient]"),
    ):
        assert main([*command, "group", *options, "--group-model", "population"]) == 0
        (result,) = find_results(output, None)
        effects = {
            m.term: result.read(m, "effect", "L")[0]
            for m in result.maps
            if m.method == "population"
        }
        for name, truth in ((term, difference), ("age", slope)):
            assert effects[name][truth == truth.max()].mean() == pytest.approx(
                truth.max(), rel=0.15
            )
