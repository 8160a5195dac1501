"""Whole trees with real names and text files, whose series hold a planted activation.

Responses are made by nilearn, from the tables as pandas reads them, so that they owe nothing to
the code under test.
"""

import shutil

import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor

from bids_app.derivatives.results import find_results
from bids_app.inputs.anatomy.templates import load_template
from bids_app.inputs.discovery.hcp import CONDITIONS
from tests import brains
from tests.trees import Tree, motion, write, write_hcp_text, write_series

# Each file list, the version of fMRIPrep that made it, and the series that should be chosen.
FILE_LISTS = {
    "bids-examples/sub-10_filelist.txt": ("20.2.0", "fsaverage5"),
    "ds000001-fmriprep/sub-01_filelist.txt": ("21.0.1", "fsLR"),
    "fmriprep_ci/ds005_outputs.txt": ("25.2.0", "fsaverage5"),
    "fmriprep_ci/ds005_fasttrack_outputs.txt": ("25.2.0", "fsaverage5"),
    "fmriprep_ci/ds005_partial_outputs.txt": ("25.2.0", "fsLR"),
    "fmriprep_ci/ds005_partial_fasttrack_outputs.txt": ("25.2.0", "fsLR"),
}
HCP_VOLUMES = dict(zip(CONDITIONS, (176, 253, 316, 284, 232, 274, 405), strict=True))
EFFECT = 2.0  # percent
_VOLUMES = 120
_BLOCKS = pd.DataFrame({"onset": range(10, 220, 40), "duration": 14, "trial_type": "move"})
_OFFSETS = {"white": -1, "smoothwm": -1, "midthickness": 0, "pial": 1, "inflated": 4}


def patch(sphere, towards=(0, 0, 1)):
    """1 within about 30 degrees of a direction, falling to 0 at 45."""
    cosine = sphere.vertices @ towards / np.linalg.norm(sphere.vertices, axis=1)
    return np.clip((cosine - 0.7) / 0.15, 0, 1)


def response(onsets, durations, times, heights=1.0):
    """Scaled so that one event of the median duration peaks at 1."""
    events = np.broadcast_arrays(onsets, durations, heights)
    one = compute_regressor(
        ([0], [np.median(durations)], [1]), "spm", np.arange(0, 60, 0.2), oversampling=10
    )
    return compute_regressor(events, "spm", times)[0][:, 0] / one[0].max()


def series(signal, seed):
    """``signal`` (time x vertex, in percent) with noise of 1%."""
    return brains.noise(*signal.shape, seed) + signal.astype(np.float32)


def _write_surface(path, sphere):
    hemi, kind = path.name.split("hemi-")[1][0], path.name.split("_")[-1].split(".")[0]
    mesh = sphere if kind == "sphere" else brains.cortex(sphere, hemi, _OFFSETS[kind])
    brains.write_mesh(path, mesh, hemi)


def fmriprep_tree(root, layouts, name, small=None):
    """Build a file list's tree, and give the planted map by hemisphere.

    ``small`` is a number of vertices to stand in for 32k, where the list has its own surfaces.
    """
    version, space = FILE_LISTS[name]
    tree, source = Tree(root, version), layouts / name
    listed = [line.removeprefix("ds000001-fmriprep/") for line in source.read_text().split()]
    paths = [tree.prep / line for line in listed if line.startswith("sub-") and "." in line]
    has_own = any("den-32k" in path.name for path in paths)
    spheres = {
        hemi: brains.ball(small)
        if small and has_own
        else load_template(space, "32k" if space == "fsLR" else None, hemi, "sphere")
        for hemi in "LR"
    }
    planted = {hemi: EFFECT * patch(sphere) for hemi, sphere in spheres.items()}
    course = response(_BLOCKS["onset"], _BLOCKS["duration"], 2.0 * np.arange(_VOLUMES))[:, None]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        hemi = path.name.partition("hemi-")[2][:1]
        if path.suffix == ".json":
            real = next(source.parent.rglob(path.name), None)
            write(path, real.read_bytes() if real else {"RepetitionTime": 2.0})
        elif path.name.endswith(".surf.gii"):
            _write_surface(path, spheres[hemi] if "den-32k" in path.name else brains.ball(600))
        elif path.name.endswith("sulc.shape.gii"):
            brains.write_gifti(path, np.zeros((1, 600)), hemi)
        elif path.name.endswith("confounds_timeseries.tsv"):
            write(path, motion(_VOLUMES, seed))
            write(tree.raw(path.name.replace("desc-confounds_timeseries", "events")), _BLOCKS)
        elif "_bold." not in path.name:
            write(path, "not read")
        elif f"space-{space}_" not in path.name:
            write_series(path, _VOLUMES)
        elif hemi:
            brains.write_gifti(path, series(course * planted[hemi], seed), hemi)
        else:
            both = {h: series(course * planted[h], [seed, ord(h)]) for h in "LR"}
            brains.write_cifti(path, both)
    write(tree.prep / "bold.json", {"StartTime": 0})
    for task in {path.name.split("_")[1] for path in paths if "_task-" in path.name}:
        write(root / f"{task}_bold.json", {"RepetitionTime": 2.0})
    return planted


def hcp_tree(root, text, tasks, small=None):
    """Build participant 100307, in whom each task's first condition is active."""
    home, planted = root / "100307", {}
    for hemi in "LR":
        sphere = brains.ball(small) if small else load_template("fsLR", "32k", hemi, "sphere")
        mesh = (
            brains.cortex(sphere, hemi)
            if small
            else load_template("fsLR", "32k", hemi, "midthickness")
        )
        name = f"100307.{hemi}.midthickness_MSMAll.32k_fs_LR.surf.gii"
        brains.write_mesh(home / "T1w" / "fsaverage_LR32k" / name, mesh, hemi)
        planted[hemi] = EFFECT * patch(sphere)
    names = [(task, f"tfMRI_{task}_{side}") for task in tasks for side in ("LR", "RL")]
    for seed, (task, name) in enumerate(names):
        folder = home / "MNINonLinear" / "Results" / name
        if task == "EMOTION":
            shutil.copytree(text / "100307" / name, folder, copy_function=shutil.copyfile)
        else:
            write_hcp_text(folder, task, HCP_VOLUMES[task])
        onsets, durations, _ = np.loadtxt(folder / "EVs" / f"{CONDITIONS[task][0]}.txt").T
        course = response(onsets, durations, 0.72 * (np.arange(HCP_VOLUMES[task]) + 0.5))[:, None]
        both = {hemi: series(course * planted[hemi], [seed, ord(hemi)]) for hemi in "LR"}
        brains.write_cifti(folder / f"{name}_Atlas_MSMAll.dtseries.nii", both, tr=0.72)
        write_series(folder / f"{name}_Atlas.dtseries.nii", HCP_VOLUMES[task], tr=0.72)
    return planted


def recovery(result, contrast, planted):
    """The estimate as a share of the truth where that is full, and the shares of those vertices
    and of the empty ones that are active, at the lowest threshold.
    """
    (maps,) = (own for own in result.maps if own.contrast == contrast)
    truth = np.concatenate(list(planted.values()))
    effect, active = (
        np.concatenate([result.read(maps, stat, hemi)[0] for hemi in planted])
        for stat in ("effect", "active")
    )
    full = np.abs(truth) == np.abs(truth).max()
    return (
        np.nanmean(effect[full] / truth[full]),
        np.nanmean(active[full]),
        np.nanmean(active[truth == 0]),
    )


def participant_results(output):
    (folder,) = (path for path in output.glob("sub-*") if path.is_dir())
    return find_results(output, folder.name.removeprefix("sub-"))
