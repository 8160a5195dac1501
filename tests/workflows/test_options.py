"""Each option redoes the steps that it bears on, and no others."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from bids_app.cli.arguments import make_request
from bids_app.cli.parser import build_parser
from bids_app.cli.simulate import write_table
from bids_app.formats.images import read_series
from bids_app.workflows.participant.plan import plan_participants
from tests import study
from tests.brains import write_gifti, write_labels
from tests.commands import succeed
from tests.study import QUICK, all_maps, one
from tests.trees import stats_model, step

MAPS, CLASSICAL_MAPS = {"maps"}, {"classical maps"}
FIT, CLASSICAL = {"fit"} | MAPS, {"classical fit"} | CLASSICAL_MAPS
NOISE = {"noise"} | FIT | CLASSICAL
RUNS = {"design"} | NOISE
EVERY_MAP = MAPS | CLASSICAL_MAPS
REDONE = {
    "--contrast d=left hand - right hand": EVERY_MAP,
    "--model {folder}/model.json": RUNS,
    "--f-contrast any=left hand;right hand": EVERY_MAP,
    "--conjunction both=left hand;right hand": EVERY_MAP,
    "--hrf-shift 1": RUNS,
    "--denoise 2": RUNS,
    "--hrf glover": RUNS,
    "--hrf-derivatives 1": RUNS,
    "--confounds motion6": RUNS,
    "--high-pass 60": RUNS,
    "--dummy-scans 2": RUNS,
    "--fd-threshold 0.2": RUNS,
    "--keep-wild-volumes": RUNS,
    "--no-scaling": RUNS,
    "--ar-order 1": NOISE,
    "--ar-map {folder}/ar.func.gii": NOISE,
    "--noise-model global": NOISE,
    "--geometry sphere": {"surface"} | RUNS,
    "--resample 200": {"surface", "resampling"} | RUNS,
    "--run-label 1": {"surface"} | RUNS,
    "--uncertainty independent --fwer 0.05": FIT,  # it has another default for --fwer
    "--prior stationary": FIT,
    "--hyperprior flat": FIT,
    "--integration mode": FIT,
    "--draws 120": {"number of draws"} | MAPS,
    "--seed 1": FIT | CLASSICAL,
    "--per-run": {"fit of each run"} | MAPS | CLASSICAL,
    "--threshold 0.3": EVERY_MAP,
    "--alpha 0.1": EVERY_MAP,
    "--fwer 1": EVERY_MAP,
    "--atlas {folder}/hemi-L_atlas.label.gii": {"regions of interest"} | EVERY_MAP,
    "--mask sphere(-30, 0, 25, 15)": EVERY_MAP,
    "--direction both": EVERY_MAP,
    "--classical-fwhm 4": CLASSICAL,
    "--classical": set(),
    "--structures cortex": set(),
    "--nprocs 2": set(),
    "--mem-gb 3": set(),
    "--participant-label 01": set(),
    "--task-label motor": set(),
    "--space fsLR": set(),
    "--skip-bids-validation": set(),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A study of two runs, with its results and its work directory."""
    folder = tmp_path_factory.mktemp("options")
    study.write_study(folder / "bids", runs=(1, 2))
    for path in folder.rglob("*confounds*.tsv"):
        table = pd.read_csv(path, sep="\t")
        table.loc[50, "framewise_displacement"] = 1
        write_table(path, table)
    series = one(folder, "*run-2*_bold.func.gii")
    volumes = read_series(series, "L").copy()
    volumes[70] *= 1.5  # a wild volume
    write_gifti(series, volumes, "L")
    write_gifti(folder / "ar.func.gii", np.full((2, study.VERTICES), 0.2, np.float32), "L")
    write_labels(folder / "hemi-L_atlas.label.gii", 1 + (study.TRUTH[0] > 1), ["rest", "top"])
    names = ["trial_type.left hand", "trial_type.right hand"]
    stats_model(
        folder / "model.json", [step("Factor", ["trial_type"]), step("Convolve", names)], names
    )
    succeed(*command(folder, folder / "out"))
    return folder


def command(folder, out, option=""):
    flags = re.split(" (?=--)", option.format(folder=folder))
    words = [word for flag in flags if flag for word in flag.split(" ", 1)]
    usual = *QUICK, "--classical", "-w", folder / "work"
    return [str(word) for word in (folder / "bids", out, "participant", *usual, *words)]


@pytest.mark.parametrize("option", REDONE)
def test_the_plan_keeps_exactly_what_an_option_leaves_alone(folder, option):
    args = build_parser().parse_args(command(folder, folder / "out", option))
    (plan,), _ = plan_participants(make_request(args, ""))
    (structure,) = plan.targets
    files = {
        "design": [plan.design_file.name],
        "fit": [plan.fits(structure, "bayesian")[""]],
        "classical fit": plan.fits(structure, "classical").values(),
    }
    missing = {title for title, names in files.items() if not plan.stored.issuperset(names)}
    assert missing == REDONE[option] & set(files)
    assert plan.is_current == (not REDONE[option])


def results(out):
    return all_maps(out) | {path.name: path.read_bytes() for path in out.rglob("*_regions.tsv")}


def redone(out):
    log = one(out / "logs", "*.log").read_text()
    ran = set(re.findall(r"\] sub-01_task-motor: (.*) \(", log))
    ran -= set(re.findall(r"sub-01_task-motor: (.*): done by an earlier job", log))
    return {name.split(",")[0] for name in ran} - {"inputs", "write", "earlier results"}


@pytest.mark.slow
@pytest.mark.parametrize("option", REDONE)
def test_an_option_redoes_exactly_its_steps(folder, tmp_path, option):
    out = shutil.copytree(folder / "out", tmp_path / "out", ignore=shutil.ignore_patterns("*.log"))
    succeed(*command(folder, out, option))
    assert redone(out) == REDONE[option]
    assert (results(out) != results(folder / "out")) == bool(REDONE[option])


def test_every_option_that_can_change_a_participants_result_is_tried():
    sections = [
        g for g in build_parser()._action_groups if g.title in ("design", "model", "activation")
    ]
    flags = {action.option_strings[0] for group in sections for action in group._group_actions}
    flags -= {"--subcortex-labels", "--nifti"}  # they need volumes: see test_volume_subcortex.py
    assert flags <= {option.split()[0] for option in REDONE}
