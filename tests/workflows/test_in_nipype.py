"""init_surfbayes_wf under nipype's own plugins, inside a user's workflow."""

import gc
import json
import shutil
from pathlib import Path

import pytest
from nipype import Function, Node, Workflow

from bids_app import init_surfbayes_wf
from bids_app.errors import DataError, UsageError
from tests import study
from tests.commands import attempt, succeed
from tests.study import QUICK, all_maps, one

OPTIONS = {"draws": 100, "classical": True, "contrast": {"d": "left hand - right hand"}}
FLAGS = (*QUICK, "--classical", "--contrast", "d=left hand - right hand")


@pytest.fixture(scope="module")
def by_command(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nipype")
    study.write_study(folder / "bids", 4)
    for level in ("participant", "group"):
        succeed(folder / "bids", folder / "out", level, *FLAGS)
    return folder


def note(participant_maps, group_maps, reports, path):
    import json
    from pathlib import Path

    Path(path).write_text(json.dumps([participant_maps, group_maps, reports]))


def in_a_users_workflow(bids, folder, plugin, **options):
    """Run it in a process of its own, and return the lists that came out of its outputnode."""

    def script(_):
        gc.freeze()  # MultiProc collects garbage before every node
        inner = init_surfbayes_wf(bids, folder / "out", **OPTIONS, **options)
        listing = Node(Function(function=note), "note", overwrite=True)
        listing.inputs.path = str(folder / "listed.json")
        outer = Workflow("mine", base_dir=str(folder / "work"))
        outer.config["execution"] = {"poll_sleep_duration": 0.05, "crashdump_dir": str(folder)}
        for port in ("participant_maps", "group_maps", "reports"):
            outer.connect(inner, f"outputnode.{port}", listing, port)
        outer.run(plugin, plugin_args={"n_procs": 2})
        return 0

    succeed(entry=script)
    return [list(map(Path, names)) for names in json.loads((folder / "listed.json").read_text())]


def test_one_graph_under_multiproc_gives_the_commands_maps(by_command, tmp_path):
    own, group, reports = in_a_users_workflow(by_command / "bids", tmp_path, "MultiProc")
    assert all_maps(tmp_path / "out") == all_maps(by_command / "out")
    assert set(own) == set(tmp_path.glob("out/sub-*/func/*_statmap.func.gii"))
    assert set(group) == set(tmp_path.glob("out/group/*contrast*_statmap.func.gii"))
    assert set(reports) == set(tmp_path.glob("out/*.html")) and len(reports) == 5


def test_the_levels_run_apart_under_linear_and_nothing_is_fitted_twice(by_command, tmp_path):
    bids, options = by_command / "bids", {"participant_label": "01"}
    first = in_a_users_workflow(bids, tmp_path, "Linear", levels=["participant"], **options)
    assert first[1] == [] and [path.name for path in first[2]] == ["sub-01.html"]
    fit = one(tmp_path / "out", "*300_fit.npz")
    written = fit.stat().st_mtime_ns
    second = in_a_users_workflow(bids, tmp_path, "Linear", **options)
    assert second[0] == first[0] and second[1]
    assert fit.stat().st_mtime_ns == written
    assert in_a_users_workflow(bids, tmp_path, "Linear", levels="group", **options)[:2] == [
        [],
        second[1],
    ]


def test_a_users_workflow_resumes_from_its_finished_steps(by_command, tmp_path):
    options = {"levels": "participant", "participant_label": "01"}
    in_a_users_workflow(by_command / "bids", tmp_path, "Linear", **options)
    maps, fit = all_maps(tmp_path / "out"), one(tmp_path / "work", "FitSpatialModel*/fit.npz")
    written = fit.stat().st_mtime_ns
    shutil.rmtree(tmp_path / "out")
    in_a_users_workflow(by_command / "bids", tmp_path, "Linear", **options)
    assert fit.stat().st_mtime_ns == written and all_maps(tmp_path / "out") == maps


def test_an_input_that_changes_after_the_graph_was_built_stops_it(tmp_path):
    bids = study.write_study(tmp_path / "bids")

    def script(_):
        workflow = init_surfbayes_wf(bids, tmp_path / "out", "participant", work_dir=tmp_path / "w")
        workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
        one(bids, "*_events.tsv").write_text("onset\tduration\n10\t10\n")
        workflow.run("Linear")

    assert "has changed since the job was planned" in attempt(entry=script).text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"treshold": 1}, "Did you mean 'threshold'"),
        ({"alpha": 2}, "between 0 and 1"),
        ({"classical": "no"}, "True or False"),
        ({"nprocs": 2}, "Workflow.run"),
        ({"levels": ["session"]}, "participant, group"),
        ({"contrast": "x=foot"}, "'foot'"),
    ],
)
def test_wrong_options_are_refused_when_it_is_built(by_command, tmp_path, options, phrase):
    with pytest.raises(UsageError, match=phrase):
        init_surfbayes_wf(by_command / "bids", tmp_path, **options)


def test_a_participant_who_cannot_be_fitted_is_an_error_and_not_a_smaller_group(tmp_path):
    bids = study.write_study(tmp_path / "bids", 2)
    one(bids, "sub-02*_events.tsv").write_text("onset\tduration\ttrial_type\nsoon\t10\ta\n")
    with pytest.raises(DataError, match="sub-02"):
        init_surfbayes_wf(bids, tmp_path / "out")
