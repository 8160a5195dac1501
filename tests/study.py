"""A tiny study for tests of the command, and ways to look at its results."""

import json
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from bids_app.cli import simulate
from bids_app.geometry.mesh import Mesh
from bids_app.geometry.resampling import coarse_sphere
from tests.brains import write_mesh

VERTICES = 300
SPACE = "space-fsLR_den-300"
QUICK = ("--draws", 100, "--nprocs", 1)
SPHERE = coarse_sphere(VERTICES)
_HEIGHT = SPHERE.vertices[:, 2] / np.linalg.norm(SPHERE.vertices, axis=1)
# The left hand's patch is on top, and the right hand's at the bottom.
TRUTH = 2 * np.exp(8 * (np.array([_HEIGHT, -_HEIGHT]) - 1))
TOP, BOTTOM = TRUTH.argmax(axis=1)


def cortex(hemi):
    ball = SPHERE.vertices / np.linalg.norm(SPHERE.vertices, axis=1, keepdims=True)
    return Mesh(25 * ball + (-30 if hemi == "L" else 30, 0, 0), SPHERE.faces)


def write_study(folder, participants=1, *, hemispheres="L", runs=(None,), sizes=None):
    """``sizes(participant number, session)`` scales the effects; its sessions are pre and post."""
    simulate.write_descriptions(folder)
    names = [f"sub-{number:02d}" for number in range(1, participants + 1)]
    for number, name in enumerate(names, 1):
        for hemi in hemispheres:
            for kind, mesh in (("midthickness", cortex(hemi)), ("sphere", SPHERE)):
                path = anatomy(folder, name) / f"{name}_hemi-{hemi}_{SPACE}_{kind}.surf.gii"
                write_mesh(path, mesh, hemi)
        for session in ("pre", "post") if sizes else (None,):
            effects = TRUTH * (sizes(number, session) if sizes else 1)
            for run in runs:
                write_run(folder, name, hemispheres, effects, session, run)
    table = pd.DataFrame({"participant_id": names, "age": 20 + 10 * np.arange(participants)})
    simulate.write_table(folder / "participants.tsv", table)
    return folder


def anatomy(folder, name):
    path = folder / "derivatives" / "simulation" / name / "anat"
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_run(folder, name, hemispheres, effects, session=None, run=None, space=SPACE):
    folder_of_session = [f"ses-{session}"] if session else []
    stem = "_".join([name, *folder_of_session, "task-motor", *([f"run-{run}"] if run else [])])
    rng = np.random.default_rng(zlib.crc32(stem.encode()))
    series = {hemi: simulate.simulate_series(cortex(hemi), effects, rng) for hemi in hemispheres}
    simulate.write_run(folder, Path(name, *folder_of_session, "func", stem), space, series, rng)


def one(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def values(folder, pattern):
    """The maps in the one GIFTI or CIFTI file whose name ends as ``pattern`` then _statmap."""
    image = nib.load(one(folder, f"*{pattern}_statmap.*.*"))
    return (
        np.array([a.data for a in image.darrays])
        if hasattr(image, "darrays")
        else image.get_fdata()
    )


def sidecar(folder, pattern):
    return json.loads(one(folder, f"*{pattern}_statmap.json").read_text())


def all_maps(folder):
    """The content of every map, by name."""
    return {path.name: path.read_bytes() for path in folder.rglob("*_statmap.*.*")}


def litter(folder):
    return list(folder.rglob(".partial*"))
