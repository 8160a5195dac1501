import json
import shutil

import numpy as np
import pandas as pd
import pytest

from bids_app.cli import brainlife, simulate
from bids_app.cli.brainlife_tree import rebuild_tree
from bids_app.cli.parser import build_parser
from bids_app.errors import DataError, MissingInputError, UsageError
from bids_app.geometry.mesh import Mesh
from bids_app.inputs.anatomy.surfaces import choose_surfaces
from bids_app.inputs.discovery.find import find_analyses
from bids_app.settings import DataSettings
from tests import brains, study
from tests.commands import attempt, succeed
from tests.shipping.shell import AWKWARD, ROOT, VERSION, Recorder, run
from tests.trees import motion


@pytest.fixture
def config(tmp_path, monkeypatch):
    """The sample config, with its files in the job's folder. Run 2's hands are swapped."""
    monkeypatch.chdir(tmp_path)
    config = json.loads((ROOT / "config.json.sample").read_text())
    rng, events = np.random.default_rng(0), simulate.make_events()
    for index, step in enumerate((1, -1)):
        paths = [tmp_path / config[key][index] for key in ("cifti", "events", "regressors")]
        series = simulate.simulate_series(study.cortex("L"), study.TRUTH[::step], rng)
        paths[0].parent.mkdir(parents=True)
        brains.write_cifti(paths[0], {"L": series})
        names = np.resize(simulate.CONDITIONS[::step], len(events))
        simulate.write_table(paths[1], events.assign(trial_type=names))
        simulate.write_table(paths[2], pd.DataFrame(motion(simulate.VOLUMES, index)))
    brains.write_mesh(tmp_path / "left.gii", study.cortex("L"), "L")
    config["_inputs"].append({"keys": ["midthickness_left"], "meta": {"subject": "01"}})
    return config | {"midthickness_left": "left.gii", "draws": 100}


def metas(config, key):
    return [one["meta"] for one in config["_inputs"] if key in one["keys"]]


def analysis_of(config, tmp_path):
    rebuild_tree(config, tmp_path / "tree")
    (analysis,) = find_analyses(tmp_path / "tree", DataSettings(), None).analyses
    return analysis


def named_by_hand(config, folder, name):
    simulate.write_descriptions(folder)
    surface = (
        study.anatomy(folder, name) / f"{name}_hemi-L_space-fsLR_den-32k_midthickness.surf.gii"
    )
    shutil.copy(config["midthickness_left"], surface)
    for key, root, ending in (
        ("events", "", "events.tsv"),
        ("cifti", "derivatives/simulation", "space-fsLR_den-91k_bold.dtseries.nii"),
        ("regressors", "derivatives/simulation", "desc-confounds_timeseries.tsv"),
    ):
        func = folder / root / name / "func"
        func.mkdir(parents=True, exist_ok=True)
        for number, path in enumerate(config[key], 1):
            shutil.copy(path, func / f"{name}_task-motor_run-{number}_{ending}")
    return folder


def product(folder):
    return json.loads((folder / "product.json").read_text())["brainlife"]


def test_main_runs_a_job_folder_and_keeps_text_as_text(config, tmp_path):
    config["contrast"] += f"\n{AWKWARD}=left hand"
    for one in config["_inputs"]:
        one["meta"]["subject"] = "../$(touch hacked)"
    for meta in metas(config, "cifti"):
        meta["StartTime"] = 0  # as in the tree that is named by hand
    (tmp_path / "config.json").write_text(json.dumps(config))
    for name in ("main", "version"):
        shutil.copy(ROOT / name, tmp_path)
    done = run("./main", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    by_hand = named_by_hand(config, tmp_path / "by-hand", "sub-touchhacked")
    contrast = config["contrast"].splitlines()[0]
    succeed(by_hand, tmp_path / "direct", "participant", "--contrast", contrast, *study.QUICK)
    for pattern in ("contrast-rightVsLeft_stat-effect", "contrast-rightVsLeft_stat-active"):
        ours, direct = (study.values(tmp_path / name, pattern) for name in ("output", "direct"))
        np.testing.assert_array_equal(ours, direct)
    assert list(ours[0, -study.VERTICES :][[study.TOP, study.BOTTOM]]) == [0, 1]
    assert study.values(tmp_path / "output", "contrast-eitherHand_stat-active").any()
    assert "rightVsLeft" in (tmp_path / "report/html/index.html").read_text()
    first = product(tmp_path)[0]
    assert first["type"] == "success"
    assert "$(touch hacked)" in first["msg"]
    assert "<b>" not in first["msg"]
    assert not list(tmp_path.rglob("hacked"))


def test_main_falls_back_on_this_versions_image_and_passes_on_the_grant(tmp_path):
    recorder = Recorder(tmp_path, "singularity")
    run(ROOT / "main", cwd=tmp_path, path=recorder.path, SLURM_CPUS_PER_TASK="3")
    image = f"docker://bids/surfbayes:{VERSION}"
    assert recorder.commands == [
        ["singularity", "exec", "--cleanenv", image, "surfbayes-brainlife"]
    ]
    assert recorder.environments[0]["SINGULARITYENV_SLURM_CPUS_PER_TASK"] == "3"


@pytest.mark.parametrize(
    ("change", "code", "phrase"),
    [
        ({"treshold": "1"}, 64, "Did you mean 'threshold'"),
        ({"alpha": 7}, 64, "alpha"),
        ({"classical": "no"}, 64, "true or false"),
        ({"contrast": "x=left foot"}, 64, "left foot"),
        ({"cifti": None}, 64, "names no series"),
    ],
)
def test_a_failed_job_says_why_and_leaves_no_old_report(config, tmp_path, change, code, phrase):
    (tmp_path / "config.json").write_text(json.dumps(config | change))
    report = tmp_path / "report/html/index.html"
    report.parent.mkdir(parents=True)
    report.touch()
    attempt(entry=brainlife.main).fails(code, phrase)
    assert product(tmp_path)[0]["type"] == "error"
    assert phrase in product(tmp_path)[0]["msg"]
    assert not report.exists()


def test_parameters_become_options_and_never_flags():
    config = {"threshold": "-1 0", "confounds": "--dry-run csf", "high_pass": 0, "hrf": ""}
    options = brainlife.options_of(config | {"per_run": True, "classical": False, "seed": None})
    args = build_parser().parse_args(["a", "b", "participant", *options])
    assert (args.threshold, args.confounds, args.high_pass) == ([-1, 0], ["--dry-run", "csf"], 0)
    assert (args.per_run, args.classical, args.dry_run, args.hrf) == (True, False, False, None)


def test_sessions_can_be_pooled_and_the_response_shifted():
    config = {"pool_sessions": True, "hrf_shift": -2, "f_contrast": "any=a; b\nother=a;c"}
    args = build_parser().parse_args(["a", "b", "participant", *brainlife.options_of(config)])
    assert (args.pool_sessions, args.hrf_shift) == (True, -2)
    assert args.f_contrast == [("any", "a; b"), ("other", "a;c")]


def test_every_option_of_a_participants_analysis_is_a_parameter():
    others = ("positional arguments", "options", "data", "group", "running")
    groups = [group for group in build_parser()._action_groups if group.title not in others]
    names = [action.dest for group in groups for action in group._group_actions]
    assert not list(brainlife.options_of(dict.fromkeys(names)))
    config = {"roi": "a=R_FFC + R_VVC\nb=sphere(-1, 2, 3, 4)", "denoise": "auto", "negligible": 0.1}
    args = build_parser().parse_args(["a", "b", "participant", *brainlife.options_of(config)])
    assert args.roi == [("a", "R_FFC + R_VVC"), ("b", "sphere(-1, 2, 3, 4)")]
    assert (args.denoise, args.negligible) == ("auto", 0.1)


def test_a_sparse_acquisition_is_modelled_at_its_own_middle(config, tmp_path):
    for meta in metas(config, "events"):
        meta["DelayTime"] = 1.5
    assert analysis_of(config, tmp_path).runs[0].start_time == pytest.approx(0.25)


def test_files_are_paired_by_their_metadata_and_not_their_order(config, tmp_path):
    config["events"].reverse()
    for meta, label in zip(metas(config, "events"), ("02", 1), strict=True):
        meta.update(run=label, task=None, TaskName="Motor")
    rebuild_tree(config, tmp_path / "tree")
    for number in (1, 2):
        events = study.one(tmp_path / "tree", f"sub-01_task-motor_run-{number}_events.tsv")
        assert events.resolve() == tmp_path / f"inputs/run-{number}/task/events.tsv"


@pytest.mark.parametrize(
    ("key", "index", "change", "phrase"),
    [
        ("events", 1, {"run": None}, "2 agree"),
        ("events", 0, {"subject": "02"}, "0 agree"),
        ("regressors", 0, {"task": "rest"}, "0 agree"),
        ("cifti", 1, {"run": "1"}, "same session, task and run"),
        ("cifti", 1, {"subject": "02"}, "Submit a job for each"),
        ("midthickness_left", 0, {"subject": "02"}, "not the one surface"),
    ],
)
def test_inputs_that_cannot_be_paired_are_refused(config, tmp_path, key, index, change, phrase):
    metas(config, key)[index].update(change)
    with pytest.raises(DataError, match=phrase):
        rebuild_tree(config, tmp_path / "tree")
    assert not (tmp_path / "tree").exists()


def test_one_table_of_regressors_cannot_serve_two_runs(config, tmp_path):
    del config["regressors"][1], config["_inputs"][5], config["_inputs"][4]["meta"]["run"]
    with pytest.raises(DataError, match="two runs"):
        rebuild_tree(config, tmp_path / "tree")


def test_a_missing_file_or_entry_is_named(config, tmp_path):
    with pytest.raises(UsageError, match="0 entries"):
        rebuild_tree(config | {"_inputs": []}, tmp_path / "tree")
    (tmp_path / config["events"][1]).unlink()
    with pytest.raises(MissingInputError, match="run-2/task/events"):
        rebuild_tree(config, tmp_path / "tree")


@pytest.mark.parametrize(
    ("stated", "start"),
    [({}, 0.75), ({"StartTime": 0.2}, 0.2), ({"SliceTimingCorrected": False}, 0.75)],
)
def test_slice_times_reach_the_tree_and_a_start_time_overrides_them(
    config, tmp_path, stated, start
):
    metas(config, "events")[0]["SliceTiming"] = [0, 0.5, 1, 1.5]
    metas(config, "cifti")[0].update(stated)
    assert [one.start_time for one in analysis_of(config, tmp_path).runs] == [start, 1]


@pytest.mark.parametrize(
    ("keys", "space", "kind"),
    [(["left", "right"], "fsaverage5", "gifti"), (["bold"], "MNI152NLin6Asym", "volume")],
)
@pytest.mark.parametrize("place", ["meta", "space", "tags", "datatype_tags"])
def test_surface_data_and_volumes_are_found_in_the_tree(config, tmp_path, keys, space, kind, place):
    files = {key: tmp_path / f"{key}.{'gii' if kind == 'gifti' else 'nii.gz'}" for key in keys}
    for key, path in files.items():
        if kind == "gifti":
            brains.write_gifti(path, brains.noise(simulate.VOLUMES, 20), key[0].upper())
        else:
            brains.write_volume(path, np.ones((4, 4, 4, simulate.VOLUMES), "f4"), np.eye(4))
    meta = {"subject": "a", "session": "1", "task": "t", "RepetitionTime": 2}
    named = {"meta": meta | {"space": space}, "space": space}.get(place, ["a", f"space-{space}"])
    single = {key: path.name for key, path in files.items()} | {
        "events": config["events"][0],
        "regressors": "named/but/absent.tsv",
        "_inputs": [{"keys": [*keys, "events", "regressors"], "meta": meta} | {place: named}],
    }
    analysis = analysis_of(single, tmp_path)
    assert (analysis.kind, analysis.space, analysis.session) == (kind, space, "1")
    assert set(analysis.runs[0].series) == {"L", "R"}


@pytest.fixture
def native(config, tmp_path):
    """What brainlife's fMRIPrep app leaves: series on the native mesh, with white and pial."""
    mesh = study.cortex("L")
    (tmp_path / "left").mkdir()
    for kind, size in (("white", 0.9), ("pial", 1.1)):
        scaled = Mesh(mesh.vertices * size, mesh.faces)
        brains.write_mesh(tmp_path / f"left/{kind}.gii", scaled, "L")
    brains.write_gifti(tmp_path / "bold.gii", brains.noise(simulate.VOLUMES, study.VERTICES), "L")
    meta = {"subject": "a", "task": "t", "RepetitionTime": 2}
    entry = {"keys": ["left", "events"], "meta": meta, "tags": ["space-fsnative"]}
    return {"left": "bold.gii", "events": config["events"][0], "_inputs": [entry]}


@pytest.mark.parametrize(
    "surfaces",
    [
        {"surfaces_left": "left"},
        {"white_left": "left/white.gii", "pial_left": "left/pial.gii"},
        {"midthickness_left": "left/named-but-absent.gii"},
    ],
)
def test_white_and_pial_surfaces_give_the_midthickness(native, tmp_path, surfaces):
    native["_inputs"][0]["keys"] += surfaces
    found = choose_surfaces(analysis_of(native | surfaces, tmp_path), "L")
    np.testing.assert_allclose(found.output_mesh().vertices, study.cortex("L").vertices, atol=1e-4)


def test_a_tag_and_metadata_that_name_two_spaces_are_refused(native, tmp_path):
    native["_inputs"][0]["space"] = "fsaverage5"
    with pytest.raises(DataError, match="fsaverage5 and fsnative"):
        rebuild_tree(native, tmp_path / "tree")
